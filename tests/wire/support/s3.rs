//! A real S3 server (moto) on loopback, which ends with the test.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use tempfile::NamedTempFile;

use super::server::Process;
use super::{DEADLINE, eventually, show};

const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/venv/bin/python");

/// A server with one bucket, `bucket`. It wants requests to be signed, with any key.
pub struct S3 {
    pub process: Process,
    address: String,
    log: NamedTempFile,
}

impl S3 {
    /// Starts `count` servers side by side, and waits for all of them.
    pub fn start(count: usize) -> Vec<Self> {
        let mut servers: Vec<_> = (0..count).map(|_| Self::spawn()).collect();
        for server in &mut servers {
            eventually("moto listens", || {
                let log = server.log();
                assert!(!log.contains("No module named"), "{log}; scripts/test installs moto");
                let after = log.split_once("Running on http://").map(|(_, after)| after);
                let address = after.and_then(|after| after.split_once('\n'));
                address.map(|(address, _)| server.address = address.to_owned()).is_some()
            });
            server.request("PUT", "", b"");
        }
        servers
    }

    fn spawn() -> Self {
        let (log, mut command) = (NamedTempFile::new().unwrap(), Command::new(PYTHON));
        command.args(["-m", "moto.server", "-H", "127.0.0.1", "-p", "0"]);
        command.env_clear().env("AWS_EC2_METADATA_DISABLED", "true").stderr(log.reopen().unwrap());
        Self { process: Process::spawn(&mut command), address: String::new(), log }
    }

    /// The body of an `[origins.NAME]` table.
    pub fn settings(&self) -> String {
        format!(
            "url = 's3://bucket/pre/fix'\nendpoint = 'http://{}'\nallow_http = true\n\
             timeout_ms = 60000\naccess_key_id = 'id'\nsecret_access_key = 'secret'",
            self.address
        )
    }

    /// It has a line for each request.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Sends a request that must succeed, for a path that starts after the bucket's name.
    pub fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        let head = format!(
            "{method} /bucket{path} HTTP/1.0\r\nHost: {}\r\nContent-Length: {}\r\nAuthorization: \
             AWS4-HMAC-SHA256 Credential=id/20250101/us-east-1/s3/aws4_request\r\n\r\n",
            self.address,
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply).unwrap();
        assert_eq!(&reply[9..12], b"200", "{}", show(&reply));
        reply.split_off(reply.windows(4).position(|it| it == b"\r\n\r\n").unwrap() + 4)
    }
}
