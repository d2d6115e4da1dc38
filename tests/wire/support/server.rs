//! Server processes that end with the test.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Client, DEADLINE, eventually};

/// A child process that is killed when dropped.
pub struct Process(Child);

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        match command.stdin(Stdio::null()).spawn() {
            Ok(child) => Self(child),
            Err(error) => {
                panic!("cannot run {command:?}: {error}; scripts/test installs the tools")
            }
        }
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id() as i32), signal).unwrap();
        // Threads run on for a moment.
        let is_stopped = |task: std::io::Result<std::fs::DirEntry>| {
            let status = std::fs::read_to_string(task.unwrap().path().join("status"));
            status.is_ok_and(|status| status.contains("State:\tT"))
        };
        eventually("the process stops", || {
            signal != Signal::SIGSTOP
                || std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().all(is_stopped)
        });
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }

    /// The first number in a field of `/proc/PID/status`.
    pub fn status(&self, field: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        line.unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    fn end(&mut self) {
        // Both calls are harmless if the process has already exited.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.end();
    }
}

/// Runs a tool that must succeed, and returns its standard output.
#[track_caller]
pub fn output_of(command: &mut Command) -> String {
    let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    command.stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
    let status = Process::spawn(command).wait();
    let [stdout, stderr] = [stdout, stderr].map(|file| std::fs::read_to_string(file).unwrap());
    assert!(status.success(), "{command:?}: {status}\n{stdout}{stderr}");
    stdout
}

/// The server under test, with no settings inherited from the environment.
pub fn command() -> Command {
    let program = std::env::var_os("TEST_SERVER_BIN");
    let mut command = Command::new(program.unwrap_or(env!("CARGO_BIN_EXE_tidecache").into()));
    let is_setting = |name: &str| name.starts_with("TIDECACHE_") || name.starts_with("AWS_");
    for (name, _) in std::env::vars().filter(|(name, _)| is_setting(name)) {
        command.env_remove(name);
    }
    command
}

/// A memcached on a free loopback port.
pub struct Memcached {
    _process: Process,
    pub address: SocketAddr,
}

impl Memcached {
    pub fn start(flags: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let ports = directory.path().join("ports");
        let mut command =
            Command::new(std::env::var_os("TEST_ORACLE_BIN").unwrap_or("memcached".into()));
        // With port -1 memcached takes a free port, and names it in this file.
        command.args(format!("-u root -t 1 -l 127.0.0.1 -p -1 {flags}").split_whitespace());
        let _process = Process::spawn(command.env("MEMCACHED_PORT_FILENAME", &ports));
        eventually("memcached names its port", || ports.exists());
        let ports = std::fs::read_to_string(ports).unwrap();
        let port = ports.lines().find_map(|line| line.strip_prefix("TCP INET: ")).unwrap();
        Self { _process, address: format!("127.0.0.1:{port}").parse().unwrap() }
    }
}

/// A running server. Its log becomes the test's output, and a panic in it fails the test.
pub struct Server {
    pub process: Process,
    listeners: Vec<String>,
    log: Arc<Mutex<String>>,
    logged_a_panic: Option<JoinHandle<bool>>,
}

impl Server {
    /// Starts a server on a free loopback port, with these flags as well.
    pub fn start(flags: &str) -> Self {
        let flags = format!("-l 127.0.0.1:0 -t 2 {flags}");
        Self::with_only(&flags.split_whitespace().collect::<Vec<_>>())
    }

    /// Starts a server with exactly these flags, and waits for every listener that they name.
    pub fn with_only(flags: &[&str]) -> Self {
        Self::from_command(&mut command(), flags)
    }

    /// The same, for a [`command`] that has been given an environment or a folder.
    pub fn from_command(command: &mut Command, flags: &[&str]) -> Self {
        let mut process = Process::spawn(command.args(flags).stderr(Stdio::piped()));
        let stderr = BufReader::new(process.0.stderr.take().unwrap());
        let log = Arc::<Mutex<String>>::default();
        let kept = Arc::clone(&log);
        let (announce, announced) = mpsc::channel();
        let logged_a_panic = thread::spawn(move || {
            let mut panicked = false;
            for line in stderr.split(b'\n').map_while(Result::ok) {
                let line = String::from_utf8_lossy(&line);
                eprintln!("server: {line}");
                kept.lock().unwrap().extend([&line, "\n"]);
                panicked |= line.contains("panicked at");
                if let Some((_, listener)) = line.split_once("listening on ") {
                    let _ = announce.send(listener.split(' ').next().unwrap().to_owned());
                }
            }
            panicked
        });
        let listeners = flags
            .iter()
            .filter(|flag| ["-l", "-s", "-U", "--http-listen", "--cluster-listen"].contains(flag))
            .map(|_| announced.recv_timeout(DEADLINE).expect("the server did not start listening"))
            .collect();
        Self { process, listeners, log, logged_a_panic: Some(logged_a_panic) }
    }

    /// All that it has logged so far.
    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits until it has logged `text`, and says how often it has.
    #[track_caller]
    pub fn logged(&self, text: &str) -> usize {
        eventually(&format!("the log says \"{text}\""), || self.log().contains(text));
        self.log().matches(text).count()
    }

    /// The address of the first listener of a kind, `tcp`, `http` or `cluster`.
    pub fn listener(&self, kind: &str) -> SocketAddr {
        let mut listeners = self.listeners.iter();
        let address = listeners.find_map(|name| name.strip_prefix(kind)?.strip_prefix(':'));
        address.expect("no such listener").parse().unwrap()
    }

    pub fn address(&self) -> SocketAddr {
        self.listener("tcp")
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.process.end();
        let panicked = self.logged_a_panic.take().is_some_and(|log| log.join().unwrap_or(true));
        assert!(!panicked || thread::panicking(), "the server logged a panic");
    }
}
