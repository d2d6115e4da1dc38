//! Numbers as C's `strtol` family reads them, which is how memcached reads a stored counter, and
//! the flags and the lifetime of a storage command.

/// Blanks, a sign, digits, and then the end or a blank. Returns whether the sign was a minus.
#[inline]
fn sign_and_magnitude(text: &[u8]) -> Option<(bool, u64)> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t'..=b'\r');
    let (negative, text) = match &text[text.iter().position(|byte| !is_blank(byte))?..] {
        [sign @ (b'-' | b'+'), rest @ ..] => (*sign == b'-', rest),
        text => (false, text),
    };
    let (rest, magnitude) = nom::character::complete::u64::<_, ()>(text).ok()?;
    rest.first().is_none_or(|byte| is_blank(byte) || *byte == 0).then_some((negative, magnitude))
}

/// A negative number wraps around, and is refused unless that clears its top bit.
#[inline]
pub(crate) fn unsigned(text: &[u8]) -> Option<u64> {
    match sign_and_magnitude(text)? {
        (false, magnitude) => Some(magnitude),
        (true, magnitude) => Some(magnitude.wrapping_neg()).filter(|it| it >> 63 == 0),
    }
}

#[inline]
pub(super) fn signed(text: &[u8]) -> Option<i64> {
    match sign_and_magnitude(text)? {
        (false, magnitude) => magnitude.try_into().ok(),
        (true, magnitude) => 0i64.checked_sub_unsigned(magnitude),
    }
}
