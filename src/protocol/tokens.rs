//! The words and numbers of a command line.

use nom::Parser;
use nom::character::complete as decimal;
use nom::combinator::all_consuming;

use crate::base::Ttl;

/// The words of a line, which runs of spaces separate.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tokens<'a>(pub &'a [u8]);

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        while let [b' ', rest @ ..] = self.0 {
            self.0 = rest;
        }
        let (token, rest) = self.0.split_at(find_space(self.0));
        self.0 = rest;
        (!token.is_empty()).then_some(token)
    }
}

impl Tokens<'_> {
    /// Whether the last of the remaining words is `noreply`.
    #[inline]
    pub(super) fn end_in_noreply(mut self) -> bool {
        while let [rest @ .., b' '] = self.0 {
            self.0 = rest;
        }
        self.0.ends_with(b" noreply")
    }
}

/// The position of the first space, or the length. Words are too short to repay a call to `memchr`.
#[inline]
fn find_space(bytes: &[u8]) -> usize {
    const ONES: u64 = u64::from_ne_bytes([1; 8]);
    let (words, rest) = bytes.as_chunks::<8>();
    for (number, word) in words.iter().enumerate() {
        let difference = u64::from_le_bytes(*word) ^ (ONES * u64::from(b' '));
        let spaces = difference.wrapping_sub(ONES) & !difference & ONES << 7;
        if spaces != 0 {
            return number * 8 + spaces.trailing_zeros() as usize / 8;
        }
    }
    words.len() * 8 + rest.iter().position(|&byte| byte == b' ').unwrap_or(rest.len())
}

#[inline]
pub(super) fn number<T: TryFrom<u64>>(token: &[u8]) -> Option<T> {
    let (_, value) = all_consuming(decimal::u64::<_, ()>).parse(token).ok()?;
    value.try_into().ok()
}

/// memcached reads a minus with no digits as zero.
#[inline]
fn signed(token: &[u8]) -> Option<i64> {
    match all_consuming(decimal::i64::<_, ()>).parse(token) {
        Ok((_, value)) => Some(value),
        Err(_) => (token == b"-").then_some(0),
    }
}

/// A lifetime, which may be negative. Unix times reach to 2106.
#[inline]
pub(super) fn ttl(token: &[u8]) -> Option<Ttl> {
    signed(token).filter(|&seconds| seconds <= u32::MAX.into()).map(Ttl::from_signed)
}

/// The length of a value. memcached keeps it, with the line ending, in a C `int`.
#[inline]
pub(super) fn value_length(token: &[u8]) -> Option<usize> {
    let bytes = signed(token).filter(|_| !token.starts_with(b"+"))?;
    usize::try_from(bytes).ok().filter(|&bytes| bytes <= i32::MAX as usize - 2)
}

/// Whether a key can be written in a text reply as it is.
pub(super) fn is_one_token(key: &[u8]) -> bool {
    !key.iter().any(|byte| matches!(byte, b' ' | b'\r' | b'\n' | 0))
}
