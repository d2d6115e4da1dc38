//! Subcommands, flags, `-o` options, variables and the keys of the config file.

use std::fs;
use std::process::Command;

use nix::unistd::{User, getuid};
use tempfile::TempDir;
use toml::{Table, Value};

use crate::support::certificates::Certificates;
use crate::support::server::{Process, command, output_of};
use crate::support::{Client, Server, eventually};
use crate::{ClosedPort, fixture};

/// Each flag is parsed and nothing is run, even if a flag takes the first `--help` for its value.
#[test]
fn every_subcommand_and_flag_is_known() {
    let (list, mut subcommand) = (fixture("flags.txt"), Vec::new());
    for line in list.lines() {
        if let Some(path) = line.strip_suffix(':') {
            subcommand = path.split(' ').skip(1).collect();
            let help = output_of(command().args(&subcommand).arg("--help"));
            assert!(help.contains(&format!("Usage: {path}")), "there is no `{path}`");
            continue;
        }
        for flag in line.split_whitespace() {
            let words = [flag, "--help", "--help"];
            let output = command().args(&subcommand).args(words).output().unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success(), "{subcommand:?} {flag}: {said}");
        }
    }
    for flag in ["-V", "--version", "-h"] {
        assert!(output_of(command().arg(flag)).contains("tidecache"), "{flag}");
    }
}

#[test]
fn every_tuning_option_of_memcached_is_accepted() {
    let options = fixture("tuning-options.txt").trim().replace('\n', ",");
    Server::start(&format!("-o {options}")).client().set("k", "v");
}

/// How a server is given its settings.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    LongFlags,
    /// A short flag or an `-o` option, for the settings that have one.
    ShortFlags,
    Variables,
    File,
    FileNamedByVariable,
}

fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(values) => values.iter().map(text).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

/// Tables can only be in the file.
fn configure(server: &mut Command, way: Way, settings: &Table, short: &Value, folder: &TempDir) {
    let mut in_file = Table::new();
    for (key, value) in settings {
        let flag = short.get(key).filter(|_| way == Way::ShortFlags).map(text);
        match (way, value, flag) {
            (Way::File | Way::FileNamedByVariable, ..) | (_, Value::Table(_), _) => {
                in_file.insert(key.clone(), value.clone());
            }
            (Way::Variables, ..) => {
                server.env(format!("TIDECACHE_{}", key.to_uppercase()), text(value));
            }
            (_, Value::Boolean(false), _) => {}
            (_, Value::Boolean(true), flag) => {
                server.arg(flag.unwrap_or(format!("--{}", key.replace('_', "-"))));
            }
            (.., flag) => {
                server.arg(flag.unwrap_or(format!("--{}=", key.replace('_', "-"))) + &text(value));
            }
        }
    }
    let file = folder.path().join("config.toml");
    fs::write(&file, in_file.to_string()).unwrap();
    match way {
        Way::FileNamedByVariable => server.env("TIDECACHE_CONFIG", file),
        _ => server.arg("--config").arg(file),
    };
}

#[test]
fn every_setting_starts_a_server_in_every_way() {
    let (folder, certificates, closed) =
        (TempDir::new().unwrap(), Certificates::new(), ClosedPort::new());
    let path = |name: &str| folder.path().join(name);
    fs::write(path("secret"), "a-secret-that-is-long-enough\n").unwrap();
    fs::write(path("logins"), "user:password\n").unwrap();
    let list = fixture("settings.toml")
        .replace("$FOLDER", folder.path().to_str().unwrap())
        .replace("$CERTIFICATES/", &certificates.path(""))
        .replace("$CLOSED", &closed.address().to_string())
        .replace("$USER", &User::from_uid(getuid()).unwrap().unwrap().name);
    let list: Table = list.parse().unwrap();
    for (name, settings) in list["servers"].as_table().unwrap() {
        use Way::*;
        for way in [LongFlags, ShortFlags, Variables, File, FileNamedByVariable] {
            let mut server = command();
            configure(&mut server, way, settings.as_table().unwrap(), &list["short"], &folder);
            let _ = fs::remove_file(path("socket"));
            // Were a key ignored, the server would fall back on port 11211.
            if !settings.as_table().unwrap().contains_key("listen") {
                server.args(["-l", "127.0.0.1:0"]);
            } else if way == Variables {
                server.args(["-p", "-1"]);
            }
            let _process = Process::spawn(server.stderr(fs::File::create(path("log")).unwrap()));
            eventually(&format!("`{name}` starts from {way:?}"), || {
                let log = fs::read_to_string(path("log")).unwrap();
                let is_refused = log.starts_with("error") || log.contains("is not a setting");
                assert!(!is_refused, "`{name}` from {way:?}: {log}");
                log.contains("listening on")
            });
            if let Some(expected) = list["stats_settings"].get(name) {
                Client::connect_unix(&path("socket")).stats("settings").expect(&text(expected));
            }
        }
    }
}
