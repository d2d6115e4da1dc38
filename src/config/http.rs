//! The token of the HTTP API.

use super::Config;
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, refuse_if};
use super::value::unless_empty;

const MAX_TOKEN_BYTES: usize = 1024;

pub(super) static ROWS: &[Setting] = &[
    row("http_token", None, Form::Value("TOKEN"))
        .help("The token that the HTTP API asks for; required unless it is on loopback")
        .apply(|d, text| set(&mut d.http_token.text, unless_empty(text))),
    row("http_token_file", None, Form::Value("FILE"))
        .help("Read that token from this file")
        .apply(|d, text| set(&mut d.http_token.file, unless_empty(text))),
];

impl Config {
    pub(super) fn validate_http(&self) -> Checked {
        match (&self.http_token, self.http_listen) {
            (Some(token), _) => check_token(token.expose()),
            (None, Some(address)) => {
                let fix = "give --http-token-file";
                let problem =
                    format!("other hosts can reach {address}, so it needs a token; {fix}");
                refuse_if(!address.ip().to_canonical().is_loopback(), "http_listen", problem)
            }
            _ => Ok(()),
        }
    }
}

/// A token must fit in a header.
pub(super) fn check_token(token: &str) -> Checked {
    let is_sound = (1..=MAX_TOKEN_BYTES).contains(&token.len())
        && token.bytes().all(|it| it.is_ascii_graphic());
    let limit = format!("1 to {MAX_TOKEN_BYTES} ASCII letters, digits or signs");
    refuse_if(!is_sound, "http_token", format!("the HTTP token must be {limit}"))
}

#[cfg(test)]
mod tests {
    use crate::config::testing::assert_last_is_blamed;

    #[test]
    fn a_mistake_blames_its_setting() {
        assert_last_is_blamed(&[
            ("http_token= http_listen=0.0.0.0:1", "needs a token"),
            ("http_token=naïve", "ASCII"),
            ("http_token=a http_token_file=b", "only one"),
        ]);
    }
}
