//! Which commands clients may run.

use super::settings::{Form, Setting, row, set};
use super::value::{self, optional, switch};

pub(super) static ROWS: &[Setting] = &[
    row("enable_shutdown", Some('A'), Form::Switch)
        .help("Let clients run `shutdown`")
        .apply(|d, text| set(&mut d.config.allow_shutdown, switch(text)?)),
    row("disable_flush_all", Some('F'), Form::Switch)
        .help("Refuse `flush_all`")
        .apply(|d, text| set(&mut d.config.allow_flush, !switch(text)?)),
    row("disable_dumping", Some('X'), Form::Switch)
        .help("Refuse the commands that list keys")
        .apply(|d, text| set(&mut d.config.allow_dump, !switch(text)?)),
    row("detail_delimiter", Some('D'), Form::Value("CHAR"))
        .help("Collect `stats detail` from the start, for key prefixes that end at this character")
        .apply(|d, text| {
            set(&mut d.detail_delimiter, optional(text).map(value::character).transpose()?)
        }),
];
