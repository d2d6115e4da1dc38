//! `origin_latency`, by which a client reports how long a fetch took.

use super::ServerCommand;
use crate::base::{MAX_LATENCY_MS, is_origin_name};

/// Takes the words after the verb. An error is the line to answer with.
pub(super) fn latency<'a>(words: &[&'a [u8]]) -> Result<ServerCommand<'a>, &'static str> {
    let [origin, milliseconds] = *words else {
        return Err("CLIENT_ERROR usage: origin_latency NAME MILLISECONDS [noreply]");
    };
    let origin = str::from_utf8(origin)
        .ok()
        .filter(|name| is_origin_name(name))
        .ok_or("CLIENT_ERROR an origin's name is 1 to 32 letters, digits, _, - or .")?;
    let milliseconds = str::from_utf8(milliseconds)
        .ok()
        .and_then(|text| text.parse::<f32>().ok())
        .filter(|it| it.is_sign_positive() && *it <= MAX_LATENCY_MS)
        .ok_or("CLIENT_ERROR a latency is from 0 to 60000 milliseconds")?;
    Ok(ServerCommand::OriginLatency { origin, milliseconds })
}
