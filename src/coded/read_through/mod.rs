//! Read-through: whole objects under a key prefix, put together from the cache and the origins.
//!
//! Each object has at most one *flight* on a node: a task that reads it, and whose result goes to
//! every client that asked meanwhile.

pub(crate) mod cache;
pub(crate) mod flight;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use self::cache::Cache;
use self::flight::{Flight, Object};
use super::latency::Latencies;
use super::object::{Name, Origins, ReadError};
use crate::config::CodedConfig;
use crate::memory::Budget;
use crate::server::node::{FlappingFault, Warnings};

/// Memory is reserved in these units.
const UNIT_BYTES: u64 = 1024;

type Landing = Result<Arc<Object>, ReadError>;
/// Holds `None` until the flight has ended.
type Arrival = watch::Receiver<Option<Landing>>;

pub(crate) struct Objects {
    prefix: Box<[u8]>,
    origins: Origins,
    flights: Mutex<HashMap<Box<[u8]>, Arrival>>,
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

    pub(crate) async fn read(self: &Arc<Self>, key: &[u8], cache: Cache) -> Landing {
        let mut landing = {
            let mut flights = self.flights.lock();
            flights.entry(key.into()).or_insert_with(|| self.launch(key.into(), cache)).clone()
        };
        let landed = landing.wait_for(Option::is_some).await;
        landed.ok().and_then(|landing| landing.clone()).unwrap_or(Err(ReadError::Busy))
    }

    fn launch(self: &Arc<Self>, key: Box<[u8]>, cache: Cache) -> Arrival {
        let (objects, (land, landing)) = (Arc::clone(self), watch::channel(None));
        tokio::spawn(async move {
            let object = Flight::new(&objects, &cache, &key).run().await;
            objects.flights.lock().remove(&key);
            land.send_replace(Some(object.map(Arc::new)));
        });
        landing
    }
}
