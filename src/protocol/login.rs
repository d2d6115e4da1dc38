//! What a connection understands until it has logged in: SASL PLAIN in the binary protocol, and in
//! text a `set` of any key whose value is `user password`.

use super::tokens::{self, Tokens};
use super::{Decoder, Output, State, Stop, binary};

/// For a line, and again for the credentials.
const MAX_BYTES: usize = 2048;

/// What came of one request before the login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Login {
    Accepted,
    Refused,
    /// It was no attempt to log in.
    Other,
}

impl Decoder {
    /// Takes one request off `input` and writes its reply. `admit` judges a user and a password.
    pub(crate) fn log_in(
        &mut self,
        input: &mut &[u8],
        admit: impl Fn(&[u8], &[u8]) -> bool,
        out: &mut Output,
    ) -> Result<Login, Stop> {
        if let State::Detect = self.state {
            self.state = State::detect(*input.first().ok_or(Stop::NeedMore)?);
        }
        match self.state {
            State::Binary => binary::log_in(input, MAX_BYTES, admit, out),
            _ => text(input, admit, out),
        }
    }
}

fn text(
    input: &mut &[u8],
    admit: impl Fn(&[u8], &[u8]) -> bool,
    out: &mut Output,
) -> Result<Login, Stop> {
    let Some(line_feed) = memchr::memchr(b'\n', input) else {
        return Err(if input.len() > MAX_BYTES { Stop::Close } else { Stop::NeedMore });
    };
    let (line, rest) = input.split_at(line_feed + 1);
    let mut words = Tokens(line.trim_ascii_end());
    let (Some(b"set"), Some(length)) = (words.next(), words.nth(3).and_then(tokens::value_length))
    else {
        *input = rest;
        out.put_line("CLIENT_ERROR unauthenticated");
        return Ok(Login::Other);
    };
    if length > MAX_BYTES || line.len() > MAX_BYTES {
        out.put_line("CLIENT_ERROR auth token too long");
        return Err(Stop::Close);
    }
    let (body, rest) = rest.split_at_checked(length + 2).ok_or(Stop::NeedMore)?;
    *input = rest;
    let (reply, login) =
        match body.strip_suffix(b"\r\n").map(|body| (body, memchr::memchr(b' ', body))) {
            None => ("CLIENT_ERROR bad command line termination", Login::Other),
            Some((_, None)) => ("CLIENT_ERROR bad authentication token format", Login::Other),
            Some((body, Some(space))) if admit(&body[..space], &body[space + 1..]) => {
                ("STORED", Login::Accepted)
            }
            Some(_) => ("CLIENT_ERROR authentication failure", Login::Refused),
        };
    out.put_line(reply);
    Ok(login)
}
