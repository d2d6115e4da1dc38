//! Which commands clients may run.

use super::settings::{Form, Setting, set};
use super::value::{self, optional, switch};

pub(super) static ROWS: &[Setting] = &[
    Setting {
        key: "enable_shutdown",
        short: Some('A'),
        form: Form::Switch,
        help: "Let clients run `shutdown`",
        apply: |d, text| set(&mut d.config.allow_shutdown, switch(text)?),
    },
    Setting {
        key: "disable_flush_all",
        short: Some('F'),
        form: Form::Switch,
        help: "Refuse `flush_all`",
        apply: |d, text| set(&mut d.config.allow_flush, !switch(text)?),
    },
    Setting {
        key: "disable_dumping",
        short: Some('X'),
        form: Form::Switch,
        help: "Refuse the commands that list keys",
        apply: |d, text| set(&mut d.config.allow_dump, !switch(text)?),
    },
    Setting {
        key: "detail_delimiter",
        short: Some('D'),
        form: Form::Value("CHAR"),
        help: "Collect `stats detail` from the start, for key prefixes that end at this character",
        apply: |d, text| {
            set(&mut d.detail_delimiter, optional(text).map(value::character).transpose()?)
        },
    },
];
