//! Replays a workload against a live server, as a look-aside client with many requests in flight.
//!
//! A window of requests goes out in rounds. A read whose outcome is unknown holds back the later
//! requests for its key until the next round, which starts with the refills. So each key sees what
//! a client that waited for every reply would have sent, and hot keys do not cut windows short.

mod link;

use std::io;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use self::link::Command;
pub(super) use self::link::{Link, Value};
use super::report::{Row, WireFigures};
use super::{Action, Error, Request, Workload, mix};

const DEFAULT_KEY_BYTES: u32 = 20;
const DEFAULT_VALUE_BYTES: u32 = 100;

pub(crate) struct Target {
    pub address: String,
    pub flush: bool,
    pub window: usize,
    pub timeout: Option<Duration>,
}

impl Target {
    pub(super) fn connect(&self) -> io::Result<Link> {
        let mut link = Link::open(&self.address, self.timeout)?;
        if self.flush {
            link.flush_all()?;
        }
        Ok(link)
    }
}

pub(crate) fn run(workload: &Workload, target: &Target) -> Result<Row, Error> {
    let failed = |cause| Error::Server { address: target.address.clone(), cause };
    let mut requests = workload.requests("Replaying")?;
    let mut next_window = || requests.by_ref().take(target.window).collect::<Result<Vec<_>, _>>();
    // A trace that cannot be read at all must not cost the server its contents.
    let mut window = next_window()?;
    let mut link = target.connect().map_err(failed)?;
    let mut replay = Replay { seed: workload.seed, ..Replay::default() };
    let start = Instant::now();
    while !window.is_empty() {
        replay.window(window, &mut link).map_err(failed)?;
        window = next_window()?;
    }
    if replay.reads == 0 {
        return Err(Error::NoReads);
    }
    let figures = WireFigures {
        server: target.address.clone(),
        refused_writes: replay.refused_writes,
        seconds: start.elapsed().as_secs_f64(),
    };
    Ok(Row { wire: Some(figures), ..Row::new("server", replay.reads, replay.misses) })
}

/// What this window has learnt about a key.
#[derive(Clone, Copy, PartialEq)]
enum Known {
    Present,
    Absent,
    /// A read is on its way.
    Awaited,
}

/// What the server may hold for a key.
struct Written {
    key_bytes: u32,
    value: Option<Value>,
}

#[derive(Default)]
struct Replay {
    seed: u64,
    written: HashMap<u64, Written>,
    known: HashMap<u64, Known>,
    writes: u32,
    reads: u64,
    misses: u64,
    refused_writes: u64,
}

impl Replay {
    fn window(&mut self, mut pending: Vec<Request>, link: &mut Link) -> io::Result<()> {
        self.known.clear();
        while !pending.is_empty() {
            let (mut commands, mut held) = (Vec::new(), Vec::new());
            for request in pending {
                match (self.known.get(&request.key).copied(), request.action) {
                    (Some(Known::Awaited), _) => held.push(request),
                    (Some(Known::Absent), Action::Read) => {
                        commands.extend([request, refill(request)].map(|it| self.command(it)));
                    }
                    _ => commands.push(self.command(request)),
                }
            }
            link.send(commands.iter().map(|(_, command)| *command).collect());
            pending = Vec::new();
            for (request, command) in &commands {
                let succeeded = link.receive(command)?;
                match request.action {
                    Action::Read => self.count_read(request, succeeded, &mut pending),
                    // A later write or delete has replaced what a refill would restore.
                    Action::Write | Action::Delete => {
                        pending.retain(|refill| refill.key != request.key);
                        self.refused_writes += u64::from(!succeeded);
                    }
                }
            }
            pending.append(&mut held);
        }
        Ok(())
    }

    fn count_read(&mut self, request: &Request, hit: bool, refills: &mut Vec<Request>) {
        self.reads += 1;
        self.misses += u64::from(!hit);
        let was_awaited = self.known.get(&request.key) == Some(&Known::Awaited);
        if was_awaited {
            self.known.insert(request.key, Known::Present);
        }
        if !hit && (was_awaited || refills.iter().all(|refill| refill.key != request.key)) {
            refills.push(refill(*request));
        }
    }

    /// Notes what `request` will do to the server, and returns it with its form on the wire.
    fn command(&mut self, request: Request) -> (Request, Command) {
        let Request { action, key, key_bytes, value_bytes, ttl, .. } = request;
        let key_bytes = if key_bytes == 0 { DEFAULT_KEY_BYTES } else { key_bytes };
        let written = self.written.entry(key).or_insert(Written { key_bytes, value: None });
        match action {
            Action::Read => _ = self.known.entry(key).or_insert(Known::Awaited),
            Action::Write => {
                self.writes = self.writes.wrapping_add(1);
                let bytes = value_bytes.unwrap_or(DEFAULT_VALUE_BYTES);
                written.value = Some(Value { bytes, serial: self.writes });
                self.known.insert(key, Known::Present);
            }
            Action::Delete => {
                written.value = None;
                self.known.insert(key, Known::Absent);
            }
        }
        let Written { key_bytes, value } = *written;
        (request, Command { action, key: mix(key, self.seed), key_bytes, value, ttl })
    }
}

fn refill(read: Request) -> Request {
    Request { action: Action::Write, ..read }
}
