//! Receiving a large value straight into the pages that will hold it.
//!
//! Pages are taken as bytes arrive, never more than have come already, so a length that is only
//! announced costs nothing. They count against the memory limit and push items out, so an
//! [`Allowance`] bounds them. A sender that is refused gets an out-of-memory reply.

use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::sync::Arc;
use std::time::Instant;

use tokio::time::timeout;

use super::Session;
use super::buffers::{Allowance, Input, Share};
use super::connection::STALL_CHECK;
use crate::memory::{Blob, PAGE_BYTES};
use crate::protocol::Received;
use crate::server::net::transport::Transport;
use crate::store::Store;
use crate::telemetry::Counter;

/// The most pages taken at once, which bounds how long evicting for them delays other clients.
const STEP_PAGES: usize = 32;

/// Values on their way in may push items out of half of the memory. Beyond that they may use what
/// is free. They always leave an eighth for small writes, and room for the one that may go over.
pub(crate) fn allowance(store: Arc<Store>) -> Arc<Allowance> {
    Allowance::new(move |held| {
        let limit = store.limit_bytes();
        let most = (limit - limit / 8).saturating_sub(store.item_limit().bytes);
        (held + most).saturating_sub(store.used_bytes()).max(limit / 2).min(most)
    })
}

/// Receives the first `pages` pages of the value that starts at offset `at` of `input`, taking what
/// is there already out of it.
pub(crate) async fn receive(
    stream: &mut impl Transport,
    session: &Session,
    input: &mut Input,
    at: usize,
    pages: usize,
) -> io::Result<Received> {
    let node = session.node();
    let mut filled = input.bytes.len() - at;
    let (mut share, mut blob) = (node.net.uploads.share(), node.store.new_blob());
    let grow = async |share: &mut Share, blob: &mut Blob, count: usize| {
        let fits = share.grow(count * PAGE_BYTES).await
            && node.store.make_room(Blob::cost(count), node.clock.now());
        fits.then(|| blob.grow(count)).is_some()
    };
    let started = grow(&mut share, &mut blob, filled.div_ceil(PAGE_BYTES)).await;
    blob.copy_from(&input.bytes[at..]);
    input.bytes.truncate(at);
    input.park();
    if !started {
        return Ok(Received::Lost(filled));
    }
    let mut progressed = Instant::now();
    while filled < pages * PAGE_BYTES {
        let (held, before) = (blob.pages(), filled);
        if blob.len() - filled < PAGE_BYTES && held < pages {
            if !grow(&mut share, &mut blob, held.min(STEP_PAGES).min(pages - held)).await {
                return Ok(Received::Lost(filled));
            }
            tokio::task::consume_budget().await;
        }
        let mut buffers: Vec<_> = blob.runs_mut(filled).map(IoSliceMut::new).collect();
        let read =
            timeout(STALL_CHECK, poll_fn(|cx| stream.poll_read_vectored(cx, &mut buffers))).await;
        match read.ok().transpose()? {
            Some(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Some(bytes) => {
                session.counters().add(Counter::BytesRead, bytes);
                (filled, progressed) = (filled + bytes, Instant::now());
            }
            None if node.config.idle_timeout.is_some_and(|limit| progressed.elapsed() > limit) => {
                return Err(io::ErrorKind::TimedOut.into());
            }
            None => {}
        }
        if share.is_a_burden(filled - before) && filled < pages * PAGE_BYTES {
            return Ok(Received::Lost(filled));
        }
    }
    Ok(Received::Pages(Arc::new(blob)))
}
