//! Turns a setting's text into its value. An error is a sentence that ends with the fix.

use std::fmt;
use std::num::{IntErrorKind, ParseIntError};
use std::str::FromStr;
use std::time::Duration;

use super::Protocol;

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;
pub(super) const GIB: u64 = 1 << 30;
pub(super) const TIB: u64 = 1 << 40;

const SIZE_UNITS: [(&str, u64); 4] = [("TiB", TIB), ("GiB", GIB), ("MiB", MIB), ("KiB", KIB)];

/// A number of bytes, shown in the largest unit that divides it.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Size(pub u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match SIZE_UNITS.iter().find(|(_, unit)| self.0 >= *unit && self.0.is_multiple_of(*unit)) {
            Some((name, unit)) => write!(f, "{} {name}", self.0 / unit),
            None => write!(f, "{} bytes", self.0),
        }
    }
}

/// An unsigned decimal number.
pub(crate) fn number<T: FromStr<Err = ParseIntError>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: ParseIntError| match error.kind() {
        IntErrorKind::PosOverflow => too_large(text),
        _ => format!("`{text}` is not a whole number of 0 or more; write it in plain digits"),
    })
}

pub(super) fn milliseconds(text: &str) -> Result<f32, String> {
    let number = text.parse::<f32>().ok().filter(|number| number.is_finite());
    number.ok_or_else(|| format!("`{text}` is not a number of milliseconds; write it like 479.3"))
}

pub(crate) fn port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| format!("`{text}` is not a port; give a number from 0 to 65535"))
}

/// Bytes. A bare number counts in `bare_unit`; `k`, `kb` and `KiB` all mean 1,024.
pub(crate) fn size<T: TryFrom<u64>>(text: &str, bare_unit: u64) -> Result<T, String> {
    let unit = |suffix: &str| match suffix {
        "" => Some(bare_unit),
        "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(KIB),
        "m" | "mb" | "mi" | "mib" => Some(MIB),
        "g" | "gb" | "gi" | "gib" => Some(GIB),
        "t" | "tb" | "ti" | "tib" => Some(TIB),
        _ => None,
    };
    let expected = "a size; write a whole number, or a number and a unit, like 512k or 1.5g";
    let bytes = with_fraction(text, unit).map_or_else(|| quantity(text, unit, expected), Ok)?;
    T::try_from(bytes).map_err(|_| too_large(text))
}

/// Reads the likes of `1.5g`, rounding down. A fraction needs a unit.
fn with_fraction(text: &str, unit: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let digits = text.trim_end_matches(char::is_alphabetic);
    let suffix = optional(&text[digits.len()..])?.to_ascii_lowercase();
    let (whole, fraction) = digits.trim_end().split_once('.')?;
    let scaled =
        u128::from(format!("{whole}{fraction}").parse::<u64>().ok()?) * u128::from(unit(&suffix)?);
    (scaled / 10_u128.checked_pow(fraction.len().try_into().ok()?)?).try_into().ok()
}

/// A time limit. Zero is no limit.
pub(crate) fn timeout(text: &str) -> Result<Option<Duration>, String> {
    Ok(Some(time(text)?).filter(|time| !time.is_zero()))
}

/// In seconds, unless it has a unit.
pub(super) fn time(text: &str) -> Result<Duration, String> {
    let unit = |suffix: &str| match suffix {
        "" | "s" => Some(1),
        "m" => Some(60),
        "h" => Some(3600),
        _ => None,
    };
    let expected = "a time; write whole seconds, or a unit as in 30s, 5m or 1h";
    quantity(text, unit, expected).map(Duration::from_secs)
}

fn quantity(text: &str, unit: impl Fn(&str) -> Option<u64>, expected: &str) -> Result<u64, String> {
    let suffix = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let digits = &text[..text.len() - suffix.len()];
    match unit(&suffix.trim_start().to_ascii_lowercase()) {
        Some(unit) if !digits.is_empty() => {
            number::<u64>(digits)?.checked_mul(unit).ok_or_else(|| too_large(text))
        }
        _ => Err(format!("`{text}` is not {expected}")),
    }
}

fn too_large(text: &str) -> String {
    format!("`{text}` is too large")
}

/// Permission bits. They are octal with or without a prefix, as for `chmod`.
pub(crate) fn mode(text: &str) -> Result<u32, String> {
    u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8)
        .map_err(|_| format!("`{text}` is not a file mode; write octal digits, like 770"))
}

pub(crate) fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("`{text}` is neither on nor off; write true or false")),
    }
}

pub(super) fn protocol(text: &str) -> Result<Protocol, String> {
    match text.to_ascii_lowercase().as_str() {
        "auto" | "negotiating" => Ok(Protocol::Auto),
        "ascii" => Ok(Protocol::Ascii),
        "binary" => Ok(Protocol::Binary),
        _ => Err(format!("there is no protocol `{text}`; choose auto, ascii or binary")),
    }
}

pub(super) fn character(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        [byte] => Ok(*byte),
        _ => Err(format!("`{text}` is not one ASCII character; give one, like `:`")),
    }
}

/// An empty value unsets a setting that has no default.
pub(super) fn optional(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

/// Asks whether the writer meant the one of `known` that is most like `given`, if any is close.
/// Of equals, it is the first.
pub(crate) fn did_you_mean(
    given: &str,
    known: impl IntoIterator<Item = impl AsRef<str>>,
) -> Option<String> {
    let plain = |name: &str| name.to_lowercase().replace("tidecache_", "").replace('-', "_");
    let given = plain(given);
    let likeness = |name: &str| {
        let contained = given.len() >= 4 && (name.contains(&given) || given.contains(name));
        strsim::jaro_winkler(&given, name)
            .max(strsim::normalized_damerau_levenshtein(&given, name) + 0.15)
            .max(if contained { 0.85 } else { 0.0 })
            .max(if contained && name.starts_with(&given) { 0.95 } else { 0.0 })
            + if name.chars().next() == given.chars().next() { 0.001 } else { 0.0 }
    };
    known
        .into_iter()
        .map(|name| (likeness(&plain(name.as_ref())), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .min_by(|a, b| b.0.total_cmp(&a.0))
        .map(|(_, name)| format!("did you mean `{}`?", name.as_ref()))
}

pub(super) fn unless_empty<T: From<String>>(text: &str) -> Option<T> {
    optional(text).map(|text| text.to_owned().into())
}

pub(super) fn list(text: &str) -> Vec<String> {
    text.split(',').map(str::trim).filter_map(unless_empty).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_units_in_any_spelling() {
        for text in ["2048", "2g", "2G", "2 GB", "2Gi", "2GiB", "2097152k", "2.0g", "0.001953125 t"]
        {
            assert_eq!(size(text, MIB), Ok(2 * GIB), "{text}");
        }
        for text in ["", "m", "-1", "1.5", "1.2.3g", ".g", "1,024", "64x", "６４"] {
            assert!(size::<u64>(text, MIB).unwrap_err().contains("not a size"), "{text}");
        }
    }

    #[test]
    fn nothing_wraps_around() {
        assert_eq!(size::<u32>("4g", 1), Err(too_large("4g")));
        assert_eq!(size::<u64>("17592186044416", MIB), Err(too_large("17592186044416")));
        assert_eq!(number::<u32>("4294967296"), Err(too_large("4294967296")));
        assert!(port("65536").is_err());
    }

    #[test]
    fn a_zero_timeout_is_none() {
        assert_eq!(timeout("0"), Ok(None));
        assert_eq!(timeout("5m"), Ok(Some(Duration::from_secs(300))));
        assert!(timeout("5ms").is_err());
    }

    #[test]
    fn modes_are_octal() {
        assert_eq!(["770", "0770", "0o770"].map(mode), [Ok(0o770), Ok(0o770), Ok(0o770)]);
        assert!(mode("790").is_err());
    }

    #[test]
    fn sizes_are_shown_exactly() {
        let shown = [0, 1025, 1536 * KIB, 16 * TIB].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 bytes", "1025 bytes", "1536 KiB", "16 TiB"]);
    }

    #[test]
    fn only_close_names_are_suggested() {
        let known = ["port", "memory_limit", "listen_backlog", "threads"];
        for (given, meant) in [("prot", 0), ("Memory", 1), ("backlog", 2), ("num-threads", 3)] {
            assert_eq!(
                did_you_mean(given, known),
                Some(format!("did you mean `{}`?", known[meant]))
            );
        }
        assert_eq!(did_you_mean("colour", known), None);
    }
}
