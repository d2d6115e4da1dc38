//! Read-through: whole objects under a key prefix, put together from the cache and the origins.
//!
//! Each object has at most one *flight* on a node: a task that reads it, and whose result goes to
//! every client that asked meanwhile.

mod flight;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use self::flight::{Flight, Object};
use super::latency::Latencies;
use super::object::{Name, Origins, ReadError};
use crate::base::{Delete, Expiry, Found, Marks, Meta, Op, Outcome, Refusal, Seconds, Ttl};
use crate::cluster::feature::ShowOutcome;
use crate::cluster::{Keyspace, ReadThrough};
use crate::config::CodedConfig;
use crate::memory::Budget;
use crate::telemetry::{Counts, FlappingFault, Warnings, counters};

/// Memory is reserved in these units.
const UNIT_BYTES: u64 = 1024;

type ReadResult = Result<Arc<Object>, ReadError>;
/// Holds `None` until the flight has ended.
type InFlight = watch::Receiver<Option<ReadResult>>;

counters! {
    pub(super) OriginCount:
    ManifestFetches "origin_manifest_fetches" "Manifests asked of origins.",
    ChunkFetches "origin_chunk_fetches" "Chunks asked of origins, counted when the fetch ends.",
    FetchFailures "origin_failures" "Fetches that failed, timed out or gave damaged bytes.",
    Decodes "object_decodes" "Reads that recovered chunks from parity.",
    ObjectErrors "object_errors" "Reads of objects that were answered with an error.",
}

pub(crate) struct Objects {
    pub(super) counts: Counts<OriginCount>,
    manifest_lifetime: Ttl,
    prefix: Box<[u8]>,
    origins: Origins,
    flights: Mutex<HashMap<Box<[u8]>, InFlight>>,
    /// Held for an object from the reading of its manifest until its last reply is sent.
    memory: Arc<Semaphore>,
    /// Keeps the pages of replies out of the cache's own account.
    pages: Arc<Budget>,
    /// For files that are lost or damaged.
    failures: Warnings,
    /// For each origin, whether it fails as a whole.
    pub faults: BTreeMap<String, FlappingFault>,
}

impl Objects {
    /// `None` unless the settings ask for read-through.
    pub(crate) fn new(
        config: &CodedConfig,
        latencies: &Arc<Latencies>,
    ) -> Result<Option<Arc<Self>>, String> {
        let Some(prefix) = &config.read_through_prefix else { return Ok(None) };
        let units = config.read_through_bytes.div_ceil(UNIT_BYTES) as usize;
        let origins = Origins::open(config, Arc::clone(latencies))?;
        Ok(Some(Arc::new(Self {
            counts: Counts::default(),
            manifest_lifetime: Ttl(config.manifest_lifetime.as_secs() as u32),
            prefix: prefix.as_bytes().into(),
            faults: origins.names().map(|name| (name.into(), FlappingFault::default())).collect(),
            origins,
            flights: Mutex::default(),
            memory: Arc::new(Semaphore::new(units.min(Semaphore::MAX_PERMITS))),
            pages: Budget::new(usize::MAX),
            failures: Warnings::default(),
        })))
    }

    /// The object that `key` stands for. Any other key, under the prefix or not, is an ordinary one.
    #[inline]
    pub(crate) fn name<'a>(&self, key: &'a [u8]) -> Option<Name<'a>> {
        Name::parse(key.strip_prefix(&*self.prefix)?).ok()
    }

    fn note_try(&self, origin: &str, outage: Option<&str>) {
        let Some(fault) = self.faults.get(origin) else { return };
        match outage {
            Some(why) => fault.failed(format_args!("read from origin {origin}"), why),
            None => fault.worked(format_args!("read from origin {origin}")),
        }
    }

    /// Joins the object's flight, starting one if there is none.
    async fn read(self: &Arc<Self>, key: &[u8], cache: Arc<Keyspace>) -> ReadResult {
        let launch = || self.launch(key.into(), cache);
        let mut flight = self.flights.lock().entry(key.into()).or_insert_with(launch).clone();
        let ended = flight.wait_for(Option::is_some).await;
        ended.ok().and_then(|result| result.clone()).unwrap_or(Err(ReadError::Busy))
    }

    fn launch(self: &Arc<Self>, key: Box<[u8]>, cache: Arc<Keyspace>) -> InFlight {
        let (objects, (result, in_flight)) = (Arc::clone(self), watch::channel(None));
        tokio::spawn(async move {
            let object = Flight::new(&objects, &cache, &key).run().await;
            objects.flights.lock().remove(&key);
            result.send_replace(Some(object.map(Arc::new)));
        });
        in_flight
    }
}

#[async_trait]
impl ReadThrough for Objects {
    fn has(&self, key: &[u8]) -> bool {
        self.name(key).is_some()
    }

    async fn run(
        self: Arc<Self>,
        cache: &Arc<Keyspace>,
        key: &[u8],
        op: &Op<'_>,
        reply: &mut ShowOutcome<'_>,
    ) -> Result<Box<dyn Send>, &'static str> {
        match op {
            Op::Get(_) => match self.read(key, Arc::clone(cache)).await {
                Ok(object) => {
                    reply(&found(&object, cache.store.item_limit().cas, cache.clock.now()));
                    return Ok(Box::new(object) as _);
                }
                Err(ReadError::Absent) => reply(&Outcome::Refused(Refusal::NotFound)),
                Err(error) => {
                    self.counts.add(OriginCount::ObjectErrors, 1);
                    return Err(error_line(error));
                }
            },
            Op::Delete(_) => {
                let (delete, mut refusal) = (Op::Delete(Delete::default()), None);
                let note = |it: &Outcome<'_>| {
                    if let Outcome::Refused(why) = it {
                        refusal = Some(*why)
                    }
                };
                cache.apply(&[manifest_key(key)], &delete, note).await;
                reply(&refusal.map_or(Outcome::Deleted, Outcome::Refused));
            }
            Op::Put(_) => reply(&Outcome::Refused(Refusal::NotStored)),
            Op::Count(_) => reply(&Outcome::Refused(Refusal::NotNumeric)),
            Op::Reject { reason, .. } => reply(&Outcome::Refused(*reason)),
        }
        Ok(Box::new(()) as _)
    }
}

fn error_line(error: ReadError) -> &'static str {
    match error {
        ReadError::TooLarge => "SERVER_ERROR object is larger than max_object_size",
        ReadError::Busy => "SERVER_ERROR out of memory reading object",
        ReadError::Lost => "SERVER_ERROR too many chunks of the object are lost",
        _ => "SERVER_ERROR no origin gave the object's manifest",
    }
}

fn found(object: &Object, with_cas: bool, now: Seconds) -> Outcome<'_> {
    let (cas, value) = (if with_cas { object.version } else { 0 }, object.value());
    let meta = Meta { flags: 0, cas, expiry: Expiry::NEVER, accessed: now, marks: Marks::NONE };
    Outcome::Found(Found { meta, bytes: value.len, value, won: false, created: false })
}

/// It is not of a chunk's form, and no object's name has a `#`.
fn manifest_key(object_key: &[u8]) -> Vec<u8> {
    [object_key, b"#manifest"].concat()
}
