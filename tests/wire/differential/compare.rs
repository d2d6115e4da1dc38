//! When two servers' replies count as the same.

use std::collections::HashMap;
use std::fmt;
use std::time::Instant;

use super::generate::{Cas, KEYS, Kind, Request};
use crate::support::packet::op;
use crate::support::{Client, show};

/// Larger than any token that a server issues in a run.
const UNISSUED_TOKEN: u64 = 1 << 62;

#[derive(Clone, Copy)]
pub enum Side {
    Server,
    Oracle,
}

/// A reply, with the parts that may differ between servers taken out of `head`.
#[derive(Default)]
pub struct Reply {
    head: String,
    value: Vec<u8>,
    /// An index into [`KEYS`], if the reply reveals one.
    key: Option<usize>,
    token: Option<u64>,
    seconds: Vec<u64>,
}

impl Reply {
    /// The next text or meta reply, or `None` at the no-op's.
    pub fn read_text(client: &mut Client) -> Option<Self> {
        let line = client.line();
        let mut words: Vec<_> = line.split(' ').collect();
        let mut reply = Self::default();
        match words[0] {
            "MN" => return None,
            "VALUE" => {
                reply.key = KEYS.iter().position(|key| key.name == words[1]);
                reply.value = client.block(words.remove(3).parse().unwrap());
                if words.len() == 4 {
                    reply.token = Some(words.remove(3).parse().unwrap());
                }
            }
            "VA" | "HD" | "EN" | "NS" | "EX" | "NF" => {
                if words[0] == "VA" {
                    reply.value = client.block(words.remove(1).parse().unwrap());
                }
                words[1..].iter_mut().for_each(|flag| reply.take_number(flag));
            }
            _ => {}
        }
        reply.head = words.join(" ");
        Some(reply)
    }

    fn take_number(&mut self, flag: &mut &str) {
        let Some((letter, digits)) = flag.split_at_checked(1) else {
            return;
        };
        let Ok(number) = digits.parse() else { return };
        match letter {
            "O" => return self.key = Some(number as usize),
            "c" => self.token = Some(number),
            "t" | "l" => self.seconds.push(number),
            _ => return,
        }
        *flag = letter;
    }

    /// The next binary reply, or `None` at the no-op's.
    pub fn read_binary(client: &mut Client) -> Option<Self> {
        let mut packet = client.packet();
        (packet.opcode != op::NOOP).then(|| Self {
            value: std::mem::take(&mut packet.value),
            key: Some(packet.opaque as usize),
            token: Some(std::mem::take(&mut packet.cas)),
            head: format!("{packet:x?}"),
            seconds: Vec::new(),
        })
    }

    /// The value without the spaces that memcached may leave after a shrunken counter.
    fn unpadded(&self) -> &[u8] {
        let is_counter = self.key.is_some_and(|key| KEYS[key].kind == Kind::Counter);
        let digits = self.value.trim_ascii_end();
        let is_decimal = !digits.is_empty() && digits.iter().all(u8::is_ascii_digit);
        if is_counter && is_decimal { digits } else { &self.value }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { head, value, token, seconds, .. } = self;
        write!(f, "{head} \"{}\", token {token:?}, seconds {seconds:?}", show(value))
    }
}

/// What one run has learned about how the two servers' CAS tokens correspond.
pub struct Comparison {
    /// For each key, the tokens seen so far, oldest first, as pairs indexed by [`Side`].
    tokens: HashMap<usize, Vec<[u64; 2]>>,
    start: Instant,
}

impl Comparison {
    pub fn new() -> Self {
        Self { tokens: HashMap::new(), start: Instant::now() }
    }

    /// The number that stands for the request's CAS token on one side.
    pub fn token(&self, request: &Request, side: Side) -> u64 {
        let age = match request.cas {
            Cas::Zero => return 0,
            Cas::Unissued => return UNISSUED_TOKEN,
            Cas::Seen { age } => age,
        };
        let pair = self.tokens.get(&request.key).and_then(|pairs| pairs.iter().nth_back(age));
        pair.map_or(UNISSUED_TOKEN, |pair| pair[side as usize])
    }

    pub fn check(&mut self, server: &[Reply], oracle: &[Reply]) -> Result<(), String> {
        for (ours, theirs) in server.iter().zip(oracle) {
            if !self.agree(ours, theirs) {
                return Err(format!("the server said {ours}\nbut memcached said {theirs}"));
            }
        }
        if server.len() != oracle.len() {
            return Err(format!("{} replies, but memcached gave {}", server.len(), oracle.len()));
        }
        Ok(())
    }

    fn agree(&mut self, ours: &Reply, theirs: &Reply) -> bool {
        // Each clock may tick at its own moment, and the machine may stall between the two servers.
        let slack_seconds = 2 + self.start.elapsed().as_secs();
        ours.head == theirs.head
            && ours.unpadded() == theirs.unpadded()
            && ours
                .seconds
                .iter()
                .zip(&theirs.seconds)
                .all(|(a, b)| a.abs_diff(*b) <= slack_seconds)
            && match (ours.token.unwrap_or(0), theirs.token.unwrap_or(0)) {
                (0, 0) => true,
                (0, _) | (_, 0) => false,
                (a, b) => self.learn(theirs.key.expect("a token comes with its key"), [a, b]),
            }
    }

    /// A key's token either stays as it was on both sides, or rises on both.
    fn learn(&mut self, key: usize, pair: [u64; 2]) -> bool {
        let pairs = self.tokens.entry(key).or_default();
        let last = pairs.last().copied().unwrap_or_default();
        let rose = pair[0] > last[0] && pair[1] > last[1];
        if rose {
            pairs.push(pair);
        }
        rose || pair == last
    }
}
