//! The keys that clients tried to change while their owner was out of reach.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

/// After failed writes to more keys than this, a member that comes back keeps nothing.
const MAX_KEYS: usize = 1 << 16;

#[derive(Default)]
pub(super) struct FailedWrites {
    /// Each with the time of its last failure.
    keys: BTreeMap<Box<[u8]>, Instant>,
    /// When one was last made that `keys` does not name.
    unnamed: Option<Instant>,
}

impl FailedWrites {
    pub(super) fn note(&mut self, key: &[u8]) {
        if self.keys.insert(key.into(), Instant::now()).is_none() && self.keys.len() > MAX_KEYS {
            let mut times: Vec<_> = self.keys.values().copied().collect();
            let oldest = *times.select_nth_unstable(MAX_KEYS / 8).1;
            self.keys.retain(|_, when| *when > oldest);
            self.unnamed = self.unnamed.max(Some(oldest));
        }
    }

    /// Any key may have been written.
    pub(super) fn note_sweep(&mut self) {
        (self.unnamed, self.keys) = (Some(Instant::now()), BTreeMap::new());
    }

    /// `None` if they cannot all be named.
    pub(super) fn of_last(&self, time: Duration) -> Option<Vec<&[u8]>> {
        let is_recent = |when: &Instant| when.elapsed() <= time;
        let recent = self.keys.iter().filter(|(_, when)| is_recent(when)).map(|(key, _)| &**key);
        self.unnamed.filter(is_recent).is_none().then(|| recent.collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failed_writes_are_named_until_too_many_keys_have_had_one() {
        let (mut failed, hour) = (FailedWrites::default(), Duration::from_secs(3600));
        (0..3 * MAX_KEYS).for_each(|number| failed.note(&(number % MAX_KEYS).to_le_bytes()));
        assert_eq!(failed.of_last(hour).map(|keys| keys.len()), Some(MAX_KEYS));
        failed.note(b"k");
        assert_eq!(failed.of_last(hour), None);
    }
}
