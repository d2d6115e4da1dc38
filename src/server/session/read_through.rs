//! Answering a request for a key that is read through from storage behind the cache.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use tokio::time::timeout;

use super::connection::Connection;
use crate::base::Outcome;
use crate::protocol::{Answer, Command, Output, Request};
use crate::server::net::transport::Transport;
use crate::store::Caller;

/// An unsent object holds memory that others wait for. A client has this long to take it, and a
/// second more for each MiB.
const SEND_SECONDS: u64 = 10;

impl<S: Transport> Connection<S> {
    /// Runs the request, and sends its reply. False if that was an error.
    pub(super) async fn serve_object(&mut self, request: &Request<'_>) -> io::Result<bool> {
        let (session, node, mut out) = (&self.session, self.session.node(), Output::default());
        let (Command::Item { key, op }, Some(objects)) =
            (&request.command, &node.features.read_through)
        else {
            return Ok(true);
        };
        let mut reply =
            |it: &Outcome<'_>| session.reply(request, key, op, it, node.clock.now(), &mut out);
        let kept =
            Arc::clone(objects).run(&node.keyspaces[session.worker()], key, op, &mut reply).await;
        if let Err(line) = kept {
            session.observer().log(key, op);
            request.style.answer(Answer::Unreadable(line), &mut out);
            return self.flush(out).await.map(|()| false);
        }
        let mebibytes = out.remaining() as u64 >> 20;
        let sent = timeout(Duration::from_secs(SEND_SECONDS + mebibytes), self.flush(out)).await;
        sent.map_err(|_| io::Error::other("it did not read an object in time"))?.map(|()| true)
    }
}
