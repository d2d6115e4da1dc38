//! A blocking client that sends exactly the bytes it is given.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use socket2::{SockAddr, Socket, Type};

use super::{DEADLINE, eventually, show};

pub struct Client {
    stream: BufReader<Socket>,
}

/// One `VALUE` of a text reply.
#[derive(Debug)]
pub struct Item {
    pub key: String,
    pub flags: u32,
    pub cas: Option<u64>,
    pub value: Vec<u8>,
}

/// The reply to a `stats` command.
#[derive(Debug)]
pub struct Stats(pub BTreeMap<String, String>);

impl Stats {
    #[track_caller]
    pub fn text(&self, name: &str) -> &str {
        let Some(value) = self.0.get(name) else { panic!("no {name} in {self:?}") };
        value
    }

    #[track_caller]
    pub fn number(&self, name: &str) -> usize {
        self.text(name).parse().expect(name)
    }

    /// Asserts each of the `name=value` pairs in `expected`.
    #[track_caller]
    pub fn expect(&self, expected: &str) {
        for (name, value) in expected.split_whitespace().map(|pair| pair.split_once('=').unwrap()) {
            assert_eq!(self.text(name), value, "stat {name}");
        }
    }
}

/// A text command that carries data. `head` is the line up to the length.
pub fn storage(head: &str, value: &[u8]) -> Vec<u8> {
    [format!("{head} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat()
}

impl Client {
    fn try_connect(address: &SockAddr) -> io::Result<Self> {
        let socket = Socket::new(address.domain(), Type::STREAM, None)?;
        socket.connect(address)?;
        if !address.is_unix() {
            socket.set_tcp_nodelay(true)?;
        }
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        Ok(Self { stream: BufReader::new(socket) })
    }

    pub fn connect(address: impl Into<SockAddr>) -> Self {
        Self::try_connect(&address.into()).expect("cannot connect")
    }

    /// Connects to a Unix socket as soon as something listens on it.
    pub fn connect_unix(path: &Path) -> Self {
        let address = SockAddr::unix(path).unwrap();
        eventually("the socket accepts", || Self::try_connect(&address).is_ok());
        Self::connect(address)
    }

    pub fn socket(&self) -> &Socket {
        self.stream.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).expect("cannot send");
    }

    /// Sends `bytes` with a pause at each of the ascending `cuts`, while `receive` reads.
    pub fn send_in_pieces<T>(
        &mut self,
        bytes: &[u8],
        cuts: &[usize],
        receive: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let mut socket = self.socket().try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || {
                let mut start = 0;
                for &end in cuts {
                    socket.write_all(&bytes[start..end]).expect("cannot send");
                    std::thread::sleep(Duration::from_micros(50));
                    start = end;
                }
                socket.write_all(&bytes[start..]).expect("cannot send");
            });
            receive(self)
        })
    }

    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).expect("the reply stopped short");
        bytes
    }

    /// A line with its ending.
    pub fn raw_line(&mut self) -> Vec<u8> {
        let mut line = Vec::new();
        self.stream.read_until(b'\n', &mut line).expect("no reply");
        assert!(line.ends_with(b"\n"), "the connection closed after \"{}\"", show(&line));
        line
    }

    /// A line without its CR LF.
    pub fn line(&mut self) -> String {
        let line = String::from_utf8(self.raw_line()).unwrap();
        line.strip_suffix("\r\n").expect("a line ends with CR LF").to_owned()
    }

    /// A data block without its CR LF.
    pub fn block(&mut self, len: usize) -> Vec<u8> {
        let value = self.bytes(len);
        assert_eq!(self.bytes(2), b"\r\n", "the end of a data block");
        value
    }

    /// Everything that arrives until the server closes the connection.
    #[track_caller]
    pub fn until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset, "the connection stayed open");
        }
        bytes
    }

    /// Whether the server answers a no-op on this connection.
    pub fn is_served(&mut self) -> bool {
        let mut line = String::new();
        self.socket().write_all(b"mn\r\n").is_ok()
            && self.stream.read_line(&mut line).is_ok()
            && line == "MN\r\n"
    }

    /// Sends a command and returns the first line of the reply.
    pub fn ask(&mut self, command: &str) -> String {
        self.send(format!("{command}\r\n"));
        self.line()
    }

    /// Sends a command and returns the lines before `END`.
    pub fn list(&mut self, command: &str) -> Vec<String> {
        self.send(format!("{command}\r\n"));
        let mut lines = Vec::new();
        loop {
            let line = String::from_utf8(self.raw_line()).unwrap();
            assert!(!line.split(' ').next().unwrap().contains("ERROR"), "{command}: {line}");
            if line == "END\r\n" {
                return lines;
            }
            lines.push(line.trim_end().to_owned());
        }
    }

    /// Sends a [`storage`] command and returns the reply.
    pub fn store(&mut self, head: &str, value: impl AsRef<[u8]>) -> String {
        self.send(storage(head, value.as_ref()));
        self.line()
    }

    #[track_caller]
    pub fn set(&mut self, key: &str, value: impl AsRef<[u8]>) {
        assert_eq!(self.store(&format!("set {key} 0 0"), value), "STORED", "set {key}");
    }

    /// Stores `value_len` bytes under `prefix` followed by each number.
    #[track_caller]
    pub fn set_many(&mut self, prefix: &str, numbers: Range<usize>, ttl: u32, value_len: usize) {
        let value = vec![b'v'; value_len];
        let sets = numbers.clone().map(|n| storage(&format!("set {prefix}{n} 0 {ttl}"), &value));
        let refusal = self.send_in_pieces(&sets.collect::<Vec<_>>().concat(), &[], |client| {
            numbers.map(|_| client.line()).filter(|reply| reply != "STORED").last()
        });
        assert_eq!(refusal, None);
    }

    /// Writes keys that start with `prefix` until some item is evicted, and says how many.
    #[track_caller]
    pub fn fill(&mut self, prefix: &str, value_len: usize) -> usize {
        const STEP: usize = 500;
        let (evictions, limit) = (self.stat("evictions"), self.stat("limit_maxbytes"));
        let mut count = 0;
        while self.stat("evictions") == evictions {
            assert!(count * value_len < 2 * limit, "twice the limit was stored with no eviction");
            self.set_many(prefix, count..count + STEP, 0, value_len);
            count += STEP;
        }
        count
    }

    /// The next `VALUE` of a reply, or `None` at its `END`.
    pub fn item(&mut self) -> Option<Item> {
        let line = self.line();
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["END"] => None,
            ["VALUE", key, flags, len, ref cas @ ..] => Some(Item {
                key: key.to_owned(),
                flags: flags.parse().unwrap(),
                cas: cas.first().map(|cas| cas.parse().unwrap()),
                value: self.block(len.parse().unwrap()),
            }),
            _ => panic!("expected VALUE or END, got {line}"),
        }
    }

    /// Sends a retrieval command and returns its hits.
    pub fn retrieve(&mut self, command: &str) -> Vec<Item> {
        self.send(format!("{command}\r\n"));
        std::iter::from_fn(|| self.item()).collect()
    }

    pub fn get(&mut self, key: &str) -> Option<Vec<u8>> {
        self.retrieve(&format!("get {key}")).pop().map(|item| item.value)
    }

    /// Reads, in one `get`, the keys that [`Self::set_many`] names.
    pub fn get_many(&mut self, prefix: &str, numbers: Range<usize>) -> Vec<Item> {
        let keys: String = numbers.map(|n| format!(" {prefix}{n}")).collect();
        self.retrieve(&format!("get{keys}"))
    }

    pub fn stats(&mut self, group: &str) -> Stats {
        let mut stats = BTreeMap::new();
        for line in self.list(format!("stats {group}").trim_end()) {
            let pair = line.strip_prefix("STAT ").and_then(|pair| pair.split_once(' '));
            let (name, value) = pair.unwrap_or_else(|| panic!("not a stat: {line}"));
            assert_eq!(stats.insert(name.to_owned(), value.to_owned()), None, "{name} repeats");
        }
        Stats(stats)
    }

    #[track_caller]
    pub fn stat(&mut self, name: &str) -> usize {
        self.stats("").number(name)
    }
}
