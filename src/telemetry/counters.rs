//! Declaring a set of counters.

/// Makes an enum of counters, and a list of each with its name in `stats` and its meaning.
macro_rules! counters {
    ($visibility:vis $kind:ident $list:ident: $($variant:ident $name:literal $help:literal,)*) => {
        #[derive(Clone, Copy, Debug)]
        $visibility enum $kind { $($variant,)* }

        $visibility const $list: &[($kind, &str, &str)] = &[$(($kind::$variant, $name, $help),)*];
    };
}
pub(crate) use counters;
