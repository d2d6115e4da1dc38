//! A folder of certificates made with the `openssl` command, and servers that run in it.

use std::fs::{self, File};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::clients::PYTHON;
use crate::support::server::{Process, command, output_of};
use crate::support::{Server, eventually};

/// The flags that make a new key.
pub const NEW_KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";

pub struct Folder(TempDir);

impl Folder {
    /// It starts with the self-signed `root.crt` and its `root.key`.
    pub fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.self_signed("root", "");
        folder
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn shell(&self, script: &str) -> String {
        output_of(Command::new("sh").args(["-ec", script]).current_dir(&self.0))
    }

    pub fn self_signed(&self, name: &str, flags: &str) {
        let files = format!("-keyout {name}.key -out {name}.crt");
        self.shell(&format!(
            "openssl req -x509 {NEW_KEY} -subj /CN={name} -days 99 {files} {flags}"
        ));
    }

    /// As [`Self::self_signed`], with exactly these extensions.
    pub fn sign_itself(&self, name: &str, days: i32, extensions: &str) {
        fs::write(self.path("extensions"), extensions).unwrap();
        self.shell(&format!(
            "openssl req {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.csr
             openssl x509 -req -in {name}.csr -signkey {name}.key -days {days} \
                 -extfile extensions -out {name}.crt"
        ));
    }

    /// Makes `NAME.crt` and `NAME.key` for the host 127.0.0.1. With no `extensions` it is version 1.
    pub fn issue(&self, name: &str, authority: &str, days: i32, extensions: &str) {
        // Before 3.2, OpenSSL makes version 1 whenever it can. Since then only `req` does, if asked.
        let sign =
            format!("-in {name}.csr -CA {authority}.crt -CAkey {authority}.key -out {name}.crt");
        let can_ask = self.shell("openssl req -help 2>&1").contains("-x509v1");
        fs::write(self.path("extensions"), extensions).unwrap();
        let sign = match extensions {
            "" if can_ask => format!("req -x509v1 -config /dev/null {sign}"),
            "" => format!("x509 -req {sign}"),
            _ => format!("x509 -req {sign} -extfile extensions"),
        };
        self.shell(&format!(
            "openssl req {NEW_KEY} -subj /CN=127.0.0.1 -keyout {name}.key -out {name}.csr
             openssl {sign} -days {days} -set_serial 2"
        ));
    }

    /// The program, run in this folder.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = command();
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        command
    }

    /// What the program says as it fails.
    pub fn refusal(&self, arguments: &str) -> String {
        let said = self.path("said");
        let mut process =
            Process::spawn(self.command(arguments).stderr(File::create(&said).unwrap()));
        assert!(!process.wait().success(), "{arguments}");
        without_dumps(fs::read_to_string(said).unwrap())
    }

    pub fn server(&self, flags: &str) -> Server {
        self.server_with(&[], flags)
    }

    pub fn server_with(&self, variables: &[(&str, &str)], flags: &str) -> Server {
        let flags: Vec<_> =
            ["-t1", "-l", "127.0.0.1:0"].into_iter().chain(flags.split_whitespace()).collect();
        Server::from_command(
            self.command("").env_remove("SSL_CERT_DIR").envs(variables.iter().copied()),
            &flags,
        )
    }

    /// Whether OpenSSL, showing `NAME.crt` if there is a name, is served over TLS 1.2 and over 1.3.
    pub fn is_served(&self, server: &Server, name: &str) -> [bool; 2] {
        let script = "import socket, ssl, sys
port, name, version = sys.argv[1:]
context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
context.maximum_version = ssl.TLSVersion[version]
if name: context.load_cert_chain(name + '.crt', name + '.key')
try:
    link = context.wrap_socket(socket.create_connection(('127.0.0.1', port), 60))
    link.sendall(b'mn\\r\\n')
    print(link.recv(9))
except OSError as error: print(error)";
        let port = server.listener("tcp").port().to_string();
        ["TLSv1_2", "TLSv1_3"].map(|version| {
            let mut python = Command::new(PYTHON);
            python.args(["-c", script, &port, name, version]).current_dir(&self.0);
            output_of(&mut python).starts_with("b'MN")
        })
    }
}

/// Fails on the likes of `Other(OtherError(..))` or `UnknownIssuer`.
#[track_caller]
fn without_dumps(text: String) -> String {
    for dump in ["Error(", "Error {", "Name(", "Unknown", "Unsupported", "Invalid"] {
        assert!(!text.contains(dump), "{text}");
    }
    text
}

#[track_caller]
pub fn expect_log(server: &Server, text: &str) {
    server.logged(text);
    without_dumps(server.log());
}

/// Sends SIGHUP, and waits until the log says `text` once more.
#[track_caller]
pub fn reload(server: &Server, text: &str) {
    let before = server.log().matches(text).count();
    server.process.signal(Signal::SIGHUP);
    eventually(text, || without_dumps(server.log()).matches(text).count() > before);
}
