//! Ways for tests to build and check a [`Config`].

use super::draft::{Assignment, build};
use super::process::Process;
use super::{Config, file, settings};

/// Builds from `key=value` words. Nothing here opens a socket.
pub(super) fn load(line: &str) -> Result<Config, String> {
    let given = line.split(' ').map(|word| {
        let (key, text) = word.split_once('=').unwrap();
        Assignment { setting: settings::find(key).unwrap(), text: text.into(), origin: key.into() }
    });
    build(&given.collect::<Vec<_>>()).map(|(config, _)| config).map_err(|error| error.to_string())
}

pub(super) fn node(line: &str) -> Result<Config, String> {
    load(&format!("cluster_listen=127.0.0.1:0 {line}"))
}

/// The setting blamed when the defaults are changed by `edit`.
pub(super) fn fault(edit: impl FnOnce(&mut Config)) -> Option<&'static str> {
    let mut config = Config::default();
    edit(&mut config);
    let key = config.validate().err()?.key().unwrap();
    Some(settings::find(key).expect("errors blame real settings").key)
}

pub(super) fn load_file(bytes: impl AsRef<[u8]>) -> Result<(Config, Process), String> {
    let bytes = file::read_bounded(bytes.as_ref()).map_err(|error| error.to_string())?;
    file::parse("c.toml", &bytes).and_then(|given| build(&given)).map_err(|error| error.to_string())
}

/// Each line of a [`node`]'s settings must be refused for its last one, with these words.
pub(super) fn assert_last_is_blamed(cases: &[(&str, &str)]) {
    for (line, fix) in cases {
        let (error, key) = (node(line).unwrap_err(), line.rsplit([' ', '=']).nth(1).unwrap());
        assert!(error.starts_with(&format!("{key}: ")) && error.contains(fix), "{line}: {error}");
    }
}
