//! The layouts of published traces, whose rows need no header.

use super::Format;
use super::columns::Columns;
use super::numbers::is_number;
use super::operations;
use super::rows::Separator;
use super::sample::{Record, Sample};

pub(super) const FORMATS: [Format; 4] =
    [Format::Twitter, Format::Kvcache, Format::Msr, Format::TimeIdSize];

pub(super) struct Fit {
    pub columns: Columns,
    /// The fields in a row.
    pub width: usize,
    /// False if other tables have such rows too, so that only the user can tell.
    pub is_sure: bool,
}

/// How `format` would read `sample`, if most of its rows are like that format's.
pub(super) fn fit(format: Format, sample: Sample) -> Option<Fit> {
    let len = sample.usual_len();
    let numbers = |columns: &[usize]| columns.iter().all(|&it| sample.holds_numbers(it));
    let key = |column| Columns { key: vec![column], ..Columns::default() };
    let (columns, width, is_sure) = match format {
        Format::Twitter if sample.share(is_twitter) > 0.5 => {
            let [time, key_size, size, op, ttl] = [0, 2, 3, 5, 6].map(Some);
            (Columns { time, key_size, size, op, ttl, ..key(1) }, 7, true)
        }
        Format::Msr if len == 7 && sample.holds_operations(3) && numbers(&[2, 4, 5]) => {
            let is_transfer =
                |row: &Record| matches!(row.field(3), [b'R' | b'r' | b'W' | b'w', ..]);
            (msr(), len, sample.share(is_transfer) > 0.5)
        }
        // key, op, size, op_count, key_size, and perhaps ttl.
        Format::Kvcache if len >= 5 && sample.holds_operations(1) && numbers(&[2, 3, 4]) => {
            let [op, size, count, key_size] = [1, 2, 3, 4].map(Some);
            let ttl = (len > 5).then_some(5);
            (Columns { op, size, count, key_size, ttl, ..key(0) }, len, false)
        }
        // op_time, key, key_size, op, op_count, size, cache_hits, and perhaps ttl and two use cases.
        Format::Kvcache if sample.holds_operations(3) && numbers(&[0, 2, 4, 5, 6]) => {
            let [time, key_size, op, count, size] = [0, 2, 3, 4, 5].map(Some);
            let ttl = (len > 7).then_some(7);
            let is_named = |row: &Record| matches!(row.field(3), [b'G' | b'S' | b'D', b'E', ..]);
            let is_sure = matches!(len, 8 | 10) && sample.share(is_named) > 0.5;
            (Columns { time, key_size, op, count, size, ttl, ..key(1) }, len, is_sure)
        }
        Format::TimeIdSize if len >= 3 && numbers(&[0, 2]) => {
            let is_spaced = matches!(sample.separator, Separator::Space | Separator::Tab);
            // In a few rows, sizes may rise by chance.
            let ends_with_times = sample.rows.len() >= 10 && sample.rises(2);
            let is_sure = len == 3
                && is_spaced
                && sample.holds_times(0)
                && !ends_with_times
                && !sample.holds_operations(1);
            (Columns { time: Some(0), size: Some(2), ..key(1) }, len, is_sure)
        }
        _ => return None,
    };
    Some(Fit { columns, width, is_sure })
}

/// Host, disk and offset together are the key.
pub(super) fn msr() -> Columns {
    Columns { key: vec![1, 2, 4], op: Some(3), size: Some(5), ..Columns::default() }
}

/// Fields are counted from the end, because a key may hold commas and is not quoted.
fn is_twitter(row: &Record) -> bool {
    let [time, _, .., key_size, size, _, op, ttl] = &row.fields[..row.width] else { return false };
    operations::word(op).is_some() && [time, key_size, size, ttl].iter().all(|it| is_number(it))
}
