//! Numbers as programs and spreadsheets write them: `1024`, `1e3`, `1 024`, `512,0`, `1.5 KB`.

use std::fmt;

use super::show;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DecimalMark {
    Point,
    Comma,
}

/// Why a field is not the number that was wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unreadable {
    /// Like `1.024` or `1,024`.
    Ambiguous,
    Malformed,
}

impl Unreadable {
    /// `what` the field should be, and the `fix` unless its only fault is to be ambiguous.
    pub(super) fn message(self, text: &[u8], what: &str, fix: impl fmt::Display) -> String {
        let start = format!("{} is not {what}", show(text));
        match self {
            Self::Malformed => format!("{start}; {fix}"),
            Self::Ambiguous => format!(
                "{start} that can be read one way: it could be thousands or a fraction; give \
                 --decimal-mark point or --decimal-mark comma"
            ),
        }
    }
}

/// Nothing but digits, as nearly every field has.
pub(super) fn digits(text: &[u8]) -> Option<u64> {
    let push = |number: u64, &c: &u8| {
        number.checked_mul(10)?.checked_add(char::from(c).to_digit(10)?.into())
    };
    text.iter().try_fold(0, push).filter(|_| !text.is_empty())
}

/// Whether the field is a number with no unit, whatever its marks mean.
pub(super) fn is_number(text: &[u8]) -> bool {
    matches!(quantity(text, None), Ok((_, "")) | Err(Unreadable::Ambiguous))
}

/// A number that is not negative, and the unit after it.
pub(super) fn quantity(text: &[u8], mark: Option<DecimalMark>) -> Result<(f64, &str), Unreadable> {
    if let Some(number) = digits(text) {
        return Ok((number as f64, ""));
    }
    let text = str::from_utf8(text).map_err(|_| Unreadable::Malformed)?.trim();
    let text = text.strip_prefix('+').unwrap_or(text);
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = &text[number.len()..];
    let number = number.trim_end();
    let (mantissa, exponent) = number.split_once(['e', 'E']).unwrap_or((number, "0"));
    let (whole, fraction) = split_fraction(mantissa, mark, mantissa.len() < number.len())?;

    let is_group_mark = |c: char| c.is_whitespace() || ".,'’_".contains(c);
    let groups: Vec<_> = whole.split(is_group_mark).collect();
    let is_grouped = matches!(groups[0].len(), 1..=3) && groups[1..].iter().all(|it| it.len() == 3);
    let whole = groups.concat();
    let all_digits = whole.bytes().chain(fraction.bytes()).all(|c| c.is_ascii_digit());
    match format!("{whole}.{fraction}e{exponent}").parse::<f64>() {
        Ok(value) if all_digits && value.is_finite() && (groups.len() == 1 || is_grouped) => {
            Ok((value, unit))
        }
        _ => Err(Unreadable::Malformed),
    }
}

fn split_fraction(
    text: &str,
    mark: Option<DecimalMark>,
    has_exponent: bool,
) -> Result<(&str, &str), Unreadable> {
    let at = match mark {
        Some(DecimalMark::Point) => text.find('.'),
        Some(DecimalMark::Comma) => text.find(','),
        // A mark that occurs twice groups thousands.
        None => text.rfind(['.', ',']).filter(|&at| !text[..at].contains(&text[at..=at])),
    };
    let Some(at) = at else { return Ok((text, "")) };
    let (whole, fraction) = (&text[..at], &text[at + 1..]);
    let is_group = |text: &str| matches!(text.len(), 1..=3) && digits(text.as_bytes()).is_some();
    let could_group = is_group(whole) && whole != "0" && is_group(fraction) && fraction.len() == 3;
    if mark.is_none() && !has_exponent && could_group {
        return Err(Unreadable::Ambiguous);
    }
    Ok((whole, fraction))
}

/// The bytes in a unit, which counts in 1,024s as the flags do.
pub(super) fn size_unit(name: &str) -> Option<u64> {
    match name.to_ascii_lowercase().as_str() {
        "b" | "byte" | "bytes" => Some(1),
        "k" | "kb" | "kib" | "kbytes" => Some(1 << 10),
        "m" | "mb" | "mib" | "mbytes" => Some(1 << 20),
        "g" | "gb" | "gib" => Some(1 << 30),
        _ => None,
    }
}

/// Bytes. A number with no unit counts in `bare_unit`.
pub(super) fn size(
    text: &[u8],
    bare_unit: u64,
    mark: Option<DecimalMark>,
) -> Result<u32, Unreadable> {
    let (number, unit) = quantity(text, mark)?;
    let unit = if unit.is_empty() { Some(bare_unit) } else { size_unit(unit) };
    // A fraction of a byte shows that the column holds something else.
    let unit = unit.filter(|&unit| unit > 1 || number.fract() == 0.0);
    let bytes = unit.and_then(|unit| u32::try_from((number * unit as f64).round() as u64).ok());
    bytes.ok_or(Unreadable::Malformed)
}
