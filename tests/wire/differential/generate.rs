//! Random requests over a few keys, so that they keep meeting each other's items.

use base64::prelude::{BASE64_STANDARD, Engine};
use fastrand::Rng;

use crate::support::packet::{Packet, op};
use crate::support::{MIB, noise, unix_time};

/// Whether memcached rewrites a counter in place depends on the replies that it has yet to send.
/// In place, it pads the value and keeps the item's meta state. So numbers have keys of their own,
/// which get no request that would reveal the difference, except for a plain read.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Data,
    Counter,
}

pub struct Key {
    pub name: &'static str,
    pub kind: Kind,
}

const LONGEST_KEY: &str = match str::from_utf8(&[b'k'; 250]) {
    Ok(name) => name,
    Err(_) => unreachable!(),
};

/// The first [`TEXT_KEYS`] can be written in a text line. The rest need base64 or binary.
pub const KEYS: [Key; 9] = [
    Key { name: "a", kind: Kind::Data },
    Key { name: "user:42", kind: Kind::Data },
    Key { name: "\x01é\x7f", kind: Kind::Data },
    Key { name: LONGEST_KEY, kind: Kind::Data },
    Key { name: "n", kind: Kind::Counter },
    Key { name: "visits", kind: Kind::Counter },
    Key { name: "two words", kind: Kind::Data },
    Key { name: "\0\r\n", kind: Kind::Data },
    Key { name: "a count", kind: Kind::Counter },
];
const TEXT_KEYS: usize = 6;

/// Marks the place of the CAS token in a line.
const TOKEN: &str = "<cas>";

const BAD_LINES: &[&str] = &[
    "frobnicate a",
    "GET a",
    "incr n minus",
    "incr n -1",
    "decr n 18446744073709551616",
    "touch a soon",
    "gat soon a",
    "flush_all soon",
    "stats nonsense",
    "set a 0 0 -1",
    "set a 0 0 one",
    "set a 0 0 1\r\nfar too long",
    "append a 0 0 3\r\nfar too long",
    "ms a one",
    "ms a 1 MX\r\nx",
    "ms a 1 Tsoon\r\nx",
    "ms a 1 Cx\r\nx",
    "ms a 1 Fx\r\nx",
    "mg a v v",
    "mg a Y",
    "mg a Nsoon",
    "mg a Rsoon q",
    "mg *** b",
    // memcached looks the key up before it refuses this, which would count as a hit.
    "mg absent O0123456789012345678901234567890123456789",
    "ms a",
    "ma n MX",
    "ma n Dx",
    "ma n N0 Jx",
];

/// A CAS token, in terms that hold for either server.
#[derive(Clone, Copy)]
pub enum Cas {
    Zero,
    Unissued,
    /// One that the key has had. Age 0 is the latest seen.
    Seen {
        age: usize,
    },
}

pub struct Request {
    /// An index into [`KEYS`]. It is also the request's opaque value.
    pub key: usize,
    pub cas: Cas,
    body: Body,
}

enum Body {
    Text { line: String, data: Option<Vec<u8>> },
    Binary(Packet),
}

impl Request {
    pub fn encode(&self, token: u64) -> Vec<u8> {
        match &self.body {
            Body::Binary(packet) => Packet { cas: token, ..packet.clone() }.encode(),
            Body::Text { line, data } => {
                let mut bytes = line.replace(TOKEN, &token.to_string()).into_bytes();
                if let Some(data) = data {
                    bytes.extend(data);
                    bytes.extend(b"\r\n");
                }
                bytes
            }
        }
    }
}

pub struct Generator {
    rng: Rng,
}

impl Generator {
    pub fn new(rng: Rng) -> Self {
        Self { rng }
    }

    /// A text or meta request.
    pub fn text(&mut self) -> Request {
        let meta = self.rng.bool();
        let key = self.rng.usize(..if meta { KEYS.len() } else { TEXT_KEYS });
        let (line, data) = match self.rng.u8(..) {
            0 => (self.pick(&["flush_all", "flush_all 0", "flush_all noreply"]).to_owned(), None),
            1 => (format!("{} {LONGEST_KEY}k 1", self.pick(&["incr", "touch"])), None),
            2..12 => (self.pick(BAD_LINES).to_owned(), None),
            _ if meta => self.meta(key),
            _ => self.classic(&KEYS[key]),
        };
        // Some bad lines end in a data block, which takes only CR LF.
        let endings = ["\r\n", "\r\n", "\r\n", "\r\n", " \r\n", "\n"];
        let ending = if line.contains('\n') { endings[0] } else { self.pick(&endings) };
        let line = line + ending;
        Request { key, cas: self.cas(), body: Body::Text { line, data } }
    }

    fn classic(&mut self, key: &Key) -> (String, Option<Vec<u8>>) {
        let name = key.name;
        let noreply = self.pick(&["", "", "", " noreply"]);
        let line = match self.rng.u8(..12) {
            0..5 => {
                let verbs = ["set", "set", "add", "replace", "cas", "cas", "append", "prepend"];
                let verb = self.pick(&verbs[..if key.kind == Kind::Data { 8 } else { 6 }]);
                let token = if verb == "cas" { format!(" {TOKEN}") } else { String::new() };
                let (flags, ttl, value) = (self.client_flags(), self.ttl(), self.value(key));
                let line = format!("{verb} {name} {flags} {ttl} {}{token}{noreply}", value.len());
                return (line, Some(value));
            }
            5..7 => format!("{} {name}{}", self.pick(&["get", "gets"]), self.more_keys()),
            7 => {
                format!("{} {} {name}{}", self.pick(&["gat", "gats"]), self.ttl(), self.more_keys())
            }
            8..10 => format!("{} {name} {}{noreply}", self.pick(&["incr", "decr"]), self.number()),
            10 => format!("touch {name} {}{noreply}", self.ttl()),
            _ => format!("delete {name}{}{noreply}", self.pick(&["", "", " 0"])),
        };
        (line, None)
    }

    fn meta(&mut self, index: usize) -> (String, Option<Vec<u8>>) {
        let key = &KEYS[index];
        let verb = self.pick(&["mg", "mg", "mg", "ms", "ms", "md", "ma"]);
        // The time left to an item that a command has just expired is not defined.
        let ttl = if verb == "ms" { self.ttl() } else { self.ttl().max(0) };
        let (vivify, recache) = (self.ttl().max(0), self.pick(&[100, 3000, 500_000]));
        let offered = match (verb, key.kind) {
            ("mg", Kind::Data) => {
                format!("c f h k l q s t u v v T{ttl} N{vivify} R{recache} Px Lx")
            }
            ("mg", Kind::Counter) => format!("c f k l q t u v v T{ttl} N{vivify}"),
            ("ms", kind) => {
                let (invalidate, mode) = match kind {
                    Kind::Data => ("I", self.pick(&['S', 'E', 'R', 'A', 'P'])),
                    Kind::Counter => ("", self.pick(&['S', 'E', 'R'])),
                };
                format!("c k q C{TOKEN} F{} T{ttl} M{mode} {invalidate}", self.client_flags())
            }
            ("md", Kind::Data) => format!("k q C{TOKEN} T{ttl} I I"),
            ("md", Kind::Counter) => format!("k q C{TOKEN}"),
            (_, kind) => {
                let (delta, mode) = (self.number(), self.pick(&['I', '+', 'D', '-']));
                let create = match kind {
                    Kind::Data => String::new(),
                    Kind::Counter => format!("N{vivify} J{}", self.number()),
                };
                // No T: memcached loses it whenever it does not rewrite the counter in place.
                format!("c k q t v v C{TOKEN} D{delta} M{mode} {create}")
            }
        };
        // A flag offered twice is more likely to be chosen.
        let mut flags: Vec<_> =
            offered.split_whitespace().filter(|_| self.rng.u8(..3) == 0).collect();
        flags.dedup();
        if verb == "ma" && flags.iter().any(|flag| flag.starts_with('N')) {
            flags.retain(|&flag| flag != "q");
        }
        let opaque = format!("O{index}");
        if key.kind == Kind::Counter || flags.contains(&"c") || self.rng.bool() {
            flags.push(&opaque);
        }
        let mut name = key.name.to_owned();
        if index >= TEXT_KEYS {
            name = BASE64_STANDARD.encode(name);
            flags.push("b");
            // On a hit memcached encodes the key only if `ms` made the item, and not by appending.
            flags.retain(|&flag| (verb, flag) != ("mg", "k"));
        }
        self.rng.shuffle(&mut flags);
        let data = (verb == "ms").then(|| self.value(key));
        let len = data.as_ref().map_or(String::new(), |data| format!(" {}", data.len()));
        (format!("{verb} {name}{len} {}", flags.join(" ")), data)
    }

    pub fn binary(&mut self) -> Request {
        use op::*;
        let index = self.rng.usize(..KEYS.len());
        let key = &KEYS[index];
        let mut packet = Packet { opaque: index as u32, ..Packet::new(GET, key.name) };
        let ttl = (self.ttl().max(0) as u32).to_be_bytes();
        let opcodes: &[u8] = match self.rng.u8(..) {
            0 => {
                packet.key.clear();
                &[FLUSH, FLUSHQ]
            }
            1..4 => {
                packet.key.clear();
                &[UNASSIGNED]
            }
            4..90 => {
                packet.extras = [self.client_flags().to_be_bytes(), ttl].concat();
                packet.value = self.value(key);
                &[SET, SETQ, ADD, ADDQ, REPLACE, REPLACEQ]
            }
            90..120 if key.kind == Kind::Data => {
                packet.value = self.value(key);
                &[APPEND, APPENDQ, PREPEND, PREPENDQ]
            }
            90..140 => {
                let create = key.kind == Kind::Counter && self.rng.bool();
                let numbers = [self.number().to_be_bytes(), self.number().to_be_bytes()].concat();
                packet.extras = [&numbers[..], &if create { ttl } else { [0xff; 4] }].concat();
                &[INCR, INCRQ, DECR, DECRQ]
            }
            140..160 => &[DELETE, DELETEQ],
            160..195 => {
                packet.extras = ttl.to_vec();
                &[TOUCH, GAT, GATQ, GATK, GATKQ]
            }
            _ => &[GET, GETQ, GETK, GETKQ],
        };
        packet.opcode = self.pick(opcodes);
        let cas = if self.rng.u8(..3) == 0 { self.cas() } else { Cas::Zero };
        Request { key: index, cas, body: Body::Binary(packet) }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn more_keys(&mut self) -> String {
        let count = self.rng.usize(..4);
        (0..count).map(|_| format!(" {}", KEYS[self.rng.usize(..TEXT_KEYS)].name)).collect()
    }

    fn cas(&mut self) -> Cas {
        match self.rng.usize(..10) {
            0 => Cas::Zero,
            1 => Cas::Unissued,
            age @ 2..4 => Cas::Seen { age: age - 1 },
            _ => Cas::Seen { age: 0 },
        }
    }

    fn client_flags(&mut self) -> u32 {
        self.pick(&[0, 0, 1, 65_536, u32::MAX])
    }

    /// Either already over, or far from both the end of the run and every recache threshold.
    fn ttl(&mut self) -> i64 {
        let date = unix_time() as i64 + 50_000;
        self.pick(&[0, 0, 0, 0, 1000, 1000, 9000, 9000, 2_592_000, date, -1])
    }

    fn number(&mut self) -> u64 {
        let small = self.rng.u64(..120);
        self.pick(&[0, 1, small, small, small, 1 << 32, 1 << 50])
    }

    fn value(&mut self, key: &Key) -> Vec<u8> {
        if key.kind == Kind::Counter {
            return self.number().to_string().into_bytes();
        }
        let len = match self.rng.u16(..400) {
            0 => 2 * MIB + 1,
            1..6 => self.rng.usize(..100_000),
            6..40 => 0,
            40..80 => self.rng.usize(..3000),
            _ => self.rng.usize(..40),
        };
        let mut value = noise(self.rng.u64(..), len);
        if let Some(first) = value.first_mut() {
            *first = b'x'; // Never a number.
        }
        value
    }
}
