//! Running the machines' processes. Each has a runtime and clocks of its own, so it can be stopped
//! whole while the others go on.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{Instant, advance, sleep_until};

use super::node;
use super::schedule::NODES;
use super::world::{Halt, SharedWorld, TICK, Uplink, host, show_boot_clock};

struct Running {
    runtime: Runtime,
    main: JoinHandle<()>,
    /// Where its monotonic clock should be.
    time: Instant,
}

#[derive(Default)]
pub(super) struct Machines([Option<Running>; NODES]);

impl Machines {
    /// Starts and kills processes as the world says, and runs each that is awake for one tick.
    pub(super) fn step(&mut self, shared: &SharedWorld) -> Result<(), String> {
        let mut order: [_; NODES] = std::array::from_fn(|node| node);
        shared.lock().rng.shuffle(&mut order);
        for node in order {
            let (up, halt, now) = {
                let world = &mut *shared.lock();
                let machine = &mut world.machines[node];
                let has_stopped = std::mem::take(&mut machine.has_stopped);
                machine.is_stopping &= !has_stopped && machine.process.is_some();
                (!has_stopped && (machine.up || machine.is_stopping), machine.halt, world.now)
            };
            show_boot_clock(node, now);
            if up != self.0[node].is_some() {
                let network = Arc::clone(&shared.lock().network);
                network.lock().listen(node, up);
                shared.lock().machines[node].process = None;
                self.0[node] =
                    up.then(|| start(Uplink { world: Arc::clone(shared), network, node }));
            }
            let Some(Running { runtime, main, time }) = &mut self.0[node] else { continue };
            if halt != Some(Halt::Suspended) {
                *time += TICK;
            }
            if halt.is_none() {
                runtime.block_on(async {
                    let missed = (*time - TICK).saturating_duration_since(Instant::now());
                    if missed > Duration::ZERO {
                        advance(missed).await;
                    }
                    sleep_until(*time).await;
                });
            }
            if main.is_finished() && !shared.lock().machines[node].has_stopped {
                return Err(format!("{} panicked", host(node)));
            }
        }
        Ok(())
    }
}

fn start(uplink: Uplink) -> Running {
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
    let runtime = runtime.expect("a runtime without I/O needs nothing");
    let (main, time) = {
        let _context = runtime.enter();
        (tokio::spawn(node::run(uplink)), Instant::now())
    };
    Running { runtime, main, time }
}
