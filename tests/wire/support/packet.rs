//! Packets of the binary protocol.

use bytes::{Buf, BufMut};

use super::Client;
use super::client::Stats;

pub mod op {
    pub const GET: u8 = 0x00;
    pub const SET: u8 = 0x01;
    pub const ADD: u8 = 0x02;
    pub const REPLACE: u8 = 0x03;
    pub const DELETE: u8 = 0x04;
    pub const INCR: u8 = 0x05;
    pub const DECR: u8 = 0x06;
    pub const QUIT: u8 = 0x07;
    pub const FLUSH: u8 = 0x08;
    pub const GETQ: u8 = 0x09;
    pub const NOOP: u8 = 0x0a;
    pub const VERSION: u8 = 0x0b;
    pub const GETK: u8 = 0x0c;
    pub const GETKQ: u8 = 0x0d;
    pub const APPEND: u8 = 0x0e;
    pub const PREPEND: u8 = 0x0f;
    pub const STAT: u8 = 0x10;
    pub const SETQ: u8 = 0x11;
    pub const ADDQ: u8 = 0x12;
    pub const REPLACEQ: u8 = 0x13;
    pub const DELETEQ: u8 = 0x14;
    pub const INCRQ: u8 = 0x15;
    pub const DECRQ: u8 = 0x16;
    pub const QUITQ: u8 = 0x17;
    pub const FLUSHQ: u8 = 0x18;
    pub const APPENDQ: u8 = 0x19;
    pub const PREPENDQ: u8 = 0x1a;
    pub const TOUCH: u8 = 0x1c;
    pub const GAT: u8 = 0x1d;
    pub const GATQ: u8 = 0x1e;
    pub const GATK: u8 = 0x23;
    pub const GATKQ: u8 = 0x24;
    pub const UNASSIGNED: u8 = 0x7e;
}

pub mod status {
    pub const OK: u16 = 0x00;
    pub const NOT_FOUND: u16 = 0x01;
    pub const TOO_LARGE: u16 = 0x03;
    pub const INVALID: u16 = 0x04;
    pub const DENIED: u16 = 0x20;
    pub const UNKNOWN_COMMAND: u16 = 0x81;
}

pub const HEADER_BYTES: usize = 24;
const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;

/// A request or a reply.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Packet {
    pub opcode: u8,
    pub status: u16,
    pub opaque: u32,
    pub cas: u64,
    pub extras: Vec<u8>,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Packet {
    pub fn new(opcode: u8, key: impl AsRef<[u8]>) -> Self {
        Self { opcode, key: key.as_ref().to_vec(), ..Self::default() }
    }

    /// A `set` with no flags and no expiry.
    pub fn set(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self { extras: vec![0; 8], value: value.as_ref().to_vec(), ..Self::new(op::SET, key) }
    }

    /// The packet as a request.
    pub fn encode(&self) -> Vec<u8> {
        let body = [&self.extras[..], &self.key, &self.value].concat();
        let mut bytes = vec![REQUEST_MAGIC, self.opcode];
        bytes.put_u16(self.key.len() as u16);
        bytes.put_u8(self.extras.len() as u8);
        bytes.put_u8(0);
        bytes.put_u16(self.status);
        bytes.put_u32(body.len() as u32);
        bytes.put_u32(self.opaque);
        bytes.put_u64(self.cas);
        bytes.extend(body);
        bytes
    }
}

impl Client {
    /// The next binary reply.
    pub fn packet(&mut self) -> Packet {
        let header = self.bytes(HEADER_BYTES);
        let mut header = &header[..];
        assert_eq!(header.get_u8(), REPLY_MAGIC, "magic byte");
        let opcode = header.get_u8();
        let key_len = usize::from(header.get_u16());
        let extras_len = usize::from(header.get_u8());
        assert_eq!(header.get_u8(), 0, "data type");
        let status = header.get_u16();
        let body_len = header.get_u32() as usize;
        Packet {
            opcode,
            status,
            opaque: header.get_u32(),
            cas: header.get_u64(),
            extras: self.bytes(extras_len),
            key: self.bytes(key_len),
            value: self.bytes(body_len - extras_len - key_len),
        }
    }

    /// Sends a binary request and returns the first reply.
    pub fn call(&mut self, request: &Packet) -> Packet {
        self.send(request.encode());
        self.packet()
    }

    pub fn binary_stats(&mut self, group: &str) -> Stats {
        self.send(Packet::new(op::STAT, group).encode());
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let stats = std::iter::from_fn(|| {
            let reply = self.packet();
            assert_eq!((reply.opcode, reply.status), (op::STAT, status::OK));
            (!reply.key.is_empty()).then(|| (text(reply.key), text(reply.value)))
        });
        Stats(stats.collect())
    }
}
