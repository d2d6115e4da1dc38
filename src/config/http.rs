//! The token of the HTTP API.

use super::settings::{Form, Setting, row, set};
use super::validate::refuse;
use super::value::unless_empty;
use super::{Config, ConfigError};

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
    pub(super) fn validate_http(&self) -> Result<(), ConfigError> {
        match (&self.http_token, self.http_listen) {
            (Some(token), _) => check_http_token(token.expose()),
            (None, Some(address)) if !address.ip().to_canonical().is_loopback() => refuse(
                "http_listen",
                format!(
                    "other hosts can reach {address}, so it needs a token; give --http-token-file"
                ),
            ),
            _ => Ok(()),
        }
    }
}

/// A token must fit in a header.
pub(super) fn check_http_token(token: &str) -> Result<(), ConfigError> {
    if (1..=MAX_TOKEN_BYTES).contains(&token.len()) && token.bytes().all(|it| it.is_ascii_graphic())
    {
        return Ok(());
    }
    let limit = format!("1 to {MAX_TOKEN_BYTES} ASCII letters, digits or signs");
    refuse("http_token", format!("the HTTP token must be {limit}"))
}
