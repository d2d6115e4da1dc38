//! Listings of every key: `stats cachedump`, `lru_crawler metadump` and `lru_crawler mgdump`.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::{Output, meta};
use crate::base::{Expiry, Item, Marks, Step};

/// The one slab class under which all items are reported.
pub(crate) const CLASS: u32 = 1;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Cachedump,
    Metadump,
    MetaGets,
}

/// A listing in progress.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Dump {
    format: Format,
    remaining: u64,
}

impl Dump {
    /// A `limit` of 0 lists everything.
    pub(super) fn new(format: Format, classes: impl IntoIterator<Item = u32>, limit: u64) -> Self {
        let wanted = classes.into_iter().any(|class| class == CLASS);
        Self { format, remaining: if wanted { limit.wrapping_sub(1).saturating_add(1) } else { 0 } }
    }

    pub(crate) fn wants_more(&self) -> bool {
        self.remaining > 0
    }

    /// The reply when listings are switched off.
    pub(crate) fn forbidden(&self) -> &'static str {
        match self.format {
            Format::Cachedump => "CLIENT_ERROR stats cachedump not allowed",
            Format::Metadump => "ERROR metadump not allowed",
            Format::MetaGets => "ERROR key dump not allowed",
        }
    }

    /// Times are listed as Unix times, which are `step` away from the item's own.
    pub(crate) fn write(&mut self, item: &Item<'_>, step: Step, out: &mut Output) {
        let Item { key, meta, .. } = *item;
        let base64 = meta::shown_in_base64(key, meta.marks);
        let expiry =
            (meta.expiry != Expiry::NEVER).then(|| i64::from(step.unix_time(meta.expiry.0)));
        match self.format {
            _ if self.remaining == 0 => return,
            // This format has no way to escape a key.
            Format::Cachedump if base64 => return,
            Format::Cachedump => {
                out.put(b"ITEM ");
                out.put(key);
                let (bytes, expiry) = (item.value.len, expiry.unwrap_or(0));
                out.put_formatted(format_args!(" [{bytes} b; {expiry} s]\r\n"));
            }
            Format::Metadump => out.put_formatted(format_args!(
                "key={} exp={} la={} cas={} fetch={} cls={CLASS} size={} flags={} \n",
                percent_encode(key, ESCAPED),
                expiry.unwrap_or(-1),
                step.unix_time(meta.accessed),
                meta.cas,
                if meta.marks.has(Marks::FETCHED) { "yes" } else { "no" },
                item.bytes,
                meta.flags,
            )),
            Format::MetaGets => {
                out.put(b"mg ");
                meta::write_key(key, base64, out);
                out.put(b"\r\n");
            }
        }
        self.remaining -= 1;
    }

    pub(crate) fn finish(self, out: &mut Output) {
        out.put_line(if self.format == Format::MetaGets { "EN" } else { "END" });
    }
}
