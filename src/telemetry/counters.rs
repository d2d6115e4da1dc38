//! Declaring a set of counters.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// An enum that [`counters!`] has made.
pub(crate) trait CounterSet: Copy + 'static {
    /// Each counter, with its name in `stats` and its meaning.
    const ALL: &[(Self, &str, &str)];

    fn index(self) -> usize;
}

macro_rules! counters {
    ($visibility:vis $kind:ident: $($variant:ident $name:literal $help:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        $visibility enum $kind { $($variant,)* }

        impl $crate::telemetry::CounterSet for $kind {
            const ALL: &[(Self, &str, &str)] = &[$((Self::$variant, $name, $help),)*];

            fn index(self) -> usize {
                self as usize
            }
        }
    };
}
pub(crate) use counters;

/// The values of a set of counters, which any thread may add to.
pub(crate) struct Counts<C>(Box<[AtomicU64]>, PhantomData<C>);

impl<C: CounterSet> Default for Counts<C> {
    fn default() -> Self {
        Self(C::ALL.iter().map(|_| AtomicU64::new(0)).collect(), PhantomData)
    }
}

impl<C: CounterSet> Counts<C> {
    pub(crate) fn add(&self, counter: C, amount: usize) {
        if amount > 0 {
            self.0[counter.index()].fetch_add(amount as u64, Relaxed);
        }
    }

    pub(crate) fn get(&self, counter: C) -> u64 {
        self.0[counter.index()].load(Relaxed)
    }
}
