//! Receiving a large value straight into the pages that will hold it.
//!
//! Pages are taken as bytes arrive, never more than have come already, so a length that is only
//! announced costs nothing. They count against the memory limit and push items out, so values on
//! their way in may add up to a quarter of it at most, and the rest wait their turn in the socket.
//! While any wait, a sender that stalls or trickles loses its turn and gets an out-of-memory reply.

use std::future::poll_fn;
use std::io::{self, IoSliceMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::buffers::Input;
use super::counters::Counter;
use super::session::Session;
use super::transport::Transport;
use crate::memory::{Blob, PAGE_BYTES};
use crate::protocol::Received;

const MAX_WAIT: Duration = Duration::from_secs(30);
/// While others wait, the longest silence, and the lowest rate over more than that.
const MAX_STALL: Duration = Duration::from_millis(500);
const MIN_BYTES_PER_SECOND: f64 = 128e3;
/// The most pages taken at once, which bounds how long evicting for them delays other clients.
const STEP_PAGES: usize = 32;

pub(super) struct Uploads {
    pages: Semaphore,
    waiting: AtomicUsize,
}

impl Uploads {
    pub(super) fn new(memory_bytes: usize, max_item_bytes: usize) -> Self {
        let pages = (memory_bytes / 4).max(max_item_bytes) / PAGE_BYTES;
        Self { pages: Semaphore::new(pages), waiting: AtomicUsize::new(0) }
    }

    async fn admit(&self, pages: usize) -> Option<SemaphorePermit<'_>> {
        if let Ok(permit) = self.pages.try_acquire_many(pages as u32) {
            return Some(permit);
        }
        self.waiting.fetch_add(1, Relaxed);
        let permit = timeout(MAX_WAIT, self.pages.acquire_many(pages as u32)).await;
        self.waiting.fetch_sub(1, Relaxed);
        permit.ok()?.ok()
    }
}

/// Receives the first `pages` pages of the value that starts at offset `at` of `input`, taking what
/// is there already out of it.
pub(super) async fn receive(
    stream: &mut impl Transport,
    session: &Session,
    input: &mut Input,
    at: usize,
    pages: usize,
) -> io::Result<Received> {
    let node = session.node();
    let mut filled = input.bytes.len() - at;
    let permit = node.uploads.admit(pages).await;
    let mut blob = node.store.new_blob();
    let grow = |blob: &mut Blob, count: usize| {
        let fits = node.store.make_room(Blob::cost(count), node.clock.now());
        fits.then(|| blob.grow(count)).is_some()
    };
    let started = permit.is_some() && grow(&mut blob, filled.div_ceil(PAGE_BYTES));
    blob.copy_from(&input.bytes[at..]);
    input.bytes.truncate(at);
    input.park();
    if !started {
        return Ok(Received::Lost(filled));
    }
    let (admitted, mut progressed) = (Instant::now(), Instant::now());
    while filled < pages * PAGE_BYTES {
        let held = blob.pages();
        if blob.len() - filled < PAGE_BYTES && held < pages {
            if !grow(&mut blob, held.min(STEP_PAGES).min(pages - held)) {
                return Ok(Received::Lost(filled));
            }
            tokio::task::consume_budget().await;
        }
        let mut buffers: Vec<_> = blob.runs_mut(filled).map(IoSliceMut::new).collect();
        let read =
            timeout(MAX_STALL, poll_fn(|cx| stream.poll_read_vectored(cx, &mut buffers))).await;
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
        let allowed = MAX_STALL + Duration::from_secs_f64(filled as f64 / MIN_BYTES_PER_SECOND);
        if node.uploads.waiting.load(Relaxed) > 0
            && (progressed.elapsed() >= MAX_STALL || admitted.elapsed() > allowed)
        {
            return Ok(Received::Lost(filled));
        }
    }
    Ok(Received::Pages(Arc::new(blob)))
}
