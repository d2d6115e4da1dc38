//! An async client for tidecache, on Tokio.
//!
//! It knows the cluster's map, so each request goes straight to its key's owner. When partitions
//! move, the old owner sends the request back with the newer map, and it goes again unnoticed. It
//! works with a lone server too, but not with memcached.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use tidecache::client::{Client, Options, Write};
//!
//! # async fn example() -> Result<(), tidecache::client::Error> {
//! let client = Client::connect(Options::new(["cache-1:11211", "cache-2:11211"])).await?;
//! client.set("greeting", Write::new("hello").lifetime(Duration::from_secs(60))).await?;
//! if let Some(item) = client.get("greeting").await? {
//!     assert_eq!(item.value, "hello");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Requests made at the same time, from any clones of a [`Client`], are pipelined over one
//! connection to each node. With [`Options::copies`], hot keys are also kept in this process.

mod dial;
mod directory;
mod options;
mod router;
mod types;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

#[doc(no_inline)]
pub use bytes::Bytes;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout};

pub use self::options::{Options, Tls};
use self::router::ClientRouter;
pub use self::types::{Cas, Error, Item, Stats, Write};
use crate::base::{Count, Delete, Get, MAX_KEY_BYTES, Mode, Op, Outcome, Put, Refusal};
use crate::peer::{Done, RoutedBatch};

/// The most keys of one call that are out at once.
const BATCH_KEYS: usize = 512;

/// Connections to a server or a cluster. Clones share them, and they close with the last clone.
///
/// A key is any 1 to 250 bytes. Every call fails with [`Error::Key`] for another, with
/// [`Error::Unavailable`] if the key's node cannot be reached, and with [`Error::TimedOut`] after
/// [`Options::timeout`]. A write is never sent twice, so after either of the last two it may or may
/// not have been made. The same holds if its future is dropped.
#[derive(Clone)]
pub struct Client {
    router: Arc<ClientRouter>,
    /// Dropping this ends the tasks.
    _tasks: Arc<JoinSet<()>>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("stats", &self.stats()).finish_non_exhaustive()
    }
}

impl Client {
    /// Connects to the first of the servers that answers, and learns of the others from it. The
    /// runtime that this is called on must outlive the client.
    ///
    /// # Errors
    ///
    /// [`Error::Options`] if those are unusable, and [`Error::Connect`] if no server admits us.
    pub async fn connect(options: Options) -> Result<Self, Error> {
        let (router, mut tasks) = (Arc::new(ClientRouter::connect(options).await?), JoinSet::new());
        tasks.spawn(Arc::clone(&router).run());
        Ok(Self { router, _tasks: Arc::new(tasks) })
    }

    /// Reads an item, or `None` on a miss.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>, Error> {
        item(self.run(key.as_ref(), Op::Get(Get::default())).await?)
    }

    /// Reads many items with one request to each node for each 512 keys, and returns them in the order of `keys`.
    pub async fn get_many<K: AsRef<[u8]>>(&self, keys: &[K]) -> Result<Vec<Option<Item>>, Error> {
        let keys: Vec<_> = keys.iter().map(AsRef::as_ref).collect();
        self.run_all(&keys, Op::Get(Get::default())).await?.into_iter().map(item).collect()
    }

    /// Reads an item and gives it a new lifetime, where `None` is for ever.
    pub async fn touch(
        &self,
        key: impl AsRef<[u8]>,
        lifetime: Option<Duration>,
    ) -> Result<Option<Item>, Error> {
        let touch = Some(types::ttl(lifetime, self.router.clock.now()));
        item(self.run(key.as_ref(), Op::Get(Get { touch, ..Get::default() })).await?)
    }

    /// Stores an item. If it is [too large](Error::TooLarge), the old one is removed.
    pub async fn set(&self, key: impl AsRef<[u8]>, write: impl Into<Write>) -> Result<(), Error> {
        self.store(key.as_ref(), Mode::Set, write.into()).await.map(drop)
    }

    /// Stores an item unless the key has one. False if it has.
    pub async fn add(&self, key: impl AsRef<[u8]>, write: impl Into<Write>) -> Result<bool, Error> {
        self.store(key.as_ref(), Mode::Add, write.into()).await
    }

    /// Stores an item if the key has one. False if it has none.
    pub async fn replace(
        &self,
        key: impl AsRef<[u8]>,
        write: impl Into<Write>,
    ) -> Result<bool, Error> {
        self.store(key.as_ref(), Mode::Replace, write.into()).await
    }

    /// Adds to the end of a value. False if there is none, or the result would be too large.
    pub async fn append(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.store(key.as_ref(), Mode::Append, value.as_ref().into()).await
    }

    /// Adds to the start of a value. False if there is none, or the result would be too large.
    pub async fn prepend(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.store(key.as_ref(), Mode::Prepend, value.as_ref().into()).await
    }

    /// Stores an item if the key's still has the token `cas`, from [`Item::cas`].
    pub async fn cas(
        &self,
        key: impl AsRef<[u8]>,
        cas: u64,
        write: impl Into<Write>,
    ) -> Result<Cas, Error> {
        let write = write.into();
        let put = Put { compare: Some(cas), ..write.put(self.router.clock.now()) };
        Ok(match self.run(key.as_ref(), Op::Put(put)).await?.0 {
            Outcome::Refused(Refusal::Exists) => Cas::Changed,
            Outcome::Refused(Refusal::NotFound) => Cas::NotFound,
            outcome => succeeded(&outcome).map(|_| Cas::Stored)?,
        })
    }

    /// Removes an item. False if there was none.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<bool, Error> {
        succeeded(&self.run(key.as_ref(), Op::Delete(Delete::default())).await?.0)
    }

    /// Adds to a decimal number, wrapping at 2⁶⁴, and returns the sum. `None` on a miss.
    pub async fn increment(&self, key: impl AsRef<[u8]>, delta: u64) -> Result<Option<u64>, Error> {
        self.count(key.as_ref(), Count { delta, ..Count::default() }).await
    }

    /// Subtracts from a decimal number, stopping at 0, and returns the rest. `None` on a miss.
    pub async fn decrement(&self, key: impl AsRef<[u8]>, delta: u64) -> Result<Option<u64>, Error> {
        self.count(key.as_ref(), Count { delta, decrement: true, ..Count::default() }).await
    }

    /// What this client and its clones have done.
    pub fn stats(&self) -> Stats {
        self.router.stats()
    }

    async fn store(&self, key: &[u8], mode: Mode, write: Write) -> Result<bool, Error> {
        let put = Put { mode, ..write.put(self.router.clock.now()) };
        succeeded(&self.run(key, Op::Put(put)).await?.0)
    }

    async fn count(&self, key: &[u8], count: Count) -> Result<Option<u64>, Error> {
        match self.run(key, Op::Count(count)).await?.0 {
            Outcome::Counted(counted) => Ok(Some(counted.value)),
            outcome => succeeded(&outcome).map(|_| None),
        }
    }

    async fn run(&self, key: &[u8], op: Op<'_>) -> Result<Done, Error> {
        let op = match self.router.item_limit().refusing(key, op) {
            // A swap that fails leaves the old item alone.
            Op::Reject { .. } if matches!(op, Op::Put(Put { compare: Some(_), .. })) => {
                return Err(Error::TooLarge);
            }
            op => op,
        };
        Ok(self.run_all(&[key], op).await?.swap_remove(0))
    }

    async fn run_all(&self, keys: &[&[u8]], op: Op<'_>) -> Result<Vec<Done>, Error> {
        if keys.iter().any(|key| !(1..=MAX_KEY_BYTES).contains(&key.len())) {
            return Err(Error::Key);
        }
        let mut all = Vec::with_capacity(keys.len());
        let given_up_at = Instant::now().checked_add(self.router.options.timeout);
        let work = async {
            for keys in keys.chunks(BATCH_KEYS) {
                let operations = keys.iter().map(|&key| (key, &op));
                let mut batch = RoutedBatch::new(&*self.router, &self.router.links, operations)
                    .given_up_at(given_up_at);
                for _ in keys {
                    batch.advance().await;
                    all.push(batch.take());
                }
            }
        };
        timeout(self.router.options.timeout, work).await.map_err(|_| Error::TimedOut)?;
        Ok(all)
    }
}

/// False for the refusals that are answers, and an error for the rest.
fn succeeded(outcome: &Outcome<'_>) -> Result<bool, Error> {
    match outcome {
        Outcome::Refused(Refusal::NotFound | Refusal::NotStored | Refusal::Exists) => Ok(false),
        Outcome::Refused(Refusal::NotNumeric) => Err(Error::NotNumeric),
        Outcome::Refused(Refusal::TooLarge) => Err(Error::TooLarge),
        Outcome::Refused(Refusal::NoMemory) => Err(Error::NoMemory),
        Outcome::Refused(Refusal::Unavailable) => Err(Error::Unavailable),
        _ => Ok(true),
    }
}

fn item((outcome, value): Done) -> Result<Option<Item>, Error> {
    match outcome {
        Outcome::Found(found) => {
            Ok(Some(Item { value, flags: found.meta.flags, cas: found.meta.cas }))
        }
        outcome => succeeded(&outcome).map(|_| None),
    }
}
