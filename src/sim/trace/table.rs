//! CSV tables with a fixed set of named columns, read by the same rules as traces.

use std::fmt;
use std::fs::File;
use std::path::Path;

use super::columns::Headings;
use super::detect::HEADER_ROWS;
use super::rows::{Row, Rows, Separator};
use super::{Fault, lines, show, unpack};
use crate::sim::Error;

/// A field that is not empty. It displays quoted, shortened and escaped.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub text: &'a str,
    separator: Separator,
}

impl fmt::Display for Cell<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&show(self.text.as_bytes()))
    }
}

impl Cell<'_> {
    /// The members of a list.
    pub(crate) fn words(self) -> impl Iterator<Item = Self> {
        let words = self.text.split(|c: char| c.is_whitespace() || ",;|".contains(c));
        words.filter(|text| !text.is_empty()).map(move |text| Self { text, ..self })
    }

    /// A number from 0 to `most`, with a decimal point or comma.
    pub(crate) fn number(self, what: &str, most: f64) -> Result<f64, String> {
        // Files with semicolons come from places where a point may group thousands.
        let marks: &[char] =
            if self.separator == Separator::Semicolon { &[',', '.'] } else { &[','] };
        if let Some((whole, rest)) = self.text.split_once(marks)
            && (1..=3).contains(&whole.len())
            && whole != "0"
            && rest.len() == 3
        {
            return Err(format!(
                "{self} could be thousands or a fraction; write {whole}{rest} or {whole}.{rest}0",
                whole = whole.escape_debug(),
                rest = rest.escape_debug(),
            ));
        }
        let number = self.text.replacen(',', ".", 1).parse().ok();
        number
            .filter(|number| (0.0..=most).contains(number))
            .ok_or_else(|| format!("{self} is not a {what}; write a number from 0 to {most:e}"))
    }
}

/// Shows `visit` the cells of each of up to `most_rows` rows. Each of `columns` lists the headings
/// that one column may have. What `visit` refuses is reported with its line.
pub(crate) fn read<const N: usize>(
    path: &Path,
    columns: [&str; N],
    most_rows: usize,
    mut visit: impl FnMut([Cell; N]) -> Result<(), String>,
) -> Result<(), Error> {
    let mut read_rows = || {
        let (head, source) = unpack::open(File::open(path)?)?;
        let header = Header::find(&head, columns)?;
        let (mut rows, mut count) = (Rows::new(lines::decode(source)?, header.separator), 0);
        while let Some(row) = rows.next()? {
            // Files that were joined repeat their header.
            let is_header = row.fields().eq(header.fields.iter().map(Vec::as_slice));
            if row.line <= header.line || row.width() == 0 || is_header {
                continue;
            }
            count += 1;
            if count > most_rows {
                return Err(Fault::Line(row.line, format!("a table has at most {most_rows} rows")));
            }
            let cells = header.cells(&row);
            cells.and_then(&mut visit).map_err(|cause| Fault::Line(row.line, cause))?;
        }
        match count {
            0 => Err(Fault::Line(header.line, "no rows follow the header".to_owned())),
            _ => Ok(()),
        }
    };
    read_rows().map_err(|cause| Error::Trace { name: path.display().to_string(), cause })
}

struct Header<const N: usize> {
    separator: Separator,
    line: u64,
    width: usize,
    fields: Vec<Vec<u8>>,
    columns: [usize; N],
}

impl<const N: usize> Header<N> {
    fn find(head: &[u8], names: [&str; N]) -> Result<Self, Fault> {
        for separator in [Separator::Comma, Separator::Semicolon, Separator::Tab] {
            let mut rows = Rows::new(lines::decode(head)?, separator);
            for _ in 0..HEADER_ROWS {
                let Ok(Some(row)) = rows.next() else { break };
                let fields: Vec<_> = row.fields().map(<[u8]>::to_vec).collect();
                let found: Vec<_> =
                    names.iter().filter_map(|it| Headings(&fields).find(it)).collect();
                if let Ok(columns) = found.try_into() {
                    let (line, width) = (row.line, row.width());
                    return Ok(Self { separator, line, width, fields, columns });
                }
            }
        }
        let wanted = names.map(|names| names.split(' ').next().unwrap_or_default()).join(",");
        Err(Fault::Line(1, format!("the table needs a header like `{wanted}`")))
    }

    fn cells<'a>(&self, row: &Row<'a>) -> Result<[Cell<'a>; N], String> {
        if row.width() > self.width {
            return Err(format!("it has {} fields, not {}", row.width(), self.width));
        }
        let mut cells = [Cell { text: "", separator: self.separator }; N];
        for (cell, &column) in cells.iter_mut().zip(&self.columns) {
            let field = row.field(column);
            let foreign = |_| format!("{} is not UTF-8; save the file as UTF-8", show(field));
            cell.text = str::from_utf8(field).map_err(foreign)?.trim();
            if cell.text.is_empty() {
                return Err(format!("column {} is empty", show(&self.fields[column])));
            }
        }
        Ok(cells)
    }
}
