//! A bound on the memory that all connections hold in requests that have only partly arrived.
//!
//! A request takes its [`Share`] as its bytes arrive. When the allowance is used up, a request waits
//! with its bytes in the socket. All of them could then be waiting for each other, so one at a time,
//! in order, may go over the limit until it is complete. While memory is short, a sender that
//! stalls or trickles should be refused, which [`Share::is_a_burden`] tells.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use crate::memory::{Budget, Charge};

/// How long a request waits for more memory.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// While memory is short, a sender may fall this far behind this rate.
const PATIENCE: Duration = Duration::from_secs(5);
const MIN_BYTES_PER_SECOND: f64 = 128e3;

/// The limit, given the bytes now held. It is asked each time, because `cache_memlimit` moves it.
type Limit = Box<dyn Fn(usize) -> usize + Send + Sync>;

pub(crate) struct Allowance {
    limit: Limit,
    /// Only adds up the shares, and has no limit of its own.
    held: Arc<Budget>,
    waiting: AtomicUsize,
    freed: Notify,
    overdraft: Arc<Semaphore>,
}

impl Allowance {
    pub(crate) fn new(limit: impl Fn(usize) -> usize + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self {
            limit: Box::new(limit),
            held: Budget::new(usize::MAX),
            waiting: AtomicUsize::new(0),
            freed: Notify::new(),
            overdraft: Arc::new(Semaphore::new(1)),
        })
    }

    pub(crate) fn held(&self) -> usize {
        self.held.used()
    }

    pub(crate) fn limit(&self) -> usize {
        (self.limit)(self.held())
    }

    /// An empty share.
    pub(crate) fn share(self: &Arc<Self>) -> Share {
        let due = Instant::now() + PATIENCE;
        Share { allowance: Arc::clone(self), charge: Charge::new(&self.held), overdraft: None, due }
    }

    fn has_room(&self, bytes: usize) -> bool {
        self.held() + bytes <= self.limit()
    }
}

/// Counts a request as waiting until it is dropped.
struct Waiting<'a>(&'a AtomicUsize);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// One request's part of an [`Allowance`], given back when dropped.
pub(crate) struct Share {
    allowance: Arc<Allowance>,
    charge: Charge,
    overdraft: Option<OwnedSemaphorePermit>,
    /// When the sender will have fallen too far behind.
    due: Instant,
}

impl Share {
    pub(crate) fn bytes(&self) -> usize {
        self.charge.bytes()
    }

    /// Takes `bytes` more, and waits for them if it must. False if they did not come in time.
    pub(crate) async fn grow(&mut self, bytes: usize) -> bool {
        if !self.allowance.has_room(bytes) && !self.wait_for(bytes).await {
            return false;
        }
        self.charge.set(self.bytes() + bytes);
        true
    }

    async fn wait_for(&mut self, bytes: usize) -> bool {
        let allowance = &*self.allowance;
        allowance.waiting.fetch_add(1, Relaxed);
        let _waiting = Waiting(&allowance.waiting);
        let mut turn = pin!(Arc::clone(&allowance.overdraft).acquire_owned());
        let mut too_late = pin!(sleep(MAX_WAIT));
        while self.overdraft.is_none() {
            let freed = allowance.freed.notified();
            if allowance.has_room(bytes) {
                return true;
            }
            tokio::select! {
                permit = &mut turn => self.overdraft = Some(permit.expect("it is never closed")),
                () = freed => {}
                () = &mut too_late => return false,
            }
            self.due = Instant::now() + PATIENCE;
        }
        true
    }

    /// Notes that the client has moved `bytes`, which may be none, and tells whether it has fallen
    /// behind while memory is short.
    pub(super) fn is_a_burden(&mut self, bytes: usize) -> bool {
        let (allowance, now) = (&self.allowance, Instant::now());
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
        self.due = (self.due + earned).min(now + PATIENCE);
        let is_behind = self.due <= now;
        self.due = self.due.max(now);
        is_behind && (allowance.waiting.load(Relaxed) > 0 || allowance.held() > allowance.limit())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.charge.set(0);
        self.allowance.freed.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_request_at_a_time_may_go_over_and_the_others_wait() {
        let allowance = Allowance::new(|_| 100);
        let [mut first, mut second, mut third] = [(); 3].map(|()| allowance.share());
        assert!(first.grow(50).await && second.grow(50).await);
        assert!(first.grow(30).await && first.grow(30).await);
        let started = Instant::now();
        assert!(!third.grow(1).await);
        assert_eq!((started.elapsed(), allowance.held()), (MAX_WAIT, 160));

        let both = tokio::join!(second.grow(40), third.grow(40), async { drop(first) });
        assert_eq!((both, allowance.held()), ((true, true, ()), 130));
        drop((second, third));
        assert_eq!(allowance.held(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_sender_is_a_burden_only_while_memory_is_short() {
        let allowance = Allowance::new(|_| 100);
        let [mut slow, mut steady] = [(); 2].map(|()| allowance.share());
        assert!(slow.grow(60).await);
        sleep(100 * PATIENCE).await;
        assert!(!slow.is_a_burden(0) && !steady.is_a_burden(0));
        assert!(steady.grow(60).await);
        for _ in 0..20 {
            sleep(Duration::from_secs(1)).await;
            assert!(slow.is_a_burden(1000) && !steady.is_a_burden(200_000));
        }
        sleep(PATIENCE / 2).await;
        assert!(!steady.is_a_burden(0));
    }
}
