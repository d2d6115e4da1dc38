//! One pipelined connection in the text protocol, which checks every reply.

use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::{LazyLock, mpsc};
use std::thread;
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;

use crate::base::{MAX_KEY_BYTES, Ttl};
use crate::sim::Action;

const BUFFER_BYTES: usize = 64 << 10;
const MAX_REPLY_LINE_BYTES: u64 = 1024;

/// Values are runs of this, each from its own offset.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * NOISE_PERIOD];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});
const NOISE_PERIOD: usize = 65_521;

/// Enough to make a value again, and so to check one.
#[derive(Clone, Copy)]
pub(in crate::sim) struct Value {
    pub bytes: u32,
    pub serial: u32,
}

impl Value {
    fn pieces(self) -> impl Iterator<Item = &'static [u8]> {
        let (bytes, run) = (self.bytes as usize, &NOISE[self.serial as usize % NOISE_PERIOD..]);
        (0..bytes).step_by(NOISE_PERIOD).map(move |done| &run[..NOISE_PERIOD.min(bytes - done)])
    }
}

#[derive(Clone, Copy)]
pub(super) struct Command {
    pub action: Action,
    pub key: u64,
    pub key_bytes: u32,
    /// What a write stores, or what a read must return if it hits.
    pub value: Option<Value>,
    pub ttl: u32,
}

impl Command {
    fn name<'a>(&self, buffer: &'a mut [u8; MAX_KEY_BYTES]) -> &'a [u8] {
        buffer.fill(b'.');
        let least = BASE64_URL_SAFE_NO_PAD.encode_slice(self.key.to_le_bytes(), buffer);
        let least = least.expect("eight bytes fit in a key");
        &buffer[..(self.key_bytes as usize).clamp(least, MAX_KEY_BYTES)]
    }

    fn write(&self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(match self.action {
            Action::Read => b"get ",
            Action::Write => b"set ",
            Action::Delete => b"delete ",
        })?;
        out.write_all(self.name(&mut [0; MAX_KEY_BYTES]))?;
        if let (Action::Write, Some(value)) = (self.action, self.value) {
            let mut expiry = u64::from(self.ttl);
            if self.ttl > Ttl::MAX_RELATIVE {
                expiry += SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            }
            write!(out, " 0 {} {}\r\n", expiry.min(i32::MAX as u64), value.bytes)?;
            value.pieces().try_for_each(|piece| out.write_all(piece))?;
        }
        out.write_all(b"\r\n")
    }
}

pub(in crate::sim) struct Link {
    replies: BufReader<TcpStream>,
    /// Another thread sends, because a server stops reading while its replies go unread.
    outbox: mpsc::Sender<Vec<Command>>,
    line: Vec<u8>,
    piece: Vec<u8>,
}

impl Link {
    pub(super) fn open(address: &str, timeout: Option<Duration>) -> io::Result<Self> {
        let mut stream = Err(io::Error::other("the name has no address"));
        for address in address.to_socket_addrs()? {
            stream = stream.or_else(|_| match timeout {
                Some(timeout) => TcpStream::connect_timeout(&address, timeout),
                None => TcpStream::connect(address),
            });
        }
        let stream = stream?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(timeout)?;
        stream.set_write_timeout(timeout)?;
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, stream.try_clone()?);
        let (outbox, batches) = mpsc::channel::<Vec<Command>>();
        // If sending fails the replies stop, and the reader reports that.
        thread::Builder::new().spawn(move || {
            batches.iter().try_for_each(|batch| {
                batch.iter().try_for_each(|command| command.write(&mut out))?;
                out.flush()
            })
        })?;
        let replies = BufReader::with_capacity(BUFFER_BYTES, stream);
        Ok(Self { replies, outbox, line: Vec::new(), piece: vec![0; NOISE_PERIOD] })
    }

    /// Only for use before any [`send`](Self::send).
    pub(super) fn flush_all(&mut self) -> io::Result<()> {
        self.replies.get_mut().write_all(b"flush_all\r\n")?;
        self.expect(b"OK")
    }

    /// Reads the keys with one `get`, and returns the positions of the hits. Like
    /// [`set_many`](Self::set_many), it waits for the reply and does not mix with `send`.
    pub(in crate::sim) fn get_many(
        &mut self,
        items: &[(Vec<u8>, Value)],
    ) -> io::Result<Vec<usize>> {
        let keys: Vec<_> = items.iter().map(|(key, _)| &key[..]).collect();
        let request = [b"get ", &keys.join(&b' ')[..], b"\r\n"].concat();
        self.replies.get_mut().write_all(&request).map_err(explain)?;
        let mut hits = Vec::new();
        loop {
            self.read_line()?;
            if self.line == b"END" {
                return Ok(hits);
            }
            let named = self.line.split(|&c| c == b' ').nth(1);
            let at =
                keys.iter().position(|&key| Some(key) == named).filter(|at| !hits.contains(at));
            let at = at.ok_or_else(|| self.unexpected())?;
            self.check_data(keys[at], items[at].1)?;
            hits.push(at);
        }
    }

    /// Writes a few items, and returns how many were refused.
    pub(in crate::sim) fn set_many(&mut self, items: &[(Vec<u8>, Value)]) -> io::Result<u64> {
        let mut out = BufWriter::with_capacity(4 * BUFFER_BYTES, self.replies.get_ref());
        let written = items.iter().try_for_each(|(key, value)| {
            write!(out, "set {} 0 0 {}\r\n", key.escape_ascii(), value.bytes)?;
            value.pieces().chain([&b"\r\n"[..]]).try_for_each(|piece| out.write_all(piece))
        });
        written.and_then(move |()| out.flush()).map_err(explain)?;
        let mut refused = 0;
        for _ in items {
            self.read_line()?;
            match &self.line[..] {
                b"STORED" => {}
                line if line.starts_with(b"SERVER_ERROR") => refused += 1,
                _ => return Err(self.unexpected()),
            }
        }
        Ok(refused)
    }

    pub(super) fn send(&self, commands: Vec<Command>) {
        let _ = self.outbox.send(commands);
    }

    /// Takes the reply to the oldest command. False is a miss, or a write that was refused.
    pub(super) fn receive(&mut self, command: &Command) -> io::Result<bool> {
        self.read_line()?;
        match (command.action, &self.line[..]) {
            (Action::Read, b"END") => Ok(false),
            (Action::Read, line) if line.starts_with(b"VALUE ") => {
                self.check_value(command).map(|()| true)
            }
            (Action::Write, b"STORED") | (Action::Delete, b"DELETED" | b"NOT_FOUND") => Ok(true),
            (Action::Write, line) if line.starts_with(b"SERVER_ERROR") => Ok(false),
            _ => Err(self.unexpected()),
        }
    }

    fn check_value(&mut self, command: &Command) -> io::Result<()> {
        let mut buffer = [0; MAX_KEY_BYTES];
        let name = command.name(&mut buffer);
        let Some(value) = command.value else {
            let what = "was deleted or never written, yet has a value; if an earlier run left it, \
                        give --flush or another --seed";
            return Err(wrong(name, what));
        };
        self.check_data(name, value)?;
        self.expect(b"END")
    }

    /// Checks the `VALUE` line that was just read, and takes the data that follows it.
    fn check_data(&mut self, name: &[u8], value: Value) -> io::Result<()> {
        let mut length = itoa::Buffer::new();
        let header = [b"VALUE", name, b"0", length.format(value.bytes).as_bytes()];
        let stale = "came back with a value other than the last one written";
        if !self.line.split(|&c| c == b' ').eq(header) {
            return Err(wrong(name, stale));
        }
        for expected in value.pieces() {
            let piece = &mut self.piece[..expected.len()];
            self.replies.read_exact(piece).map_err(explain)?;
            if piece != expected {
                return Err(wrong(name, stale));
            }
        }
        self.expect(b"")
    }

    fn expect(&mut self, line: &[u8]) -> io::Result<()> {
        self.read_line()?;
        if self.line == line { Ok(()) } else { Err(self.unexpected()) }
    }

    fn read_line(&mut self) -> io::Result<()> {
        self.line.clear();
        let mut replies = (&mut self.replies).take(MAX_REPLY_LINE_BYTES);
        if replies.read_until(b'\n', &mut self.line).map_err(explain)? == 0 {
            return Err(explain(ErrorKind::UnexpectedEof.into()));
        }
        self.line.truncate(self.line.trim_ascii_end().len());
        Ok(())
    }

    fn unexpected(&self) -> io::Error {
        let start = &self.line[..self.line.len().min(120)];
        io::Error::other(format!("unexpected reply `{}`", start.escape_ascii()))
    }
}

impl Drop for Link {
    /// Frees the sending thread if it is blocked.
    fn drop(&mut self) {
        let _ = self.replies.get_ref().shutdown(Shutdown::Both);
    }
}

fn wrong(key: &[u8], what: &str) -> io::Error {
    io::Error::other(format!("key {} {what}", key.escape_ascii()))
}

fn explain(error: io::Error) -> io::Error {
    match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::TimedOut => {
            io::Error::other("no reply within --timeout")
        }
        ErrorKind::UnexpectedEof => io::Error::other("it closed the connection"),
        _ => error,
    }
}
