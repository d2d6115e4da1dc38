//! When to log in to etcd.
//!
//! etcd spends up to a tenth of a second of processor time on a login, and finishes it even if its
//! caller has gone. Nodes that logged in again after each time-out would keep it too slow for ever.
//! So a token is kept until it is refused, a login runs on when the call that needed it has ended,
//! and logins that do not help come at growing intervals.

use std::time::Duration;

use tokio::time::Instant;

/// How long one login may take.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(16);
/// An etcd that was restored from a backup does not refuse a token from its future: it never answers.
/// So a new one is sought after this long without an answer, or at once if etcd has been down.
const DOUBT_AFTER: Duration = Duration::from_secs(5);

/// `None` if etcd has logins turned off.
pub(super) type Token = Option<String>;

/// One token serves all members of an etcd cluster.
#[derive(Default)]
pub(super) struct LoginState {
    pub token: Option<Token>,
    /// Why the last login failed.
    pub failure: Option<String>,
    /// The endpoints at which a login is under way.
    running: Vec<usize>,
    pause: Duration,
    paused_until: Option<Instant>,
    doubted_at: Option<Instant>,
}

impl LoginState {
    /// Whether to start a login at an endpoint now. If so, [`Self::end`] must follow.
    pub(super) fn begin(&mut self, endpoint: usize) -> bool {
        let may = !self.running.contains(&endpoint) && self.paused_until < Some(Instant::now());
        if may {
            self.running.push(endpoint);
            self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
            // At random, so that the nodes fall out of step.
            self.paused_until =
                Some(Instant::now() + self.pause.mul_f64(0.5 + fastrand::f64() / 2.0));
        }
        may
    }

    /// `was_sent` is false if the login cost etcd nothing.
    pub(super) fn end(&mut self, endpoint: usize, result: Result<Token, String>, was_sent: bool) {
        self.running.retain(|&it| it != endpoint);
        self.failure = result.as_ref().err().cloned();
        self.token = result.ok().or(self.token.take());
        if !was_sent {
            (self.pause, self.paused_until) = (self.pause / 2, None);
        }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub(super) fn note_answer(&mut self) {
        (self.pause, self.paused_until, self.doubted_at) = (Duration::ZERO, None, None);
    }

    pub(super) fn note_down(&mut self) {
        self.doubted_at = Some(Instant::now());
    }

    /// Whether to seek another token.
    pub(super) fn note_silence(&mut self) -> bool {
        *self.doubted_at.get_or_insert_with(|| Instant::now() + DOUBT_AFTER) <= Instant::now()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_short_stall_causes_no_login_and_a_long_one_few() {
        let (mut session, mut logins) = (LoginState::default(), Vec::new());
        for tick in 0..1200 {
            if session.note_silence() && session.begin(tick % 2) {
                logins.push(tick / 10);
                session.end(tick % 2, Err("no answer".to_owned()), true);
            }
            tokio::time::advance(Duration::from_millis(100)).await;
        }
        assert!(logins[0] == 5 && (8..=20).contains(&logins.len()), "at seconds {logins:?}");
    }
}
