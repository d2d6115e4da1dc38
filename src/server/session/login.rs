//! The start of a connection to a server that asks for a login.

use std::io;
use std::time::Duration;

use bytes::Buf;
use tokio::time::timeout;

use super::connection::Connection;
use crate::protocol::login::Login;
use crate::protocol::{Output, Stop};
use crate::server::net::transport::Transport;
use crate::telemetry::Counter;

/// A stranger may hold a place under the connection limit for this long, and send this many requests.
const TIME_LIMIT: Duration = Duration::from_secs(30);
const MAX_REQUESTS: usize = 16;

impl<S: Transport> Connection<S> {
    /// Returns once the client has logged in. Requests that it sent after that stay in the input.
    pub(crate) async fn log_in(&mut self) -> io::Result<()> {
        timeout(TIME_LIMIT, self.take_logins()).await?
    }

    async fn take_logins(&mut self) -> io::Result<()> {
        let node = std::sync::Arc::clone(&self.session.admission.node);
        let admit = |user: &[u8], password: &[u8]| {
            node.config.logins.as_ref().is_some_and(|it| it.admit(user, password))
        };
        let mut requests = 0;
        while requests < MAX_REQUESTS {
            let (mut unread, mut out) = (&self.input.bytes[..], Output::default());
            let result = self.session.decoder.log_in(&mut unread, admit, &mut out);
            let used = self.input.bytes.len() - unread.len();
            self.input.bytes.advance(used);
            if let Ok(login @ (Login::Accepted | Login::Refused)) = result {
                self.session.counters().add(Counter::Logins, 1);
                self.session
                    .counters()
                    .add(Counter::FailedLogins, usize::from(login == Login::Refused));
            }
            self.flush(out).await?;
            match result {
                Ok(Login::Accepted) => return Ok(()),
                Ok(_) => requests += 1,
                Err(Stop::NeedMore) => self.receive().await?,
                Err(_) => break,
            }
        }
        Err(io::Error::new(io::ErrorKind::PermissionDenied, "it did not log in"))
    }
}
