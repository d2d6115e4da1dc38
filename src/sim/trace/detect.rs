//! Finds the format of a text trace from its first lines.
//!
//! The order is: a watch log, a table with a header, a published layout, a table whose key the user
//! gave by number, and last one key a line, unless the lines look like the rows of a table.

use std::cmp::Reverse;
use std::io::Read;

use clap::ValueEnum;
use foldhash::HashSet;

use super::columns::{Columns, Headings, known_headings};
use super::layout::{Found, Layout};
use super::lines::Lines;
use super::rows::Separator;
use super::sample::{self, Record, Sample};
use super::unpack::HEAD_BYTES;
use super::{Fault, Format, Notes, Options, numbers, published, show, times, watch};
use crate::base::text_file;

/// A header may follow a title or notes, but must be among this many rows.
pub(super) const HEADER_ROWS: usize = 30;

pub(super) enum Text {
    Keys,
    Watch,
    Table(Box<Layout>),
}

/// Whether a file's name says that it is text.
pub(super) fn is_text(name: &str) -> bool {
    is_table(name) || name.ends_with(".txt")
}

fn is_table(name: &str) -> bool {
    name.ends_with(".csv") || name.ends_with(".tsv")
}

pub(super) fn text(
    head: &[u8],
    name: &str,
    options: &Options,
    notes: &mut Notes,
) -> Result<Text, Fault> {
    match options.format {
        Some(Format::Keys) => return Ok(Text::Keys),
        Some(Format::Watch) => return Ok(Text::Watch),
        _ => {}
    }
    let text = whole_lines(head)?;
    let lines = numbered(&text)?;
    if options.format.is_none() {
        refuse_foreign(&text)?;
        if lines.iter().take(HEADER_ROWS).any(|(_, line)| watch::is_entry(line)) {
            return Ok(Text::Watch);
        }
    }

    let separators = Separator::value_variants().iter().copied();
    let separators = separators.filter(|&it| options.table.separator.is_none_or(|only| only == it));
    let splits: Vec<_> = separators.map(|it| (it, sample::split(&text, it))).collect();
    let samples: Vec<_> =
        splits.iter().map(|(separator, rows)| Sample { separator: *separator, rows }).collect();
    let must_be_table = is_table(name) || options.format.is_some() || options.table.any();
    let best = likeliest(&samples, options);
    let found = headed(&samples, options, must_be_table)
        .or_else(|| published(&samples, options))
        .or_else(|| numbered_columns(best, options));
    if let Some(found) = found {
        return Ok(Text::Table(Box::new(Layout::new(found, options, notes)?)));
    } else if best.rows.is_empty() {
        return if must_be_table && lines.is_empty() { Err(Fault::Empty) } else { Ok(Text::Keys) };
    } else if must_be_table || looks_like_table(best, name) {
        return Err(unknown_table(best, options));
    }
    warn_of_odd_keys(&lines, notes);
    Ok(Text::Keys)
}

/// The head as UTF-8, without the line in which it was cut.
fn whole_lines(head: &[u8]) -> Result<Vec<u8>, Fault> {
    let mut text = Vec::new();
    text_file::decode(head)?.read_to_end(&mut text)?;
    let is_control = |c: &&u8| c.is_ascii_control() && !b"\t\n\r\x0c\x1a\x1b".contains(c);
    // One byte in nine is such a one in random data.
    if text.iter().filter(is_control).count() > 1 + text.len() / 32 {
        return Err(Fault::Binary("binary"));
    }
    if let (HEAD_BYTES, Some(end)) = (head.len(), memchr::memrchr2(b'\n', b'\r', &text)) {
        text.truncate(end + 1);
    }
    Ok(text)
}

fn numbered(text: &[u8]) -> Result<Vec<(u64, Vec<u8>)>, Fault> {
    let (mut lines, mut all) = (Lines::new(text), Vec::new());
    while let Some(line) = lines.next()?.map(|line| line.trim_ascii().to_vec()) {
        all.push((lines.number, line));
    }
    Ok(all)
}

fn refuse_foreign(text: &[u8]) -> Result<(), Fault> {
    let start = text.iter().filter(|c| !c.is_ascii_whitespace()).take(32);
    let start: Vec<_> = start.map(u8::to_ascii_lowercase).collect();
    let kinds: [(&[&str], _); 3] = [
        (&["{\"", "[{", "[[", "[\""], "JSON"),
        (&["<?xml", "<!doctype", "<html"], "XML or a web page"),
        (&["versionhttps://git-lfs"], "a Git LFS pointer, in place of the file"),
    ];
    let is_kind = |marks: &[&str]| marks.iter().any(|mark| start.starts_with(mark.as_bytes()));
    kinds.iter().find(|(marks, _)| is_kind(marks)).map_or(Ok(()), |it| Err(Fault::Foreign(it.1)))
}

/// The split that looks most like a table. Spaces come last, as the fields of any table hold them.
fn likeliest<'a>(samples: &[Sample<'a>], options: &Options) -> Sample<'a> {
    let rank = |sample: &Sample| {
        let (len, key) = (sample.usual_len(), options.table.key_column.as_ref());
        let has_key = key.is_none_or(|key| Headings(&[]).given_key(key, len).is_some());
        let is_split = sample.is_split();
        let is_regular = is_split && sample.is_regular();
        Reverse((has_key, is_split, is_regular, sample.separator != Separator::Space, len))
    };
    samples.iter().copied().min_by_key(rank).expect("one separator at least is allowed")
}

/// The table under the row that has the key's heading and the most other known ones.
fn headed<'a>(samples: &[Sample<'a>], options: &Options, must_be_table: bool) -> Option<Found<'a>> {
    let flags = &options.table;
    let candidate = |sample: Sample<'a>, at: usize| {
        let (row, data) = (&sample.rows[at], sample.skip(at + 1));
        let is_spaced = sample.separator == Separator::Space;
        // As in `# time id size`.
        let has_mark = is_spaced && row.field(0) == b"#" && row.width == data.usual_len() + 1;
        let headings = Headings(&row.fields[usize::from(has_mark)..]);
        let width = row.width - usize::from(has_mark);
        let (known, mut columns) = (known_headings(row, flags), headings.usual());
        let is_named =
            flags.key_column.as_ref().is_some_and(|it| headings.given_key(it, 0).is_some());
        let has_key = match &flags.key_column {
            Some(key) => headings.given_key(key, width).is_some(),
            None => !columns.key.is_empty(),
        };
        let fits_data = match (width, is_spaced) {
            (1, _) => must_be_table && (known > 0 && at == 0 || !data.is_split()),
            _ if data.rows.is_empty() => at == 0,
            // Any sentence splits at its spaces, so more is asked of such a header.
            (_, true) => width == data.usual_len() && (is_named || known > 1 || width == 2),
            (_, false) => must_be_table || data.is_split(),
        };
        if !(has_key && known > 0 && fits_data && (is_named || !row.has_number())) {
            return None;
        }
        let is_msr = headings.find("disknumber") == Some(2) && headings.find("offset") == Some(4);
        let format = match options.format {
            None | Some(Format::Msr) if is_msr => Format::Msr,
            None | Some(Format::Kvcache) if columns.count.is_some() => Format::Kvcache,
            None | Some(Format::Csv | Format::Kvcache) => Format::Csv,
            Some(_) => return None,
        };
        if format == Format::Msr {
            columns = published::msr();
        }
        let rank = Reverse((width > 1, known, !is_spaced, width));
        Some((rank, Found { format, headings, line: row.line, width, columns, data }))
    };
    let rows = samples
        .iter()
        .flat_map(|&sample| (0..sample.rows.len().min(HEADER_ROWS)).map(move |at| (sample, at)));
    let (_, found) = rows.filter_map(|(it, at)| candidate(it, at)).min_by_key(|it| it.0)?;
    // A lone word above a table is its title, though it be `Key`.
    let is_title = |sample: &Sample| sample.separator != Separator::Space && sample.is_split();
    (found.width > 1 || !samples.iter().any(is_title)).then_some(found)
}

/// The rows from the first that is neither a title nor a comment.
fn without_titles(sample: Sample) -> Sample {
    let len = sample.usual_len();
    let is_title = |row: &&Record| {
        row.field(0).starts_with(b"#") && (row.fields.len() != len || !row.has_number())
            || len > 1 && row.width == 1
            || sample.separator == Separator::Space
                && row.width != len
                && times::instant(row.field(0)).is_none()
    };
    sample.skip(sample.rows.iter().take(HEADER_ROWS).take_while(is_title).count())
}

/// How many rows at the start have no numbers where the others have them, as headers do.
fn header_rows(sample: Sample) -> usize {
    let numeric: Vec<_> = (0..sample.usual_len())
        .filter(|&column| {
            sample.skip(1).holds_numbers(column) || sample.skip(1).holds_times(column)
        })
        .collect();
    let is_word = |field: &[u8]| !field.is_empty() && times::instant(field).is_none();
    let is_header = |row: &&Record| {
        !numeric.is_empty() && numeric.iter().all(|&column| is_word(row.field(column)))
    };
    sample.rows.iter().take(HEADER_ROWS).take_while(is_header).count()
}

fn published<'a>(samples: &[Sample<'a>], options: &Options) -> Option<Found<'a>> {
    // With the key's column given, the user has described the table.
    if options.format.is_none() && options.table.key_column.is_some() {
        return None;
    }
    let fit = |format, sample| {
        let sample = Some(without_titles(sample)).filter(|it| !it.rows.is_empty())?;
        // A header of unknown words says that the columns may be others.
        let data = sample.skip(if options.format.is_some() { header_rows(sample) } else { 0 });
        let fit = published::fit(format, data)?;
        let is_sure = fit.is_sure && header_rows(sample) == 0;
        let (headings, line) = (Headings(&[]), data.rows.first()?.line);
        let found = Found { format, headings, line, width: fit.width, columns: fit.columns, data };
        (is_sure || options.format.is_some()).then_some(found)
    };
    let mut formats = published::FORMATS.into_iter().filter(|&format| options.allows(format));
    formats.find_map(|format| samples.iter().find_map(|&sample| fit(format, sample)))
}

/// A table with no known heading, whose key the user gave by number.
fn numbered_columns<'a>(sample: Sample<'a>, options: &Options) -> Option<Found<'a>> {
    let key = options.table.key_column.as_ref().filter(|_| options.allows(Format::Csv))?;
    let (sample, width) = (without_titles(sample), sample.usual_len());
    let first = sample.rows.first()?;
    Headings(&[]).given_key(key, width)?;
    // In a table of one column, a word among numbers is as likely to be a key.
    let has_header = width > 1 && header_rows(sample) > 0;
    let headings = Headings(if has_header { &first.fields } else { &[] });
    let (columns, data) = (Columns::default(), sample.skip(has_header.into()));
    Some(Found { format: Format::Csv, headings, line: first.line, width, columns, data })
}

/// Whether lines that split into fields are unlikely to be keys that hold the separator.
fn looks_like_table(sample: Sample, name: &str) -> bool {
    if !sample.is_split() {
        return false;
    }
    let data = without_titles(sample);
    let columns = || 0..data.usual_len();
    let distinct = data.rows.iter().map(|row| &row.fields).collect::<HashSet<_>>().len();
    let seldom_repeats = distinct * 10 > data.rows.len() * 9;
    let is_separator = match sample.separator {
        Separator::Tab => true,
        Separator::Comma | Separator::Semicolon => !name.ends_with(".txt") && data.is_regular(),
        Separator::Pipe | Separator::Space => false,
    };
    is_separator
        || columns().any(|it| data.rises(it) || data.holds_operations(it) && data.distinct(it) > 1)
        || seldom_repeats && columns().any(|it| data.holds_numbers(it))
        || !data.rows.is_empty() && header_rows(data) > 0
}

fn unknown_table(sample: Sample, options: &Options) -> Fault {
    let data = without_titles(sample);
    let row = data.rows.first().unwrap_or(&sample.rows[0]);
    let fits = |&format: &Format| published::fit(format, data).is_some();
    let cause = match (options.format, &options.table.key_column) {
        (Some(format), _) if published::FORMATS.contains(&format) => {
            format!("is not a row of the {format} format; check --format")
        }
        (_, Some(name)) => format!("has no column {}; check --key-column", show(name.as_bytes())),
        _ => {
            let likely = published::FORMATS.into_iter().find(fits);
            let likely = likely.map(|it| format!(", --format {it} if it has that layout"));
            format!(
                "names no key column; give --key-column with a name or a number{}, or --format \
                 keys if each line is one key",
                likely.unwrap_or_default(),
            )
        }
    };
    Fault::Line(row.line, format!("{} {cause}", row.show()))
}

fn warn_of_odd_keys(lines: &[(u64, Vec<u8>)], notes: &mut Notes) {
    let has_fields = |line: &[u8]| line.iter().any(|c| b",;\t |".contains(c));
    let is_heading = |line: &Vec<u8>| {
        let is_word = !numbers::is_number(line);
        let is_known = !Headings(std::slice::from_ref(line)).usual().key.is_empty();
        let mut others = lines.iter().skip(1).map(|(_, line)| line);
        is_known || is_word && lines.len() > 2 && others.all(|it| numbers::digits(it).is_some())
    };
    if let Some((number, line)) = lines.iter().find(|(_, line)| has_fields(line)) {
        notes.warn(format!(
            "line {number}: all of {} was read as one key; give --key-column if it has columns, \
             remove it if it is a title, or give --format keys if it is a key",
            show(line),
        ));
    } else if let Some((number, line)) = lines.first().filter(|(_, line)| is_heading(line)) {
        notes.warn(format!(
            "line {number}: {} was read as a key; if it is a heading, give it to --key-column",
            show(line),
        ));
    }
}
