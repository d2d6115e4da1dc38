//! Counts of requests. Each worker has its own, and they are summed when asked for.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::utils::CachePadded;

use super::{CounterSet, counters};
use crate::base::{Mode, Op, Outcome, Refusal};

counters! {
    pub(crate) Counter:
    Connections "total_connections" "Connections accepted.",
    Rejected "rejected_connections" "Connections refused for being over a limit.",
    Sets "cmd_set" "Storage commands, including cas.",
    Flushes "cmd_flush" "flush_all commands.",
    MetaDebugs "cmd_meta" "me commands.",
    GetHits "get_hits" "Keys read and found.",
    GetMisses "get_misses" "Keys read and not found.",
    DeleteMisses "delete_misses" "Deletes that removed nothing.",
    DeleteHits "delete_hits" "Deletes that removed or invalidated an item.",
    IncrMisses "incr_misses" "Increments of missing keys.",
    IncrHits "incr_hits" "Increments done.",
    DecrMisses "decr_misses" "Decrements of missing keys.",
    DecrHits "decr_hits" "Decrements done.",
    CasMisses "cas_misses" "cas commands on missing keys.",
    CasHits "cas_hits" "cas commands that stored their value.",
    CasConflicts "cas_badval" "cas commands whose token was out of date.",
    TouchHits "touch_hits" "Keys touched and found.",
    TouchMisses "touch_misses" "Keys touched and not found.",
    TooLarge "store_too_large" "Writes refused as larger than the item limit.",
    NoMemory "store_no_memory" "Writes refused for lack of memory.",
    RefusedLines "get_lines_refused" "get lines refused for their length or for lack of memory.",
    SlowReaders "slow_reader_kicks" "Connections closed because their unread replies held memory that others needed.",
    Unavailable "cluster_unavailable" "Commands that failed because the key's node could not be reached.",
    Logins "auth_cmds" "Attempts to log in.",
    FailedLogins "auth_errors" "Attempts to log in that were refused.",
    FailedHandshakes "ssl_handshake_errors" "Clients whose TLS handshake failed.",
    BytesRead "bytes_read" "Bytes received from clients.",
    BytesWritten "bytes_written" "Bytes sent to clients.",
    Yields "conn_yields" "Times that a busy connection gave others a turn.",
    IdleKicks "idle_kicks" "Connections closed for being idle.",
}

/// One thread's counts.
pub(crate) struct Counters([AtomicU64; Counter::ALL.len()]);

impl Counters {
    /// Only the owning thread may add, which spares a locked instruction.
    #[inline]
    pub(crate) fn add(&self, counter: Counter, amount: usize) {
        let count = &self.0[counter as usize];
        count.store(count.load(Relaxed) + amount as u64, Relaxed);
    }

    #[inline(always)]
    pub(crate) fn record(&self, op: &Op<'_>, outcome: &Outcome<'_>) {
        let refusal = match outcome {
            Outcome::Refused(reason) => Some(*reason),
            _ => None,
        };
        let either = |hit, miss| if refusal.is_none() { hit } else { miss };
        let counter = match (op, refusal) {
            (_, Some(Refusal::TooLarge)) => Counter::TooLarge,
            (_, Some(Refusal::Unavailable)) => Counter::Unavailable,
            (_, Some(Refusal::NoMemory)) => Counter::NoMemory,
            (Op::Get(get), _) if get.touch.is_some() => {
                either(Counter::TouchHits, Counter::TouchMisses)
            }
            (Op::Get(_), _) => either(Counter::GetHits, Counter::GetMisses),
            (Op::Put(put), _) => {
                if put.compare.is_some() && matches!(put.mode, Mode::Set | Mode::Replace) {
                    let miss = if refusal == Some(Refusal::NotFound) {
                        Counter::CasMisses
                    } else {
                        Counter::CasConflicts
                    };
                    self.add(either(Counter::CasHits, miss), 1);
                }
                Counter::Sets
            }
            (Op::Delete(_), _) => either(Counter::DeleteHits, Counter::DeleteMisses),
            (Op::Count(count), None | Some(Refusal::NotFound)) => match count.decrement {
                true => either(Counter::DecrHits, Counter::DecrMisses),
                false => either(Counter::IncrHits, Counter::IncrMisses),
            },
            (Op::Count(_) | Op::Reject { .. }, _) => return,
        };
        self.add(counter, 1);
    }
}

pub(crate) struct AllCounters {
    workers: Box<[CachePadded<Counters>]>,
    /// For rare events outside the workers.
    shared: [AtomicU64; Counter::ALL.len()],
}

impl AllCounters {
    pub(crate) fn new(workers: usize) -> Self {
        let zeros = || [const { AtomicU64::new(0) }; Counter::ALL.len()];
        Self { workers: (0..workers).map(|_| Counters(zeros()).into()).collect(), shared: zeros() }
    }

    #[inline]
    pub(crate) fn of_worker(&self, worker: usize) -> &Counters {
        &self.workers[worker]
    }

    pub(crate) fn add_shared(&self, counter: Counter) {
        self.shared[counter as usize].fetch_add(1, Relaxed);
    }

    /// A sum that rises with each request for a key that may have changed its item.
    pub(crate) fn changes(&self) -> u64 {
        use Counter::*;
        let writes = [Sets, TooLarge, NoMemory, Unavailable, DeleteHits, DeleteMisses];
        let updates = [IncrHits, IncrMisses, DecrHits, DecrMisses, TouchHits, TouchMisses];
        writes.into_iter().chain(updates).map(|counter| self.total(counter)).sum()
    }

    pub(crate) fn total(&self, counter: Counter) -> u64 {
        let all = self.workers.iter().map(|worker| &worker.0).chain([&self.shared]);
        all.map(|counts| counts[counter as usize].load(Relaxed)).sum()
    }
}
