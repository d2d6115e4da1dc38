//! Whether new connections are being turned away, for the log and the figures.

use std::fs::File;
use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::telemetry::FlappingFault;

const ACCEPT: &str = "accept connections";
const ADMIT: &str = "admit more clients";
/// Accepting counts as failing for this long after each error.
const ERROR_LASTS: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct AcceptHealth {
    /// The system gives errors, most likely for want of descriptors.
    pub errors: FlappingFault,
    /// Clients are refused because of `-c`.
    pub limit: FlappingFault,
    last_error: Mutex<Option<Instant>>,
    outages: Mutex<Outages>,
}

/// The times during which either fault stood.
#[derive(Default)]
struct Outages {
    count: u64,
    ended: Duration,
    since: Option<Instant>,
}

impl AcceptHealth {
    /// Any listener's `accept` has failed.
    pub(crate) fn failed(&self, error: &io::Error) {
        let advice = match error.raw_os_error() {
            Some(libc::EMFILE) => "; raise the limit on open files (ulimit -n, or LimitNOFILE)",
            Some(libc::ENFILE) => "; raise the sysctl fs.file-max",
            // The client left while it waited.
            Some(libc::ECONNABORTED) => return,
            _ => "",
        };
        *self.last_error.lock() = Some(Instant::now());
        self.errors.failed(ACCEPT, format_args!("{error}{advice}"));
        self.note_outage();
    }

    pub(crate) fn reached(&self, limit: usize) {
        self.limit
            .failed(ADMIT, format_args!("the limit of {limit} connections is reached; raise -c"));
        self.note_outage();
    }

    /// Ends the faults whose causes are gone, which no new client need come to show.
    pub(crate) fn review(&self, has_room: bool) {
        if has_room {
            self.limit.worked(ADMIT);
        }
        let is_recent = self.last_error.lock().is_some_and(|time| time.elapsed() < ERROR_LASTS);
        if self.errors.stands() && !is_recent && File::open("/dev/null").is_ok() {
            self.errors.worked(ACCEPT);
        }
        self.note_outage();
    }

    pub(crate) fn is_accepting(&self) -> bool {
        !self.errors.stands() && !self.limit.stands()
    }

    /// How often the server has stopped accepting, and for how long in all.
    pub(crate) fn outages(&self) -> (u64, Duration) {
        let Outages { count, ended, since } = *self.outages.lock();
        (count, ended + since.map_or(Duration::ZERO, |since| since.elapsed()))
    }

    fn note_outage(&self) {
        let outages = &mut *self.outages.lock();
        match (self.is_accepting(), outages.since) {
            (false, None) => {
                (outages.count, outages.since) = (outages.count + 1, Some(Instant::now()))
            }
            (true, Some(since)) => {
                (outages.ended, outages.since) = (outages.ended + since.elapsed(), None)
            }
            _ => {}
        }
    }
}
