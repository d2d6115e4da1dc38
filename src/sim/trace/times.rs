//! Times and TTLs, in any unit, as the whole seconds in which a server keeps them.

use chrono::{DateTime, NaiveDateTime};

use super::numbers::{self, DecimalMark, Unreadable};
use super::show;

const NANOS: u64 = 1_000_000_000;
/// Unix times in seconds from 2001 to 2099. No TTL is meant to be this long.
const UNIX_TIMES: std::ops::Range<u64> = 1_000_000_000..4_100_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum TimeUnit {
    #[value(name = "s")]
    Seconds,
    #[value(name = "ms")]
    Millis,
    #[value(name = "us")]
    Micros,
    /// Windows file times
    #[value(name = "100ns")]
    Ticks,
    #[value(name = "ns")]
    Nanos,
}

impl TimeUnit {
    fn per_second(self) -> u64 {
        match self {
            Self::Seconds => 1,
            Self::Millis => 1000,
            Self::Micros => 1_000_000,
            Self::Ticks => 10_000_000,
            Self::Nanos => NANOS,
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Seconds => "seconds",
            Self::Millis => "milliseconds",
            Self::Micros => "microseconds",
            Self::Ticks => "100 nanoseconds",
            Self::Nanos => "nanoseconds",
        }
    }

    /// The unit that follows a number or ends a heading.
    pub(super) fn named(name: &str) -> Option<Self> {
        match name {
            "s" | "sec" | "secs" | "second" | "seconds" => Some(Self::Seconds),
            "ms" | "msec" | "millis" | "milliseconds" => Some(Self::Millis),
            "us" | "µs" | "μs" | "usec" | "micros" | "microseconds" => Some(Self::Micros),
            "ns" | "nsec" | "nanos" | "nanoseconds" => Some(Self::Nanos),
            _ => None,
        }
    }

    /// The unit in which `time` is a Unix time of this century.
    fn of_unix_time(time: u64) -> Option<Self> {
        let units = [Self::Seconds, Self::Millis, Self::Micros, Self::Nanos];
        units.into_iter().find(|unit| UNIX_TIMES.contains(&(time / unit.per_second())))
    }
}

/// How a column gives times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Clock {
    /// A flag or the heading gave the unit.
    Stated(TimeUnit),
    /// Unix times, whose magnitude shows the unit.
    Unix(TimeUnit),
    /// Small numbers, which are taken for seconds.
    Assumed,
    Dates,
}

impl Clock {
    /// The clock of a column that starts with `first`. Reading that time reports any fault in it.
    pub(super) fn of(first: &[u8], stated: Option<TimeUnit>, mark: Option<DecimalMark>) -> Self {
        match (date(first), stated) {
            (Some(_), _) => Self::Dates,
            (None, Some(unit)) => Self::Stated(unit),
            (None, None) => {
                let unit = whole(first, mark).ok().and_then(TimeUnit::of_unix_time);
                unit.map_or(Self::Assumed, Self::Unix)
            }
        }
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Stated(unit) | Self::Unix(unit) => unit.name(),
            Self::Assumed => TimeUnit::Seconds.name(),
            Self::Dates => "ISO 8601",
        }
    }

    pub(super) fn seconds(self, text: &[u8], mark: Option<DecimalMark>) -> Result<u64, String> {
        let unreadable = |why: Unreadable| {
            let fix = "write all times as numbers or all like 2024-03-01T12:00:00Z, or give \
                       another --time-column or --no-ttl";
            why.message(text, "a time", fix)
        };
        if self == Self::Dates {
            return date(text).ok_or_else(|| unreadable(Unreadable::Malformed));
        }
        let time = whole(text, mark).map_err(unreadable)?;
        match self {
            Self::Stated(unit) => Ok(time / unit.per_second()),
            Self::Unix(unit) if TimeUnit::of_unix_time(time) == Some(unit) => {
                Ok(time / unit.per_second())
            }
            Self::Assumed | Self::Unix(TimeUnit::Seconds) if time < UNIX_TIMES.end => Ok(time),
            _ => Err(format!(
                "{} is not a likely time in {}; give --time-unit s, ms, us, 100ns or ns",
                show(text),
                self.name(),
            )),
        }
    }
}

/// A time without its fraction.
fn whole(text: &[u8], mark: Option<DecimalMark>) -> Result<u64, Unreadable> {
    // A float would lose the last digits of a time in nanoseconds.
    numbers::digits(text).map(Ok).unwrap_or_else(|| match numbers::quantity(text, mark)? {
        (time, "") => Ok(time as u64),
        _ => Err(Unreadable::Malformed),
    })
}

/// The Unix time of a date that starts with its year. With no zone it is taken as UTC.
fn date(text: &[u8]) -> Option<u64> {
    text.get(4).filter(|&&c| c == b'-' || c == b'/')?;
    let text = str::from_utf8(text).ok()?;
    let time = DateTime::parse_from_rfc3339(text).map(|it| it.timestamp()).ok().or_else(|| {
        let text = text.trim_end_matches("UTC").trim_end();
        let text = &text.replace('/', "-").replacen('T', " ", 1).replacen(',', ".", 1);
        ["%F %T%.f", "%F %R"].into_iter().find_map(|form| {
            let (local, zone) = NaiveDateTime::parse_and_remainder(text, form).ok()?;
            if zone.is_empty() {
                return Some(local.and_utc().timestamp());
            }
            Some(DateTime::parse_from_str(text, &format!("{form} %#z")).ok()?.timestamp())
        })
    });
    time?.try_into().ok()
}

/// A field as a time in any unit, for telling whether a column holds times.
pub(super) fn instant(text: &[u8]) -> Option<f64> {
    let number = numbers::quantity(text, Some(DecimalMark::Point))
        .or_else(|_| numbers::quantity(text, Some(DecimalMark::Comma)));
    let number = number.ok().filter(|(_, unit)| unit.is_empty()).map(|(number, _)| number);
    number.or_else(|| date(text).map(|time| time as f64))
}

/// The seconds that an item lives from `now`, rounded up. 0 is for ever.
pub(super) fn ttl(
    text: &[u8],
    bare_unit: TimeUnit,
    mark: Option<DecimalMark>,
    now: u64,
) -> Result<u32, String> {
    let unreadable = |why: Unreadable| {
        let fix = "write a number of seconds, with 0 for none, or give --no-ttl";
        why.message(text, "a TTL", fix)
    };
    let (number, unit) = numbers::quantity(text, mark).map_err(unreadable)?;
    let seconds = match unit {
        "" => number / bare_unit.per_second() as f64,
        "m" | "min" => number * 60.0,
        "h" => number * 3600.0,
        "d" => number * 86_400.0,
        _ => match TimeUnit::named(unit) {
            Some(unit) => number / unit.per_second() as f64,
            None => return Err(unreadable(Unreadable::Malformed)),
        },
    };
    let seconds = seconds.ceil() as u64;
    // Clients of memcached may give the time of expiry in place of a lifetime.
    let is_deadline = UNIX_TIMES.contains(&seconds) && UNIX_TIMES.contains(&now);
    let seconds = if is_deadline { seconds.saturating_sub(now).max(1) } else { seconds };
    seconds.try_into().map_err(|_| {
        format!("{} is over 136 years as a TTL; check --ttl-unit and --ttl-column", show(text))
    })
}
