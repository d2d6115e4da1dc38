//! Calls to the JSON APIs of the tools that the tests drive.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use serde_json::Value;

use super::DEADLINE;

/// For a tool that cannot choose its own port.
pub fn free_address() -> SocketAddr {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// `None` if nothing listens yet, or the reply is not JSON of a stated length.
pub fn call(address: SocketAddr, method: &str, path: &str, body: &str) -> Option<Value> {
    let mut stream = TcpStream::connect(address).ok()?;
    stream.set_read_timeout(Some(DEADLINE)).unwrap();
    let head = format!("{method} {path} HTTP/1.1\r\nHost: {address}\r\n");
    let request = format!("{head}Content-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(request.as_bytes()).ok()?;
    let mut reply = BufReader::new(stream);
    let head = reply.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let length = head.filter_map(|line| {
        line.to_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
    });
    let length = length.last()?;
    serde_json::from_reader(reply.take(length)).ok()
}
