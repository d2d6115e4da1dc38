//! Both ends of a link as the release has them, written apart from the product's own.

use std::collections::HashSet;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use hmac::{Hmac, Mac};
use parking_lot::Mutex;
use sha2::Sha256;

use super::script::{Exchange, show};
use crate::support::{DEADLINE, eventually};

pub const SECRET: &str = "the-secret-of-the-test-cluster";
/// The magic, version 1 and a nonce.
const GREETING: &[u8; 32] = b"tidepeer\x01\0twenty-two-bytes-nonce";

/// What a link starts with.
#[derive(Clone, Copy)]
pub enum Port {
    Peers,
    Clients,
}

pub struct Link(TcpStream);

fn proof(side: &str, greetings: [&[u8]; 2]) -> Vec<u8> {
    let mac = Hmac::<Sha256>::new_from_slice(SECRET.as_bytes()).unwrap();
    mac.chain_update(side).chain_update(greetings.concat()).finalize().into_bytes().to_vec()
}

impl Link {
    pub fn call(address: SocketAddr, port: Port) -> io::Result<Self> {
        let mut link = Self(TcpStream::connect(address)?);
        link.0.set_read_timeout(Some(DEADLINE))?;
        if let Port::Clients = port {
            link.0.write_all(b"tidecache_link 1\r\n")?;
            link.expect(b"LINK 1\r\n")?;
        } else {
            link.0.write_all(GREETING)?;
            let theirs = link.greeting()?;
            link.0.write_all(&proof("caller", [GREETING, &theirs]))?;
            link.expect(&proof("callee", [GREETING, &theirs]))?;
        }
        Ok(link)
    }

    fn accept(&mut self, port: Port) -> io::Result<()> {
        if let Port::Clients = port {
            self.expect(b"tidecache_link 1\r\n")?;
            return self.0.write_all(b"LINK 1\r\n");
        }
        let theirs = self.greeting()?;
        self.0.write_all(GREETING)?;
        self.expect(&proof("caller", [&theirs, GREETING]))?;
        self.0.write_all(&proof("callee", [&theirs, GREETING]))
    }

    /// The release reads the magic, and takes any version and nonce.
    fn greeting(&mut self) -> io::Result<Vec<u8>> {
        self.expect(&GREETING[..8])?;
        Ok([&GREETING[..8], &self.take(24)?].concat())
    }

    fn take(&mut self, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).map(|()| bytes)
    }

    fn expect(&mut self, expected: &[u8]) -> io::Result<()> {
        let given = self.take(expected.len())?;
        let wrong = || format!("{} in place of {}", given.escape_ascii(), expected.escape_ascii());
        if given == expected { Ok(()) } else { Err(io::Error::other(wrong())) }
    }

    fn send(&mut self, body: &[u8]) -> io::Result<()> {
        self.0.write_all(&[&(body.len() as u32).to_le_bytes()[..], body].concat())
    }

    fn receive(&mut self) -> io::Result<Vec<u8>> {
        let length = u32::from_le_bytes(self.take(4)?.try_into().unwrap());
        self.take(length as usize)
    }

    fn ask(&mut self, request: &[u8]) -> Vec<u8> {
        let reply = self.send(request).and_then(|()| self.receive());
        reply.unwrap_or_else(|error| panic!("no reply to{}: {error}", show(request)))
    }

    /// Repeats each paragraph until all its replies are right, since a node refuses some requests
    /// for a moment, and a lease may run out between two.
    pub fn hold(&mut self, conversation: &[Exchange]) {
        let mut shown = HashSet::new();
        for paragraph in conversation.chunk_by(|a, b| a.paragraph == b.paragraph) {
            eventually("the replies are those of the release", || {
                paragraph.iter().all(|Exchange { request, reply, .. }| {
                    let given = self.ask(&request.bytes());
                    let is_right = reply.matches(&given);
                    if !is_right && shown.insert(&request.0) {
                        eprintln!(">{}\n<{}\nin place of\n<{}", request.0, show(&given), reply.0);
                    }
                    is_right
                })
            });
        }
    }
}

/// Stands in for a released server, until the test program ends.
pub struct Released {
    pub address: SocketAddr,
    /// The requests that a released server would hang up on, or that it has no stored answer for.
    pub unknown: Arc<Mutex<Vec<String>>>,
}

impl Released {
    /// `answers` is given this server's address and each request. The first that matches is sent.
    pub fn start(
        port: Port,
        answers: impl Fn(SocketAddr, &[u8]) -> Vec<Exchange> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, unknown) = (listener.local_addr().unwrap(), Arc::<Mutex<Vec<_>>>::default());
        let noted = Arc::clone(&unknown);
        let serve = move |mut link: Link| -> io::Result<()> {
            link.accept(port)?;
            loop {
                let request = link.receive()?;
                let answers = answers(address, &request);
                let Some(answer) = answers.iter().find(|it| it.request.matches(&request)) else {
                    eprintln!("a released server has no answer to{}", show(&request));
                    noted.lock().push(show(&request));
                    return Ok(());
                };
                link.send(&answer.reply.bytes())?;
            }
        };
        thread::spawn(move || {
            thread::scope(|scope| {
                for stream in listener.incoming().map_while(Result::ok) {
                    scope.spawn(|| serve(Link(stream)).inspect_err(|it| eprintln!("link: {it}")));
                }
            });
        });
        Self { address, unknown }
    }
}
