//! A small text-protocol client. Any reply that it does not expect is an error.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

const DEADLINE: Duration = Duration::from_secs(30);

/// How many requests for values of this size to send at a time.
fn batch_size(value_bytes: usize) -> usize {
    ((64 << 10) / value_bytes).clamp(1, 200)
}

/// Splits a range of ids into batches.
pub fn batches(ids: Range<u64>, value_bytes: usize) -> impl Iterator<Item = Range<u64>> {
    let size = batch_size(value_bytes);
    ids.clone().step_by(size).map(move |first| first..ids.end.min(first + size as u64))
}

/// How an item's number becomes its key.
#[derive(Clone, Copy)]
pub struct Keys {
    pub prefix: &'static str,
    /// Shorter numbers are padded with zeros.
    pub digits: usize,
}

impl Keys {
    pub const BYTES: usize = 20;
    /// Keys of [`Self::BYTES`] bytes, which a client uses unless told otherwise.
    const FIXED: Self = Self { prefix: "key:", digits: Self::BYTES - 4 };

    fn write(self, id: u64, out: &mut Vec<u8>) {
        let mut buffer = itoa::Buffer::new();
        let number = buffer.format(id);
        out.extend_from_slice(self.prefix.as_bytes());
        out.resize(out.len() + self.digits.saturating_sub(number.len()), b'0');
        out.extend_from_slice(number.as_bytes());
    }
}

pub struct Stats(HashMap<String, u64>);

impl Stats {
    pub fn get(&self, name: &str) -> Result<u64> {
        self.0.get(name).copied().with_context(|| format!("no {name} in the server's stats"))
    }
}

pub struct Client {
    stream: BufReader<TcpStream>,
    keys: Keys,
    request: Vec<u8>,
    line: String,
}

impl Client {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect_timeout(&address, DEADLINE)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_write_timeout(Some(DEADLINE))?;
        let stream = BufReader::new(stream);
        Ok(Self { stream, keys: Keys::FIXED, request: Vec::new(), line: String::new() })
    }

    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    /// Stores any number of items, in batches.
    pub fn fill(&mut self, ids: Range<u64>, value_bytes: usize, ttl: u32) -> Result<()> {
        for batch in batches(ids, value_bytes) {
            let refused = self.set(batch, value_bytes, ttl)?;
            ensure!(refused == 0, "the server had no memory for {refused} writes");
        }
        Ok(())
    }

    /// Writes one batch. Returns how many of the writes were refused for lack of memory.
    pub fn set(
        &mut self,
        ids: impl Iterator<Item = u64>,
        value_bytes: usize,
        ttl: u32,
    ) -> Result<usize> {
        let mut rest = format!(" 0 {ttl} {value_bytes}\r\n").into_bytes();
        rest.extend_from_slice(&vec![b'v'; value_bytes]);
        rest.extend_from_slice(b"\r\n");
        let (mut sent, mut refused) = (0, 0);
        for id in ids {
            self.request.extend_from_slice(b"set ");
            self.keys.write(id, &mut self.request);
            self.request.extend_from_slice(&rest);
            sent += 1;
        }
        self.send(b"")?;
        for _ in 0..sent {
            match self.read_line()? {
                "STORED" => {}
                line if line.to_lowercase().starts_with("server_error out of memory") => {
                    refused += 1
                }
                line => bail!("set: {line}"),
            }
        }
        Ok(refused)
    }

    /// Reads one batch with a multi-get. Returns the ids that were found, in order.
    pub fn get(&mut self, ids: impl Iterator<Item = u64>, value_bytes: usize) -> Result<Vec<u64>> {
        self.request.extend_from_slice(b"get");
        for id in ids {
            self.request.push(b' ');
            self.keys.write(id, &mut self.request);
        }
        self.send(b"\r\n")?;
        let (start, end) = (format!("VALUE {}", self.keys.prefix), format!(" 0 {value_bytes}"));
        let mut found = Vec::new();
        loop {
            let line = self.read_line()?;
            match line.strip_prefix(&start).and_then(|rest| rest.strip_suffix(&end)) {
                Some(id) => found.push(id.parse()?),
                None if line == "END" => return Ok(found),
                None => bail!("get: {line}"),
            }
            ensure!(self.stream.skip_until(b'\n')? == value_bytes + 2, "get: a damaged value");
        }
    }

    /// Reads one key's value.
    pub fn read(&mut self, key: &str) -> Result<Option<Vec<u8>>> {
        self.send(format!("mg {key} v\r\n").as_bytes())?;
        let line = self.read_line()?;
        let Some(length) = line.strip_prefix("VA ") else {
            ensure!(line == "EN", "mg: {line}");
            return Ok(None);
        };
        let mut value = vec![0; length.parse()?];
        self.stream.read_exact(&mut value)?;
        self.expect("the end of a value", &[""]).map(|()| Some(value))
    }

    pub fn write(&mut self, key: &str, ttl: u32, value: &[u8]) -> Result<()> {
        self.send(
            &[format!("set {key} 0 {ttl} {}\r\n", value.len()).as_bytes(), value, b"\r\n"].concat(),
        )?;
        self.expect("set", &["STORED"])
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.send(format!("delete {key}\r\n").as_bytes())?;
        self.expect("delete", &["DELETED", "NOT_FOUND"])
    }

    fn expect(&mut self, what: &str, replies: &[&str]) -> Result<()> {
        let line = self.read_line()?;
        ensure!(replies.contains(&line), "{what}: {line}");
        Ok(())
    }

    pub fn stats(&mut self) -> Result<Stats> {
        self.send(b"stats\r\n")?;
        let mut stats = HashMap::new();
        loop {
            let line = self.read_line()?;
            match line.strip_prefix("STAT ").and_then(|rest| rest.split_once(' ')) {
                Some((name, value)) => stats.extend(value.parse().map(|it| (name.to_owned(), it))),
                None if line == "END" => return Ok(Stats(stats)),
                None => bail!("stats: {line}"),
            }
        }
    }

    pub fn flush_all(&mut self) -> Result<()> {
        self.send(b"flush_all\r\n")?;
        self.expect("flush_all", &["OK"])
    }

    fn send(&mut self, ending: &[u8]) -> Result<()> {
        self.request.extend_from_slice(ending);
        self.stream.get_mut().write_all(&self.request)?;
        self.request.clear();
        Ok(())
    }

    fn read_line(&mut self) -> Result<&str> {
        self.line.clear();
        self.stream.read_line(&mut self.line)?;
        self.line.strip_suffix("\r\n").context("the server closed the connection")
    }
}
