//! Which column of a table holds what: by its heading, by its content, or as the flags say.

use super::numbers::size_unit;
use super::sample::{Record, Sample};
use super::times::TimeUnit;
use super::{Notes, TableFlags, show};

/// Usual names, best first.
const KEY: &str = "key cachekey anonymizedkey itemkey objkey objectkey keyname keyhash keyid objid \
                   objectid object lbn lba block offset url uri id";
const SIZE: &str = "valuesize objsize objectsize size bytes length itemsize valuebytes valuelen \
                    valuelength contentlength nbytes len";
const OP: &str = "op operation command cmd method";
const TIME: &str = "time timestamp optime ts datetime unixtime requesttime";
const TTL: &str = "ttl exptime";
const COUNT: &str = "opcount";
const KEY_SIZE: &str = "keysize keylen keylength keybytes";

/// Words in the headings of columns that may hold the key, a part of it, a TTL and a count.
const LIKE_KEY: &str = "key url uri path name item object page";
const LIKE_DISK: &str = "disk device volume lun";
const LIKE_TTL: &str = "ttl expir lifetime maxage";
const LIKE_COUNT: &str = "count repeat frequency";

#[derive(Clone, Debug, Default)]
pub(super) struct Columns {
    /// Together these are the key.
    pub key: Vec<usize>,
    pub key_size: Option<usize>,
    pub size: Option<usize>,
    pub op: Option<usize>,
    pub count: Option<usize>,
    pub time: Option<usize>,
    pub ttl: Option<usize>,
}

/// The names of a table's columns. A table with no header has none.
#[derive(Clone, Copy)]
pub(super) struct Headings<'a>(pub &'a [Vec<u8>]);

impl Headings<'_> {
    /// The column under the first of `names`, which spaces separate, that is here.
    pub(super) fn find(self, names: &str) -> Option<usize> {
        names.split(' ').find_map(|name| self.named(name))
    }

    fn named(self, name: &str) -> Option<usize> {
        let name = plain(name.as_bytes());
        self.0.iter().position(|heading| plain(heading) == name && !name.is_empty())
    }

    /// The same, where a heading may end in a unit, as `size_kb` and `Time (ms)` do.
    fn find_with_unit<U>(self, names: &str, unit: fn(&str) -> Option<U>) -> Option<usize> {
        self.find(names).or_else(|| {
            names.split(' ').find_map(|name| {
                let has_unit = |it: &Vec<u8>| plain(it).strip_prefix(name).and_then(unit).is_some();
                self.0.iter().position(has_unit)
            })
        })
    }

    /// The unit in which a heading ends.
    pub(super) fn unit<U>(self, column: usize, unit: fn(&str) -> Option<U>) -> Option<U> {
        let heading = self.0.get(column)?;
        let words = String::from_utf8_lossy(heading).to_lowercase();
        let last_word = words.rsplit(|c: char| !c.is_alphanumeric()).find(|it| !it.is_empty());
        let whole = plain(heading);
        // A lone `s` may be a plural, as in `timestamps`.
        let joined = [SIZE, TIME, TTL].into_iter().flat_map(|names| names.split(' '));
        let joined = joined.filter_map(|name| whole.strip_prefix(name)).filter(|it| it.len() > 1);
        last_word.into_iter().chain(joined).find_map(unit)
    }

    fn like(self, words: &str) -> impl Iterator<Item = usize> {
        let has_word = |heading: &str| words.split(' ').any(|word| heading.contains(word));
        let found = (0..self.0.len()).filter(|&column| has_word(&plain(&self.0[column])));
        found.collect::<Vec<_>>().into_iter()
    }

    /// The columns that have their usual names.
    pub(super) fn usual(self) -> Columns {
        Columns {
            key: self.find(KEY).into_iter().collect(),
            key_size: self.find(KEY_SIZE),
            size: self.find_with_unit(SIZE, size_unit),
            op: self.find(OP),
            count: self.find(COUNT),
            time: self.find_with_unit(TIME, TimeUnit::named),
            ttl: self.find_with_unit(TTL, TimeUnit::named),
        }
    }

    /// The column that a flag gives by number or by name, in a table of `width` columns.
    fn given(self, name: &str, width: usize) -> Option<usize> {
        match name.trim().parse::<usize>() {
            Ok(number) => (1..=width).contains(&number).then(|| number - 1),
            Err(_) => self.named(name),
        }
    }

    pub(super) fn given_key(self, names: &str, width: usize) -> Option<Vec<usize>> {
        let whole = self.given(names, width).map(|column| vec![column]);
        whole.or_else(|| names.split(',').map(|name| self.given(name, width)).collect())
    }

    pub(super) fn show(self, column: usize) -> String {
        match self.0.get(column).filter(|heading| !heading.is_empty()) {
            Some(heading) => show(heading),
            None => format!("column {}", column + 1),
        }
    }
}

/// A heading without its case, spaces and punctuation.
fn plain(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(name);
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Columns {
    pub(super) fn used(&self) -> impl Iterator<Item = usize> {
        let others = [self.key_size, self.size, self.op, self.count, self.time, self.ttl];
        self.key.iter().copied().chain(others.into_iter().flatten())
    }

    fn is_free(&self, column: usize) -> bool {
        self.used().all(|used| used != column)
    }

    /// Puts the columns that the flags name in place of those that were found.
    pub(super) fn obey(
        &mut self,
        flags: &TableFlags,
        headings: Headings,
        width: usize,
    ) -> Result<(), String> {
        let absent = |name: &str| format!("there is no column {}", show(name.as_bytes()));
        if let Some(names) = &flags.key_column {
            self.key = headings.given_key(names, width).ok_or_else(|| absent(names))?;
        }
        for (column, flag) in [
            (&mut self.size, &flags.size_column),
            (&mut self.op, &flags.op_column),
            (&mut self.count, &flags.count_column),
            (&mut self.time, &flags.time_column),
            (&mut self.ttl, &flags.ttl_column),
        ] {
            let Some(name) = flag else { continue };
            *column = headings.given(name, width);
            if column.is_none() && name != "none" {
                return Err(absent(name));
            }
        }
        Ok(())
    }

    /// Takes a column of operations under any heading, or writes would be replayed as reads.
    pub(super) fn find_operations(&mut self, data: Sample, width: usize) {
        let found = || (0..width).find(|&it| self.is_free(it) && data.holds_operations(it));
        self.op = self.op.or_else(found);
    }

    /// Refuses a key column that was chosen by its heading if another is as likely, and warns if
    /// another is possible.
    pub(super) fn check_key(
        &self,
        headings: Headings,
        data: Sample,
        notes: &mut Notes,
    ) -> Result<(), String> {
        let [key] = self.key[..] else { return Ok(()) };
        let (name, shown) = (plain(&headings.0[key]), headings.show(key));
        let mut others = (0..headings.0.len()).filter(|&column| self.is_free(column));
        if let Some(twin) = others.clone().find(|&column| plain(&headings.0[column]) == name) {
            let [first, second] = [key + 1, twin + 1];
            return Err(format!(
                "two columns are named {shown}; give --key-column {first} or --key-column {second}"
            ));
        }
        let rival = match name.as_str() {
            "key" => None,
            "id" => {
                let named = headings.like(LIKE_KEY).find(|&column| self.is_free(column));
                // An id that never repeats numbers the rows, and any column that does may be the key.
                let rows = data.rows.len();
                let repeats = |&column: &usize| (2..rows).contains(&data.distinct(column));
                match named.or_else(|| others.find(repeats)) {
                    Some(rival) if data.distinct(key) == rows => {
                        return Err(format!(
                            "{shown} never repeats, so the key may be {}; give --key-column",
                            headings.show(rival),
                        ));
                    }
                    _ => named,
                }
            }
            "lbn" | "lba" | "block" | "offset" => {
                let varies = |&it: &usize| self.is_free(it) && data.distinct(it) > 1;
                headings.like(LIKE_DISK).chain(headings.like(LIKE_KEY)).find(varies)
            }
            _ => headings.like("key url uri").find(|&column| self.is_free(column)),
        };
        if let Some(rival) = rival {
            notes.warn(format!(
                "{shown} was taken for the key, but {} may be the key or a part of it; give \
                 --key-column with one column or several",
                headings.show(rival),
            ));
        }
        Ok(())
    }

    /// Warns of columns that were left out and would change the results.
    pub(super) fn check_unused(&self, flags: &TableFlags, headings: Headings, notes: &mut Notes) {
        for (column, given, words, what, flag) in [
            (self.ttl, &flags.ttl_column, LIKE_TTL, "TTLs", "--ttl-column"),
            (self.count, &flags.count_column, LIKE_COUNT, "counts of requests", "--count-column"),
            (self.size, &flags.size_column, "size bytes", "sizes", "--size-column"),
        ] {
            // `account` and `country` are no counts.
            let is_false_friend = |it| headings.like("account country").any(|other| other == it);
            let unused = headings.like(words).find(|&it| self.is_free(it) && !is_false_friend(it));
            if let (None, None, Some(unused)) = (column, given, unused) {
                let unused = headings.show(unused);
                notes.warn(format!("{unused} was not read; if it holds {what}, give {flag}"));
            }
        }
    }
}

/// How many of a row's fields are headings that are known, or that the flags name.
pub(super) fn known_headings(row: &Record, flags: &TableFlags) -> usize {
    let headings = Headings(&row.fields);
    let mut known: Vec<_> = headings.usual().used().collect();
    let given = [&flags.key_column, &flags.size_column, &flags.op_column, &flags.time_column];
    let given = given.into_iter().chain([&flags.ttl_column, &flags.count_column]).flatten();
    // With a width of 0, only names match.
    known.extend(given.filter_map(|names| headings.given_key(names, 0)).flatten());
    known.sort_unstable();
    known.dedup();
    known.len()
}
