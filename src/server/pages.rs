//! The thread that touches memory before a growing cache needs it. The first touch of a huge page
//! can take over 10 ms, which no request should wait for.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use crate::memory;
use crate::store::Store;

/// An eighth of what is in use is touched ahead, within these bounds and within the limit.
const AHEAD_BYTES: (usize, usize) = (8 << 20, 64 << 20);
const CHECK_WHILE_GROWING: Duration = Duration::from_millis(2);
const CHECK_AT_REST: Duration = Duration::from_millis(100);

/// The thread ends when the store is gone.
pub(super) fn keep_ready(store: &Arc<Store>) -> io::Result<()> {
    let store = Arc::downgrade(store);
    thread::Builder::new().name("pages".to_owned()).spawn(move || run(&store)).map(drop)
}

fn run(store: &Weak<Store>) {
    let mut touched_at = Instant::now();
    while let Some((used, limit)) = store.upgrade().map(|it| (it.used_bytes(), it.limit_bytes())) {
        // An empty cache touches nothing.
        let wanted = (used / 8).clamp(AHEAD_BYTES.0, AHEAD_BYTES.1).min(used * 4);
        let free = limit.saturating_sub(used);
        if memory::touch_ahead(wanted.min(free)) {
            touched_at = Instant::now();
        } else if touched_at.elapsed() < CHECK_AT_REST {
            thread::sleep(CHECK_WHILE_GROWING);
        } else if free < AHEAD_BYTES.0 {
            // A full cache is always low on idle pages, and must not keep waking this thread.
            thread::sleep(CHECK_AT_REST);
        } else {
            thread::sleep(CHECK_WHILE_GROWING);
            memory::wait_for_demand(CHECK_AT_REST);
        }
    }
}
