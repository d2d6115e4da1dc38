//! The program as a process: exit statuses, signals, the daemon, the pid file and the user.

use std::fs;
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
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
    let deadline = Instant::now() + Duration::from_secs(30);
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
    fn start(mut command: Command) -> Self {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap());
        let mut running = Self { child, log };
        running.expect_log("listening on");
        running
    }

    fn expect_log(&mut self, text: &str) {
        assert!((&mut self.log).lines().any(|line| line.unwrap().contains(text)), "no `{text}`");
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
    let mut command = Command::new("sh");
    let script = "ulimit -Sn 100 && exec \"$0\" -t1 -c 500 -l 127.0.0.1:0";
    command.args(["-c", script, env!("CARGO_BIN_EXE_tidecache")]);
    let server = Running::start(command);
    let limits = fs::read_to_string(format!("/proc/{}/limits", server.child.id())).unwrap();
    let row = limits.lines().find_map(|line| line.strip_prefix("Max open files")).unwrap();
    let soft: u64 = row.split_whitespace().next().unwrap().parse().unwrap();
    assert!(soft > 500, "{soft}");
}
