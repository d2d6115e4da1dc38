//! The numbers that a server reports. Its parts count in whatever way is cheapest for them, and
//! are read only when somebody asks.

use super::{CounterSet, Counts};

/// The lines of a reply to `stats`.
pub(crate) type Rows = Vec<(String, String)>;

/// A part of the server that has numbers to report.
pub(crate) trait Source: Send + Sync {
    fn report(&self, figures: &mut Figures);

    /// The reply to `stats GROUP`, if the group is this part's.
    fn group(&self, _name: &[u8]) -> Option<Rows> {
        None
    }
}

/// One number, under memcached's name for it where there is one.
pub(crate) struct Figure {
    pub name: &'static str,
    pub help: &'static str,
    /// Whether it only ever rises.
    pub is_counter: bool,
    pub value: u64,
}

#[derive(Default)]
pub(crate) struct Figures {
    /// These are in `stats` and in `/metrics`.
    pub stats: Vec<Figure>,
    /// Gauges that only `/metrics` has: each one's key, meaning and value.
    pub(super) metrics: Vec<(metrics::Key, &'static str, f64)>,
}

impl Figures {
    pub(crate) fn gauge(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.stats.push(Figure { name, help, is_counter: false, value });
    }

    pub(crate) fn counter(&mut self, name: &'static str, help: &'static str, value: u64) {
        self.stats.push(Figure { name, help, is_counter: true, value });
    }

    pub(crate) fn counts<C: CounterSet>(&mut self, counts: &Counts<C>) {
        C::ALL.iter().for_each(|&(it, name, help)| self.counter(name, help, counts.get(it)));
    }

    /// A gauge that `stats` cannot show, because it has a label, a fraction or a sign.
    pub(crate) fn metric(
        &mut self,
        name: &str,
        help: &'static str,
        label: &[(&'static str, &str)],
        value: f64,
    ) {
        let labels = label.iter().map(|&(key, value)| metrics::Label::new(key, value.to_owned()));
        let key = metrics::Key::from_parts(format!("tidecache_{name}"), Vec::from_iter(labels));
        self.metrics.push((key, help, value));
    }
}

/// Adds a table of gauges or counters. A row is a name, a meaning, and a whole number or a `bool`.
macro_rules! report {
    ($figures:ident.$kind:ident: $($name:literal $help:literal => $value:expr,)*) => {
        $($figures.$kind($name, $help, u64::try_from($value).unwrap_or(u64::MAX));)*
    };
}
pub(crate) use report;
