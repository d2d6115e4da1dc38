//! A server that makes only the system calls of a request, and so shows the most that a server on
//! epoll could gain. It suits the lean load alone: it takes each read for one whole request.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::Command;

use anyhow::Result;
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use slab::Slab;

use super::Bench;
use super::lean::{STORED, hit};
use super::process::{Process, retry};
use super::server::free_address;

/// The listener's token. A connection's is its place in the slab.
const LISTENER: u64 = u64::MAX;

pub struct NoWork {
    pub process: Process,
    pub address: SocketAddr,
}

impl NoWork {
    /// Starts a second copy of this program, on the server's core.
    pub fn start(bench: &Bench) -> Result<Self> {
        let (address, mut command) = (free_address()?, Command::new(std::env::current_exe()?));
        command.arg(format!("--no-work-port={}", address.port()));
        let mut process = Process::spawn(&mut command, Some(bench.cores.server))?;
        let listening = retry(|| Ok(TcpStream::connect(address)?));
        process.ensure_running()?;
        listening?;
        Ok(Self { process, address })
    }
}

/// Serves on loopback until the process is killed.
pub fn serve(port: u16) -> Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(&listener, EpollEvent::new(EpollFlags::EPOLLIN, LISTENER))?;
    let (hit, mut streams) = (hit(), Slab::new());
    let (mut events, mut request) = ([EpollEvent::empty(); 1024], [0; 1024]);
    loop {
        let ready = match epoll.wait(&mut events, EpollTimeout::NONE) {
            Err(Errno::EINTR) => continue,
            ready => ready?,
        };
        for event in &events[..ready] {
            if event.data() == LISTENER {
                let (stream, token) = (listener.accept()?.0, streams.vacant_key() as u64);
                stream.set_nodelay(true)?;
                epoll.add(&stream, EpollEvent::new(EpollFlags::EPOLLIN, token))?;
                streams.insert(stream);
                continue;
            }
            let place = event.data() as usize;
            let stream = &mut streams[place];
            let answered = matches!(stream.read(&mut request), Ok(1..))
                && stream.write_all(if request[0] == b'g' { &hit } else { STORED }).is_ok();
            if !answered {
                // Closing it takes it out of the epoll set too.
                streams.remove(place);
            }
        }
    }
}
