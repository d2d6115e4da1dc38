//! The rows for the `samplex` policy and read-through, and those of an `[origins.NAME]` table.

use std::path::Path;
use std::time::Duration;

use super::draft::Draft;
use super::settings::{Form, Setting, set};
use super::value::{self, MIB, milliseconds, number, optional, size, switch};
use super::{Origin, SolverName, secret};

pub(super) static ROWS: &[Setting] = &[
    Setting {
        key: "solver",
        short: None,
        form: Form::Value("NAME"),
        help: "How the samplex policy shares room: exact, market or samplex (default: exact)",
        apply: |d, text| set(&mut d.config.coded.solver, solver(text)?),
    },
    Setting {
        key: "samples",
        short: None,
        form: Form::Value("N"),
        help: "Cache partitions that the samplex solver tries for each decision (default: 5)",
        apply: |d, text| set(&mut d.config.coded.samples, number(text)?),
    },
    Setting {
        key: "popularity_half_life",
        short: None,
        form: Form::Value("N"),
        help: "The fewest requests in which a coded item's popularity halves (default: 32768)",
        apply: |d, text| set(&mut d.config.coded.popularity_half_life, number(text)?),
    },
    Setting {
        key: "ordinary_latency_ms",
        short: None,
        form: MILLISECONDS,
        help: "What a miss of a key that is not a chunk costs, under samplex (default: 20)",
        apply: |d, text| set(&mut d.config.coded.ordinary_latency_ms, milliseconds(text)?),
    },
    Setting {
        key: "read_through_prefix",
        short: None,
        form: Form::Value("PREFIX"),
        help: "Read keys that start with this from the config file's origins",
        apply: |d, text| {
            set(&mut d.config.coded.read_through_prefix, optional(text).map(Into::into))
        },
    },
    Setting {
        key: "manifest_lifetime",
        short: None,
        form: Form::Value("SECONDS"),
        help: "How long a replaced object may still be read from the cache (default: 60)",
        apply: |d, text| {
            set(&mut d.config.coded.manifest_lifetime, value::timeout(text)?.unwrap_or_default())
        },
    },
    Setting {
        key: "max_object_size",
        short: None,
        form: Form::Value("SIZE"),
        help: "Largest coded object, from 1k to 1g (default: 64m)",
        apply: |d, text| set(&mut d.config.coded.max_object_bytes, size(text, 1)?),
    },
    Setting {
        key: "read_through_memory",
        short: None,
        form: Form::Value("MB"),
        help: "The total size of the objects being read through at once (default: 256)",
        apply: |d, text| set(&mut d.config.coded.read_through_bytes, size(text, MIB)?),
    },
];

/// The one form of value that may have a fraction.
pub(super) const MILLISECONDS: Form = Form::Value("MS");
const TEXT: Form = Form::Value("TEXT");

/// A table's rows come between these two, which are given its name.
pub(super) static OPEN_ORIGIN: Setting = row("origins", TEXT, |d, name| {
    d.config.coded.origins.push(Origin::new(name));
    Ok(())
});
pub(super) static CLOSE_ORIGIN: Setting = row("origins", TEXT, |d, _| open(d).validate());

pub(super) static ORIGIN_ROWS: &[Setting] = &[
    row("latency_ms", MILLISECONDS, |d, text| {
        set(&mut open(d).latency_ms, Some(milliseconds(text)?))
    }),
    row("url", TEXT, |d, text| {
        super::Place::parse(text)?;
        set(&mut open(d).url, Some(text.into()))
    }),
    row("timeout_ms", TEXT, |d, text| {
        set(&mut open(d).timeout, Duration::from_millis(number(text)?))
    }),
    row("endpoint", TEXT, |d, text| set(&mut open(d).endpoint, optional(text).map(Into::into))),
    row("region", TEXT, |d, text| set(&mut open(d).region, optional(text).map(Into::into))),
    row("allow_http", Form::Switch, |d, text| set(&mut open(d).allow_http, switch(text)?)),
    row("access_key_id", TEXT, |d, text| set(&mut open(d).access_key_id, Some(text.into()))),
    row("secret_access_key", TEXT, |d, text| set_secret(d, text.to_owned().into())),
    row("secret_access_key_file", TEXT, |d, text| {
        let secret = secret::read_line("origins", Path::new(text));
        set_secret(d, secret.map_err(|error| error.to_string())?)
    }),
];

const fn row(
    key: &'static str,
    form: Form,
    apply: fn(&mut Draft, &str) -> Result<(), String>,
) -> Setting {
    Setting { key, short: None, form, help: "", apply }
}

fn open(draft: &mut Draft) -> &mut Origin {
    draft.config.coded.origins.last_mut().expect("a table's rows follow its name")
}

fn set_secret(draft: &mut Draft, secret: super::Secret) -> Result<(), String> {
    match open(draft).secret_access_key.replace(secret) {
        Some(_) => Err("the secret is given both as text and as a file; give only one".to_owned()),
        None => Ok(()),
    }
}

fn solver(text: &str) -> Result<SolverName, String> {
    match text.to_ascii_lowercase().as_str() {
        "exact" => Ok(SolverName::Exact),
        "market" => Ok(SolverName::Market),
        "samplex" => Ok(SolverName::SampleX),
        _ => Err(format!("there is no solver `{text}`; choose exact, market or samplex")),
    }
}
