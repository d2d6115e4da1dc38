//! The `[copies]` table: copies of other nodes' hot keys.

use super::Config;
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, within};
use super::value::{KIB, MIB, Size, size};

/// How copies of hot keys are kept from being out of date. Either way, no read sees an old value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyScheme {
    /// There are no copies.
    #[default]
    Off,
    /// Each read asks the owner, and the value travels only if it has changed.
    Poll,
    /// Reads send no message, and the owner recalls the copies before any change.
    Callback,
}

/// Copies of other nodes' hot keys. They have no effect outside a cluster.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CopiesConfig {
    /// With [`CopyScheme::Callback`], this node also lends its own keys to others.
    pub scheme: CopyScheme,
    /// Their part of the memory limit: 64 KiB to a quarter of it. `None` is a sixteenth.
    pub memory_bytes: Option<u64>,
}

pub(super) static ROWS: &[Setting] = &[
    row("copies_scheme", None, Form::Value("NAME"))
        .help("Keep copies of other nodes' hot keys: callback, poll or off (default: off)")
        .apply(|d, text| set(&mut d.config.copies.scheme, scheme(text)?)),
    row("copies_memory", None, Form::Value("MB"))
        .help("The part of the memory limit that copies may take (default: a sixteenth)")
        .apply(|d, text| set(&mut d.config.copies.memory_bytes, Some(size(text, MIB)?))),
];

fn scheme(text: &str) -> Result<CopyScheme, String> {
    match text.to_ascii_lowercase().as_str() {
        "off" => Ok(CopyScheme::Off),
        "poll" => Ok(CopyScheme::Poll),
        "callback" => Ok(CopyScheme::Callback),
        _ => Err(format!("there is no scheme `{text}`; choose callback, poll or off")),
    }
}

impl Config {
    pub(crate) fn bytes_for_copies(&self) -> u64 {
        self.copies.memory_bytes.unwrap_or(self.memory_bytes / 16)
    }

    pub(super) fn validate_copies(&self) -> Checked {
        let (bytes, most) = (Size(self.bytes_for_copies()), Size(self.memory_bytes / 4));
        within("copies_memory", "the memory for copies", bytes, Size(64 * KIB), most)
    }
}
