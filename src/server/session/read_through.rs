//! What each command means for an object's key.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Buf;
use tokio::time::timeout;

use super::connection::Connection;
use crate::base::clock::Seconds;
use crate::base::op::{Delete, Expiry, Found, Marks, Meta, Op, Outcome, Refusal};
use crate::coded::object::ReadError;
use crate::coded::read_through::cache::{Cache, manifest_key};
use crate::coded::read_through::flight::Object;
use crate::protocol::{Answer, Command, Output, Request};
use crate::server::net::transport::Transport;
use crate::telemetry::requests::Counter;

/// An unsent object holds memory that others wait for. A client has this long to take it, and a
/// second more for each MiB.
const SEND_SECONDS: u64 = 10;

impl<S: Transport> Connection<S> {
    /// Runs a request for an object's key, and sends its reply. False if that was an error.
    pub(crate) async fn serve_object(&mut self, request: &Request<'_>) -> io::Result<bool> {
        let node = Arc::clone(&self.session.admission.node);
        let (Command::Item { key, op }, Some(objects)) = (&request.command, &node.objects) else {
            return Ok(true);
        };
        self.session.log(request);
        let cache = Cache { node: Arc::clone(&node), worker: self.session.worker };
        let landing;
        let outcome = match op {
            Op::Get(_) => {
                landing = objects.read(key, cache).await;
                match &landing {
                    Ok(object) => found(object, node.config.cas, node.clock.now()),
                    Err(ReadError::Absent) => Outcome::Refused(Refusal::NotFound),
                    Err(error) => return self.fail(request, *error).await.map(|()| false),
                }
            }
            Op::Delete(_) => {
                let mut outcome = Outcome::Deleted;
                let note = |deleted: &Outcome<'_>| {
                    if let Outcome::Refused(reason) = deleted {
                        outcome = Outcome::Refused(*reason);
                    }
                };
                cache.apply(&[manifest_key(key)], &Op::Delete(Delete::default()), note).await;
                outcome
            }
            Op::Put(_) => Outcome::Refused(Refusal::NotStored),
            Op::Count(_) => Outcome::Refused(Refusal::NotNumeric),
            Op::Reject { reason, .. } => Outcome::Refused(*reason),
        };
        let mut out = Output::default();
        self.session.reply(request, key, op, &outcome, node.clock.now(), &mut out);
        let mebibytes = out.remaining() as u64 >> 20;
        let sent = timeout(Duration::from_secs(SEND_SECONDS + mebibytes), self.flush(out)).await;
        sent.map_err(|_| io::Error::other("it did not read an object in time"))?.map(|()| true)
    }

    async fn fail(&mut self, request: &Request<'_>, error: ReadError) -> io::Result<()> {
        let line = match error {
            ReadError::TooLarge => "SERVER_ERROR object is larger than max_object_size",
            ReadError::Busy => "SERVER_ERROR out of memory reading object",
            ReadError::Lost => "SERVER_ERROR too many chunks of the object are lost",
            _ => "SERVER_ERROR no origin gave the object's manifest",
        };
        self.session.counters().add(Counter::ObjectErrors, 1);
        let mut out = Output::default();
        request.style.answer(Answer::Unreadable(line), &mut out);
        self.flush(out).await
    }
}

fn found(object: &Object, with_cas: bool, now: Seconds) -> Outcome<'_> {
    let (cas, value) = (if with_cas { object.version } else { 0 }, object.value());
    let meta = Meta { flags: 0, cas, expiry: Expiry::NEVER, accessed: now, marks: Marks::NONE };
    Outcome::Found(Found { meta, bytes: value.len, value, won: false, created: false })
}
