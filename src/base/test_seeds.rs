//! The seeds of random tests.

use std::ops::Range;

/// The seeds named by `TEST_SEEDS`, or else the `usual` ones.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("TEST_SEEDS") else { return usual };
    let number = |text: &str| text.parse::<u64>().expect("TEST_SEEDS is N or FIRST..END");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}
