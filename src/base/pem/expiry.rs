//! When a set of certificates stops working, and the warnings before that.

use std::time::SystemTime;

use der::DateTime;
use parking_lot::Mutex;
use rustls::sign::CertifiedKey;

use super::Authorities;
use super::x509::Certificate;

const DAY: i64 = 24 * 3600;
const WARNING_DAYS: i64 = 14;

/// The dates of the certificate that expires first.
#[derive(Debug)]
pub(crate) struct Expiry {
    name: String,
    from: DateTime,
    until: DateTime,
    last_warning: Mutex<Option<String>>,
}

impl Expiry {
    /// Of the authorities only the last to expire counts, since their files often keep old ones.
    pub(crate) fn first_of(
        identity: Option<&CertifiedKey>,
        authorities: Option<&Authorities>,
    ) -> Option<Self> {
        let chain = identity.iter().flat_map(|it| &it.cert).filter_map(|it| Certificate::parse(it));
        let named = authorities.iter().flat_map(|it| &*it.named);
        let authority =
            named.filter_map(|it| Certificate::parse(it)).max_by_key(|it| it.valid_until);
        let first = chain.chain(authority).min_by_key(|it| it.valid_until)?;
        Some(Self {
            name: first
                .common_name()
                .map_or(String::new(), |it| format!(" `{}`", it.escape_debug())),
            from: first.valid_from,
            until: first.valid_until,
            last_warning: Mutex::default(),
        })
    }

    /// Negative once it has expired.
    pub(crate) fn seconds_left(&self) -> i64 {
        seconds(self.until) - unix_now()
    }

    /// Logs what is new: once for each of the last days, and once more at the end.
    pub(crate) fn warn(&self, what: &str) {
        let (warning, mut last) = (self.warning_at(unix_now()), self.last_warning.lock());
        match &warning {
            _ if warning == *last => {}
            Some(warning) => tracing::warn!("the {what} certificate{} {warning}", self.name),
            None => tracing::info!("the {what} certificate{} is valid now", self.name),
        }
        *last = warning;
    }

    fn warning_at(&self, now: i64) -> Option<String> {
        let (Self { from, until, .. }, fix) = (self, "renew it, and send SIGHUP");
        let days = (seconds(*until) - now).div_euclid(DAY) + 1;
        Some(match days {
            ..=0 => format!("expired at {until}, and whoever checks it refuses it; {fix}"),
            _ if now < seconds(*from) => format!("is not valid before {from}; check the clock"),
            1 => format!("expires within a day, at {until}; {fix}"),
            2..=WARNING_DAYS => format!("expires within {days} days, at {until}; {fix}"),
            _ => return None,
        })
    }
}

fn seconds(time: DateTime) -> i64 {
    time.unix_duration().as_secs() as i64
}

fn unix_now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |it| it.as_secs() as i64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_warning_changes_once_a_day_in_the_last_two_weeks() {
        let [from, until] = [1, 3].map(|month| DateTime::new(2030, month, 1, 0, 0, 0).unwrap());
        let expiry = Expiry { name: String::new(), from, until, last_warning: Mutex::default() };
        let before_the_end = |left| expiry.warning_at(seconds(until) - left);
        assert_eq!(before_the_end(14 * DAY), None);
        assert_eq!(before_the_end(14 * DAY - 1), before_the_end(13 * DAY));
        for (left, start) in [
            (60 * DAY, "is not valid before 2030-01-01T00:00:00Z"),
            (13 * DAY, "expires within 14 days, at 2030-03-01T00:00:00Z"),
            (0, "expires within a day"),
            (-1, "expired at 2030-03-01T00:00:00Z"),
        ] {
            assert!(before_the_end(left).unwrap().starts_with(start), "{left}");
        }
    }
}
