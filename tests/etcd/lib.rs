//! A real etcd on loopback, which ends with the test.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::TempDir;

/// Turns a hang into a failure.
const START_LIMIT: Duration = Duration::from_secs(60);

/// An etcd cluster of one member.
pub struct Etcd {
    process: Option<Child>,
    directory: TempDir,
    /// Two for plain clients, one for TLS clients, and one for peers.
    addresses: [SocketAddr; 4],
    flags: Vec<String>,
}

impl Etcd {
    /// Starts an etcd and waits until it answers.
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    /// With `--cert-file` among the flags, it serves [`Self::tls_url`] too.
    pub fn with_flags(flags: &[&str]) -> Self {
        Self::at(Self::own_host(), flags)
    }

    /// On a loopback address of its own, no other test can take its ports while it is stopped.
    pub fn own_host() -> Ipv4Addr {
        Ipv4Addr::new(127, fastrand::u8(1..255), fastrand::u8(..), fastrand::u8(1..255))
    }

    pub fn at(host: Ipv4Addr, flags: &[&str]) -> Self {
        let free = [(); 4].map(|()| TcpListener::bind((host, 0)).unwrap());
        let mut etcd = Self {
            process: None,
            directory: tempfile::tempdir().unwrap(),
            addresses: free.map(|listener| listener.local_addr().unwrap()),
            flags: flags.iter().map(ToString::to_string).collect(),
        };
        etcd.restart();
        etcd
    }

    /// What `--etcd` takes.
    pub fn url(&self) -> String {
        format!("http://{}", self.addresses[0])
    }

    /// Another way to the same member.
    pub fn second_url(&self) -> String {
        format!("http://{}", self.addresses[1])
    }

    pub fn tls_url(&self) -> String {
        format!("https://{}", self.addresses[2])
    }

    /// Kills it. Its data stays.
    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            // Both calls are harmless if it has already exited.
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Starts it again on the same data and ports, and waits until it answers.
    pub fn restart(&mut self) {
        self.stop();
        let mut clients = vec![self.url(), self.second_url()];
        clients.extend(self.flags.iter().any(|it| it == "--cert-file").then(|| self.tls_url()));
        let (clients, peer) = (clients.join(","), format!("http://{}", self.addresses[3]));
        let log = self.directory.path().join("log");
        let mut command = Command::new("etcd");
        command
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)))
            // etcd 3.4 asks for this on ARM, and ignores it elsewhere.
            .env("ETCD_UNSUPPORTED_ARCH", "arm64")
            .arg("--data-dir")
            .arg(self.directory.path().join("data"))
            .args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients])
            .args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer])
            .args(["--initial-cluster", &format!("default={peer}")])
            .args(["--heartbeat-interval", "20", "--election-timeout", "200"])
            // A busy disk can hold an fsync for longer than a node waits for etcd.
            .arg("--unsafe-no-fsync")
            .args(&self.flags)
            .stderr(File::create(&log).unwrap());
        self.process = Some(command.spawn().expect("cannot run etcd; scripts/test installs it"));
        let start = Instant::now();
        // With logins on, a refusal shows as well as an answer that it is up.
        let is_up = |reply: Value| reply["header"].is_object() || reply["code"] == 3;
        while !self.try_call("kv/range", &json!({"key": "AA=="})).is_some_and(is_up) {
            let running = self.process.as_mut().unwrap().try_wait().unwrap().is_none();
            let log = fs::read_to_string(&log).unwrap_or_default();
            assert!(running && start.elapsed() < START_LIMIT, "etcd did not start:\n{log}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// A copy of its data, for which it is stopped for a moment.
    pub fn back_up(&mut self) -> TempDir {
        let backup = tempfile::tempdir().unwrap();
        self.stop();
        copy_folder(&self.directory.path().join("data"), &backup.path().join("data"));
        self.restart();
        backup
    }

    /// Stops it, and leaves it the data of a backup, or else none.
    pub fn lose_data(&mut self, backup: Option<&TempDir>) {
        self.stop();
        let data = self.directory.path().join("data");
        fs::remove_dir_all(&data).unwrap();
        backup.into_iter().for_each(|backup| copy_folder(&backup.path().join("data"), &data));
    }

    /// Freezes it with its connections open.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
    }

    pub fn resume(&self) {
        self.signal(Signal::SIGCONT);
    }

    fn signal(&self, signal: Signal) {
        let id = self.process.as_ref().expect("etcd is stopped").id();
        kill(Pid::from_raw(id as i32), signal).unwrap();
    }

    /// Calls a method of the JSON gateway, such as `kv/range`, which must succeed.
    #[track_caller]
    pub fn call(&self, method: &str, request: Value) -> Value {
        let reply = self.try_call(method, &request).expect("etcd does not answer");
        assert!(reply["header"].is_object(), "{method}: {reply}");
        reply
    }

    fn try_call(&self, method: &str, request: &Value) -> Option<Value> {
        let (body, mut reply) = (request.to_string(), String::new());
        let mut stream = TcpStream::connect(self.addresses[0]).ok()?;
        stream.set_read_timeout(Some(Duration::from_secs(10))).ok()?;
        let head = format!("POST /v3/{method} HTTP/1.0\r\nContent-Length: {}", body.len());
        stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
        stream.read_to_string(&mut reply).ok()?;
        serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()
    }
}

fn copy_folder(from: &std::path::Path, to: &std::path::Path) {
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

impl Drop for Etcd {
    fn drop(&mut self) {
        self.stop();
    }
}
