//! The table of settings, in which each is declared once. Its rows are in the sections' files.
//!
//! A row gives the file key (`conn_limit`), and from it the flag (`--conn-limit`) and the variable
//! (`TIDECACHE_CONN_LIMIT`). A new row also needs an entry in `config.toml` and in
//! `docs/configuration.md`; tests check both.

use super::draft::Draft;
use super::{
    cache, cluster, coded, commands, connections, cooperative, copies, etcd, http, listeners,
    process, security,
};

pub(super) const VARIABLE_PREFIX: &str = "TIDECACHE_";

/// One row of the table.
pub(crate) struct Setting {
    pub key: &'static str,
    pub short: Option<char>,
    pub form: Form,
    pub help: &'static str,
    pub(super) apply: Apply,
}

/// Parses a setting's text and records it, or says what is wrong with it.
pub(super) type Apply = fn(&mut Draft, &str) -> Result<(), String>;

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

/// A [`Setting`] in the making, which [`Row::apply`] completes.
pub(super) struct Row(Setting);

pub(super) const fn row(key: &'static str, short: Option<char>, form: Form) -> Row {
    Row(Setting { key, short, form, help: "", apply: |_, _| Ok(()) })
}

impl Row {
    pub const fn help(self, help: &'static str) -> Self {
        Self(Setting { help, ..self.0 })
    }

    pub const fn apply(self, apply: Apply) -> Setting {
        Setting { apply, ..self.0 }
    }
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
    let sections = [
        listeners::ROWS,
        cache::ROWS,
        connections::ROWS,
        commands::ROWS,
        process::ROWS,
        security::ROWS,
        http::ROWS,
        cluster::ROWS,
        etcd::ROWS,
        coded::ROWS,
        copies::ROWS,
        cooperative::ROWS,
    ];
    sections.into_iter().flatten()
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
        for Setting { key, short, help, .. } in all() {
            assert!(!help.is_empty(), "{key}");
            let flag = short.map_or(String::new(), |short| format!("`-{short}` "));
            assert!(manual.contains(&format!("| `{key}` | {flag}|")), "{key}");
        }
    }
}
