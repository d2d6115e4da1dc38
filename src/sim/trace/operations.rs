//! The names that traces give to operations.

use super::show;
use crate::sim::Action;

/// What an operation does to the cache. `None` leaves its rows out.
pub(crate) type Meaning = Option<Action>;

/// Parses one `NAME=MEANING` of `--ops`.
pub(super) fn definition(text: &str) -> Result<(String, Meaning), String> {
    let (name, meaning) = text.rsplit_once('=').unwrap_or_default();
    let meaning = match meaning.trim() {
        "read" => Some(Action::Read),
        "write" => Some(Action::Write),
        "delete" => Some(Action::Delete),
        "skip" => None,
        _ => return Err("write NAME=read, NAME=write, NAME=delete or NAME=skip".to_owned()),
    };
    Ok((name.trim().to_owned(), meaning))
}

pub(super) fn meaning(text: &[u8], defined: &[(String, Meaning)]) -> Result<Meaning, String> {
    let given = defined.iter().rfind(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    let known = || word(text).or_else(|| scsi_code(text)).map(Some);
    given.map(|(_, meaning)| *meaning).or_else(known).ok_or_else(|| {
        if text.is_empty() {
            return "the operation is missing; remove the row, or give --op-column none".to_owned();
        }
        let shown = show(text);
        format!(
            "{shown} is not an operation like get, set or delete; say what it does with --ops \
             {}=read (or write, delete or skip), or give --op-column none",
            shown.trim_matches('`'),
        )
    })
}

/// An operation by its name. Unlike a code, it is evidence that a column holds operations.
pub(super) fn word(text: &[u8]) -> Option<Action> {
    let mut lower = [0; 9];
    let lower = lower.get_mut(..text.len())?;
    lower.copy_from_slice(text);
    lower.make_ascii_lowercase();
    match &*lower {
        b"get" | b"gets" | b"gat" | b"gats" | b"mg" | b"getq" | b"getk" | b"getkq"
        | b"get_lease" | b"read" | b"r" | b"head" => Some(Action::Read),
        b"set" | b"add" | b"replace" | b"cas" | b"append" | b"prepend" | b"incr" | b"decr"
        | b"ms" | b"ma" | b"setq" | b"set_lease" | b"write" | b"w" | b"update" | b"insert"
        | b"put" | b"post" | b"patch" => Some(Action::Write),
        b"delete" | b"del" | b"md" | b"deleteq" | b"remove" => Some(Action::Delete),
        _ => None,
    }
}

/// SCSI's READ and WRITE commands of 6, 10, 12 and 16 bytes.
fn scsi_code(text: &[u8]) -> Option<Action> {
    let digits = text.strip_prefix(b"0x").or(text.strip_prefix(b"0X")).unwrap_or(text);
    match u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()? {
        0x08 | 0x28 | 0xa8 | 0x88 => Some(Action::Read),
        0x0a | 0x2a | 0xaa | 0x8a => Some(Action::Write),
        _ => None,
    }
}
