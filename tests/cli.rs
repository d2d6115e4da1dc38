//! The program as a process: exit statuses, signals, the daemon, the pid file and the user.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};

fn tidecache(directory: &Path, args: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tidecache"));
    command.env_clear().current_dir(directory).args(args.split_whitespace());
    command
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A server in the foreground, killed if the test fails.
struct Running {
    child: Child,
    log: BufReader<ChildStderr>,
}

impl Running {
    fn spawn(mut command: Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        Self { child, log }
    }

    fn start(command: Command) -> Self {
        let mut running = Self::spawn(command);
        running.expect_log("listening on");
        running
    }

    /// Reads on to the next line that holds `text`, and returns what follows that.
    fn expect_log(&mut self, text: &str) -> String {
        let after = |line: String| Some(line.split_once(text)?.1.to_owned());
        let found = (&mut self.log).lines().map(Result::unwrap).find_map(after);
        found.unwrap_or_else(|| panic!("no `{text}`"))
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().try_into().unwrap()), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn the_version_is_our_own() {
    let output = tidecache(Path::new("."), "-V").output().unwrap();
    assert!(output.status.success());
    assert_eq!(output.stdout, concat!("tidecache ", env!("CARGO_PKG_VERSION"), "\n").as_bytes());
}

#[test]
fn wrong_settings_exit_64_with_the_cause() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("bad.toml"), "\ntreads = 2\n").unwrap();
    for (args, cause) in [
        ("--memroy-limit=64", "--memory-limit"),
        ("--memory 1024", "--memory-limit"),
        ("admn status", "did you mean `admin`?"),
        ("-S", "this needs a file"),
        ("--config bad.toml", "bad.toml:2: there is no setting `treads`; did you mean `threads`?"),
        ("--config absent.toml", "absent.toml: cannot read"),
    ] {
        let output = tidecache(directory.path(), args).output().unwrap();
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(64), "{args}");
        assert!(stderr.contains(cause), "{args}: {stderr}");
    }
}

#[test]
fn it_outlives_sighup_and_stops_cleanly_on_the_others() {
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGUSR1] {
        let directory = tempfile::tempdir().unwrap();
        let mut server = Running::start(tidecache(directory.path(), "-t1 -s socket -P pid"));
        server.signal(Signal::SIGHUP);
        server.expect_log("SIGHUP reloads only certificates");
        let pid = fs::read_to_string(directory.path().join("pid")).unwrap();
        assert_eq!(pid, format!("{}\n", server.child.id()));
        server.signal(signal);
        assert_eq!(server.child.wait().unwrap().code(), Some(0), "{signal}");
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 0, "{signal}");
    }
}

#[test]
fn a_daemon_is_listening_when_its_starter_returns() {
    let directory = tempfile::tempdir().unwrap();
    // `output` returns only once the daemon has let go of both pipes.
    let output = tidecache(directory.path(), "-t1 -d -s socket -P pid").output().unwrap();
    let connection = UnixStream::connect(directory.path().join("socket"));
    let pid = fs::read_to_string(directory.path().join("pid")).unwrap();
    kill(Pid::from_raw(pid.trim().parse().unwrap()), Signal::SIGTERM).unwrap();
    assert!(output.status.success());
    connection.unwrap();
    wait_until("its files are gone", || fs::read_dir(&directory).unwrap().count() == 0);
}

#[test]
fn a_daemon_that_cannot_bind_tells_its_starter() {
    let directory = tempfile::tempdir().unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let args = format!("-d -P pid -l {}", taken.local_addr().unwrap());
    let output = tidecache(directory.path(), &args).output().unwrap();
    assert_eq!(output.status.code(), Some(71));
    assert!(String::from_utf8(output.stderr).unwrap().contains("in use"));
    assert!(!directory.path().join("pid").exists());
}

#[test]
fn the_socket_belongs_to_the_user_that_root_becomes() {
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o777)).unwrap();
    let _server = Running::start(tidecache(directory.path(), "-t1 -u nobody -s socket"));
    let owner = match Uid::effective() {
        me if me.is_root() => User::from_name("nobody").unwrap().unwrap().uid,
        me => me,
    };
    assert_eq!(fs::metadata(directory.path().join("socket")).unwrap().uid(), owner.as_raw());
}

#[cfg(target_os = "linux")]
#[test]
fn the_open_file_limit_rises_to_cover_the_connections() {
    let server = Running::start(under_limit("-Sn 100", "-t1 -c 500 -l 127.0.0.1:0"));
    assert!(open_file_limits(&server)[0] > 500);
    let node =
        Running::start(under_limit("-Sn 100", "-t1 -l 127.0.0.1:0 --cluster-listen 127.0.0.1:0"));
    let [soft, hard] = open_file_limits(&node);
    assert_eq!(soft, hard.min(1 << 20));
}

/// The soft limit and the hard one.
#[cfg(target_os = "linux")]
fn open_file_limits(server: &Running) -> [u64; 2] {
    let limits = fs::read_to_string(format!("/proc/{}/limits", server.child.id())).unwrap();
    let row = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    [0, 1].map(|column| row.split_whitespace().nth(column).unwrap().parse().unwrap())
}

/// The server under a `ulimit`, and without root's power to raise a hard limit.
fn under_limit(limit: &str, args: &str) -> Command {
    let mut command = Command::new(if Uid::effective().is_root() { "setpriv" } else { "env" });
    command.args(Uid::effective().is_root().then_some("--bounding-set=-sys_resource"));
    let script = format!("ulimit {limit} && exec \"$0\" {args}");
    command.args(["sh", "-c", &script, env!("CARGO_BIN_EXE_tidecache")]);
    command
}

/// Connects, sends a request, and returns the connection with the reply's first line.
fn ask(address: &str, request: &str) -> (TcpStream, String) {
    let (mut stream, mut line) = (TcpStream::connect(address).unwrap(), String::new());
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // A client that is turned away may be reset, which leaves the line empty.
    let _ = stream
        .write_all(request.as_bytes())
        .and_then(|()| BufReader::new(&stream).read_line(&mut line));
    (stream, line)
}

#[test]
fn under_a_low_hard_limit_clients_leave_descriptors_for_links_and_http() {
    let flags = "-t1 -l 127.0.0.1:0 --http-listen 127.0.0.1:0 --cluster-listen 127.0.0.1:0";
    let mut node = Running::spawn(under_limit("-n 300", flags));
    assert!(node.expect_log("the limit is 300, so only ").starts_with("75 clients"));
    let [tcp, http, peers] =
        ["tcp", "http", "cluster"].map(|it| node.expect_log(&format!("listening on {it}:")));
    let clients: Vec<_> = (0..320).map(|_| ask(&tcp, "mn\r\n")).collect();
    assert_eq!(clients.iter().filter(|(_, reply)| reply == "MN\r\n").count(), 75);
    assert!(ask(&http, "GET /healthz HTTP/1.0\r\n\r\n").1.contains("200 OK"));
    let mut second = Running::start(tidecache(Path::new("."), &format!("{flags} --join {peers}")));
    second.expect_log("joined");
}

#[test]
fn a_save_past_the_file_size_limit_is_an_error_in_the_log() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = under_limit("-f 16", "-t1 -l 127.0.0.1:0 -e snapshot");
    command.current_dir(&directory);
    let mut server = Running::spawn(command);
    let value: String = std::iter::repeat_with(fastrand::alphanumeric).take(100_000).collect();
    let address = server.expect_log("listening on tcp:");
    assert_eq!(ask(&address, &format!("set k 0 0 100000\r\n{value}\r\n")).1, "STORED\r\n");
    server.signal(Signal::SIGTERM);
    server.expect_log("File too large");
    assert!(server.child.wait().unwrap().code().is_some());
}

#[test]
fn a_command_line_with_leftovers_starts_and_names_its_ports() {
    let directory = tempfile::tempdir().unwrap();
    let line = "memcached -t1 -m 819.2 -l 127.0.0.1 --po -1 -U -1 >> cache.log 2>&1";
    let mut command = tidecache(directory.path(), line);
    command.env("MEMCACHED_PORT_FILENAME", "ports");
    let mut server = Running::spawn(command);
    server.expect_log("`cache.log` is ignored");
    let [tcp, udp] =
        ["tcp", "udp"].map(|it| server.expect_log(&format!("listening on {it}:127.0.0.1:")));
    server.expect_log("megabytes=819");
    wait_until("the ports are named", || directory.path().join("ports").exists());
    let ports = fs::read_to_string(directory.path().join("ports")).unwrap();
    assert_eq!(ports, format!("TCP INET: {tcp}\nUDP INET: {udp}\n"));
}

#[test]
fn a_dry_run_refuses_what_the_deletion_would() {
    for (flags, prefix, cause) in [("", "", "the prefix is empty"), ("-F", "a", "by -F")] {
        let flags = format!("-t1 -l 127.0.0.1:0 --http-listen 127.0.0.1:0 {flags}");
        let mut server = Running::start(tidecache(Path::new("."), &flags));
        let url = server.expect_log("listening on http:");
        for dry_run in ["--dry-run", ""] {
            let mut admin =
                tidecache(Path::new("."), &format!("admin --url {url} delete-prefix {dry_run}"));
            let output = admin.arg(prefix).output().unwrap();
            let said = String::from_utf8(output.stderr).unwrap();
            assert!(!output.status.success() && said.contains(cause), "{flags} {dry_run}: {said}");
        }
    }
}
