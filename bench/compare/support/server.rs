//! Servers on loopback, started for one measurement.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid};

use super::Bench;
use super::client::Client;
use super::process::Process;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Program {
    Tidecache,
    Memcached,
}

impl Program {
    pub fn name(self) -> &'static str {
        match self {
            Self::Tidecache => "tidecache",
            Self::Memcached => "memcached",
        }
    }
}

/// The order of every pair of servers or results.
pub const BOTH: [Program; 2] = [Program::Tidecache, Program::Memcached];

/// Measures each program in turn.
pub fn for_both<T>(mut measure: impl FnMut(Program) -> Result<T>) -> Result<[T; 2]> {
    Ok([measure(BOTH[0])?, measure(BOTH[1])?])
}

/// What both programs are given. Everything else is left at its default.
#[derive(Clone, Copy)]
pub struct Settings {
    pub megabytes: usize,
    /// One worker is pinned to the server's core. More are left to the scheduler.
    pub threads: usize,
    pub connections: usize,
    /// Lets memcached take 1 MiB values, as tidecache does by default.
    pub large_items: bool,
}

impl Settings {
    pub const fn with_memory(megabytes: usize) -> Self {
        Self { megabytes, threads: 1, connections: 1024, large_items: false }
    }
}

pub fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

pub struct Server {
    process: Process,
    pub program: Program,
    pub address: SocketAddr,
    pub pinned: bool,
}

impl Server {
    pub fn start(bench: &Bench, program: Program, settings: Settings) -> Result<Self> {
        Self::with_flags(bench, program, settings, "")
    }

    pub fn with_flags(
        bench: &Bench,
        program: Program,
        settings: Settings,
        more: &str,
    ) -> Result<Self> {
        let address = free_address()?;
        let mut command = Command::new(match program {
            Program::Tidecache => &bench.tidecache,
            Program::Memcached => &bench.options.memcached,
        });
        let Settings { megabytes, threads, connections, large_items } = settings;
        let (host, port) = (address.ip(), address.port());
        let flags = format!("-l {host} -p {port} -m {megabytes} -t {threads} -c {connections}");
        command.args(flags.split(' ')).args(more.split_whitespace());
        if program == Program::Memcached && large_items {
            command.args(["-I", "2m"]);
        }
        if program == Program::Memcached && Uid::effective().is_root() {
            command.args(["-u", "root"]);
        }
        let pinned = threads == 1;
        let process = Process::spawn(&mut command, pinned.then_some(bench.cores.server))?;
        let mut server = Self { process, program, address, pinned };
        server.wait_until_ready()?;
        Ok(server)
    }

    fn wait_until_ready(&mut self) -> Result<()> {
        for _ in 0..500 {
            thread::sleep(Duration::from_millis(20));
            self.process.ensure_running()?;
            if let Ok(mut client) = self.client() {
                let pid = client.stats()?.get("pid")?;
                ensure!(pid == u64::from(self.pid()), "another server took {}", self.address);
                return Ok(());
            }
        }
        bail!("{} did not start listening\n{}", self.program.name(), self.process.log()?)
    }

    /// Stops it cleanly, and waits for that.
    pub fn stop(mut self) -> Result<()> {
        kill(Pid::from_raw(self.pid().try_into()?), Signal::SIGTERM)?;
        self.process.finish(Duration::from_secs(300)).map(drop)
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub fn client(&self) -> Result<Client> {
        Client::connect(self.address)
    }
}
