//! Every setting, declared once.
//!
//! A row gives the file key (`conn_limit`), and from it the flag (`--conn-limit`) and the variable
//! (`TIDECACHE_CONN_LIMIT`). A new row also needs an entry in `config.toml` and in
//! `docs/configuration.md`; tests check both.

use super::draft::Draft;

pub(crate) const VARIABLE_PREFIX: &str = "TIDECACHE_";

/// One row of the table.
pub(crate) struct Setting {
    pub key: &'static str,
    pub short: Option<char>,
    pub form: Form,
    pub help: &'static str,
    /// Parses the text and records it, or says what is wrong with it.
    pub(super) apply: fn(&mut Draft, &str) -> Result<(), String>,
}

/// How a setting is written. A string is the value's name in `--help`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// True or false. The flag takes no value and means true.
    Switch,
    /// A number. The flag takes no value and adds one each time.
    Count,
    /// One value. Of repeated flags the last wins.
    Value(&'static str),
    /// Values separated by commas. Repeated flags add up, and the file may use an array.
    List(&'static str),
}

impl Setting {
    pub fn long(&self) -> String {
        self.key.replace('_', "-")
    }

    /// Whether `text` is a value of this setting, whatever its limits.
    pub fn takes(&self, text: &str) -> bool {
        (self.apply)(&mut Draft::default(), text).is_ok()
    }

    pub fn variable(&self) -> String {
        format!("{VARIABLE_PREFIX}{}", self.key.to_ascii_uppercase())
    }
}

/// Every row, in the order of `--help`.
pub(crate) fn all() -> impl Iterator<Item = &'static Setting> {
    [
        super::listeners::ROWS,
        super::cache::ROWS,
        super::connections::ROWS,
        super::commands::ROWS,
        super::process::ROWS,
        super::security::ROWS,
        super::http::ROWS,
        super::cluster::ROWS,
        super::etcd::ROWS,
        super::coded::ROWS,
        super::copies::ROWS,
        super::cooperative::ROWS,
    ]
    .into_iter()
    .flatten()
}

pub(crate) fn find(key: &str) -> Option<&'static Setting> {
    all().find(|setting| setting.key == key)
}

pub(super) fn set<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

/// The one form of value that may have a fraction.
pub(super) const MILLISECONDS: Form = Form::Value("MS");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_lists_every_setting_with_its_flag() {
        let manual = include_str!("../../docs/configuration.md");
        for Setting { key, short, .. } in all() {
            let flag = short.map_or(String::new(), |short| format!("`-{short}` "));
            assert!(manual.contains(&format!("| `{key}` | {flag}|")), "{key}");
        }
    }
}
