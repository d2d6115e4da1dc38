//! What a client's clones share: the map, the links and the copies.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::dial::Dial;
use super::directory::Directory;
use super::{Error, Options, Stats};
use crate::base::{Clock, ItemLimit, Seconds, random_seed};
use crate::copies::{CopyCount, CopyHolder};
use crate::peer::{Dialer, Kind, Links, LocalCopies, LocalNode, Router, Routes, Welcome};
use crate::protocol::Output;

/// The least time between two searches for a newer map.
const SEARCH_PAUSE: Duration = Duration::from_millis(50);
/// How long one server may hold up such a search.
const SEARCH_PATIENCE: Duration = Duration::from_millis(500);
/// The members asked in one search, beside the servers that were named.
const SEARCHED_MEMBERS: usize = 3;

pub(super) struct ClientRouter {
    pub options: Options,
    pub clock: Clock,
    pub links: Links,
    dialer: Dialer,
    known: RwLock<(Arc<Directory>, ItemLimit)>,
    copies: Option<CopyHolder>,
    bounces: AtomicU64,
    map_is_stale: Notify,
}

async fn get_map(links: &Links, address: &str) -> Result<(Arc<Directory>, ItemLimit), String> {
    let mut frame = Output::default();
    frame.put(&[Kind::Welcome as u8]);
    let reply = links.to(address).call(frame).await.map_err(|error| error.to_string())?;
    let Welcome { item_limit, map } =
        serde_json::from_slice(&reply).map_err(|error| error.to_string())?;
    let directory = map.unwrap_or_else(|| Directory::of_one(address));
    directory.check()?;
    Ok((Arc::new(directory), item_limit))
}

impl ClientRouter {
    pub(super) async fn connect(options: Options) -> Result<Self, Error> {
        options.validate()?;
        let dialer = Dialer::new(Arc::new(Dial::new(&options)?), None);
        let (links, mut problems) = (Links::new(dialer.clone()), Vec::new());
        for address in &options.servers {
            match get_map(&links, address).await {
                Ok(known) => {
                    let (scheme, clock) = (options.copies, Clock::system());
                    return Ok(Self {
                        copies: CopyHolder::new(scheme, options.copies_bytes, random_seed(), clock),
                        options,
                        clock,
                        links,
                        dialer,
                        known: RwLock::new(known),
                        bounces: AtomicU64::new(0),
                        map_is_stale: Notify::new(),
                    });
                }
                Err(why) => problems.push(format!("{address}: {why}")),
            }
        }
        Err(Error::Connect(problems.join("; ")))
    }

    pub(super) async fn run(self: Arc<Self>) {
        let copying = async {
            if let Some(copies) = &self.copies {
                copies.run(&self.dialer, |_| ()).await;
            }
        };
        let searching = async {
            loop {
                self.map_is_stale.notified().await;
                self.search().await;
                sleep(SEARCH_PAUSE).await;
            }
        };
        tokio::join!(copying, searching);
    }

    /// Asks around for a newer map. Only a server that was named may lead to another cluster.
    async fn search(&self) {
        let ours = Arc::clone(&self.known.read().0);
        let members = fastrand::choose_multiple(&ours.members, SEARCHED_MEMBERS);
        let members = members.iter().map(|it| (&it.address, false));
        let all: Vec<_> = members.chain(self.options.servers.iter().map(|it| (it, true))).collect();
        let mut other = None;
        for (address, is_named) in all {
            match timeout(SEARCH_PATIENCE, get_map(&self.links, address)).await {
                Ok(Ok((directory, limit))) if directory.cluster == ours.cluster => {
                    let mut known = self.known.write();
                    (known.1, other) = (limit, Some(None));
                    if directory.epoch > known.0.epoch {
                        known.0 = directory;
                        return;
                    }
                }
                Ok(Ok(found)) if is_named => other = other.or(Some(Some(found))),
                _ => {}
            }
        }
        if let Some(Some(found)) = other {
            *self.known.write() = found;
        }
    }

    pub(super) fn item_limit(&self) -> ItemLimit {
        self.known.read().1
    }

    pub(super) fn stats(&self) -> Stats {
        let count = |count| self.copies.as_ref().map_or(0, |it| it.counts.get(count));
        Stats {
            copy_hits: count(CopyCount::Hits),
            copy_confirmations: count(CopyCount::Confirmations),
            bounces: self.bounces.load(Relaxed),
            epoch: self.known.read().0.epoch,
        }
    }
}

impl Router for ClientRouter {
    fn routes(&self) -> Option<Arc<dyn Routes>> {
        Some(self.known.read().0.clone())
    }

    fn learn(&self, map: &[u8]) -> io::Result<()> {
        let (new, mut known) = (serde_json::from_slice::<Directory>(map)?, self.known.write());
        if new.cluster == known.0.cluster && new.epoch > known.0.epoch && new.check().is_ok() {
            known.0 = Arc::new(new);
        }
        Ok(())
    }

    fn now(&self) -> Seconds {
        self.clock.now()
    }

    fn copies(&self) -> Option<&dyn LocalCopies> {
        Some(self.copies.as_ref()?)
    }

    fn node(&self) -> Option<&dyn LocalNode> {
        None
    }

    fn count_bounce(&self) {
        self.bounces.fetch_add(1, Relaxed);
    }

    fn doubt(&self) {
        self.map_is_stale.notify_one();
    }
}
