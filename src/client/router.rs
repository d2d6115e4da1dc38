//! What a client's clones share: the map, the links and the copies.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::dial::Dial;
use super::{Error, Options, Stats};
use crate::base::clock::{Clock, Seconds};
use crate::base::op::ItemLimit;
use crate::base::seed::random_seed;
use crate::cluster::counts::{Count, Counts};
use crate::cluster::map::{Map, Profile};
use crate::cluster::ownership::View;
use crate::cluster::{Cluster, Links, Welcome};
use crate::copies::holder::Borrower;
use crate::peer::Kind;
use crate::peer::batch::Router;
use crate::peer::link::Dialer;
use crate::protocol::Output;

/// The least time between two searches for a newer map.
const SEARCH_PAUSE: Duration = Duration::from_millis(50);
/// How long one server may hold up such a search.
const SEARCH_PATIENCE: Duration = Duration::from_millis(500);
/// The members asked in one search, beside the servers that were named.
const SEARCHED_MEMBERS: usize = 3;

pub(super) struct Shared {
    pub options: Options,
    pub clock: Clock,
    pub links: Links,
    dialer: Dialer,
    /// In its map, a member's address is the one for clients.
    known: RwLock<(Arc<View>, ItemLimit)>,
    borrower: Option<Borrower>,
    counts: Counts,
    in_doubt: Notify,
}

fn view_of(mut map: Map) -> Arc<View> {
    for Profile { address, client_address, .. } in map.members.iter_mut().map(|it| &mut it.profile)
    {
        *address = client_address.as_ref().map_or(String::new(), |(host, port)| {
            match host.contains(':') {
                true => format!("[{host}]:{port}"),
                false => format!("{host}:{port}"),
            }
        });
    }
    Arc::new(View { routes: map.owners.clone(), map: Arc::new(map), me: None })
}

async fn ask_way(links: &Links, address: &str) -> Result<(Arc<View>, ItemLimit), String> {
    let mut frame = Output::default();
    frame.put(&[Kind::Welcome as u8]);
    let reply = links.to(address).call(frame).await.map_err(|error| error.to_string())?;
    let Welcome { item_limit, map } =
        serde_json::from_slice(&reply).map_err(|error| error.to_string())?;
    let view = match map {
        Some(map) => map.check().map(|()| view_of(map))?,
        None => {
            let map = Map::found(
                0,
                Profile { address: address.to_owned(), ..Profile::default() },
                1,
                false,
            );
            Arc::new(View { routes: map.owners.clone(), map: Arc::new(map), me: None })
        }
    };
    Ok((view, item_limit))
}

impl Shared {
    pub(super) async fn connect(options: Options) -> Result<Self, Error> {
        options.validate()?;
        let dialer = Dialer { network: Arc::new(Dial::new(&options)?), secret: None };
        let (links, mut problems) = (Links::new(dialer.clone()), Vec::new());
        for address in &options.servers {
            match ask_way(&links, address).await {
                Ok(known) => {
                    return Ok(Self {
                        borrower: Borrower::new(
                            options.copies,
                            options.copies_bytes,
                            random_seed(),
                        ),
                        options,
                        clock: Clock::system(),
                        links,
                        dialer,
                        known: RwLock::new(known),
                        counts: Counts::default(),
                        in_doubt: Notify::new(),
                    });
                }
                Err(why) => problems.push(format!("{address}: {why}")),
            }
        }
        Err(Error::Connect(problems.join("; ")))
    }

    pub(super) async fn run(self: Arc<Self>) {
        let borrowing = async {
            if let Some(borrower) = &self.borrower {
                borrower.run(&self.dialer, self.clock, |_| ()).await;
            }
        };
        let searching = async {
            loop {
                self.in_doubt.notified().await;
                self.search().await;
                sleep(SEARCH_PAUSE).await;
            }
        };
        tokio::join!(borrowing, searching);
    }

    /// Asks around for a newer map. Only a server that was named may lead to another cluster.
    async fn search(&self) {
        let ours = Arc::clone(&self.known.read().0.map);
        let members = fastrand::choose_multiple(&ours.members, SEARCHED_MEMBERS);
        let members = members.iter().map(|it| (&it.profile.address, false));
        let all: Vec<_> = members.chain(self.options.servers.iter().map(|it| (it, true))).collect();
        let mut other = None;
        for (address, is_named) in all {
            match timeout(SEARCH_PATIENCE, ask_way(&self.links, address)).await {
                Ok(Ok((view, limit))) if view.map.cluster == ours.cluster => {
                    let mut known = self.known.write();
                    (known.1, other) = (limit, Some(None));
                    if view.map.epoch > known.0.map.epoch {
                        known.0 = view;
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
        Stats {
            copy_hits: self.counts.get(Count::CopyHits),
            copy_confirmations: self.counts.get(Count::CopyConfirmations),
            bounces: self.counts.get(Count::Bounces),
            epoch: self.known.read().0.map.epoch,
        }
    }
}

impl Router for Shared {
    fn view(&self) -> Option<Arc<View>> {
        Some(Arc::clone(&self.known.read().0))
    }

    fn learn(&self, map: Map) {
        let mut known = self.known.write();
        if map.cluster == known.0.map.cluster
            && map.epoch > known.0.map.epoch
            && map.check().is_ok()
        {
            known.0 = view_of(map);
        }
    }

    fn now(&self) -> Seconds {
        self.clock.now()
    }

    fn borrower(&self) -> Option<&Borrower> {
        self.borrower.as_ref()
    }

    fn node(&self) -> Option<&Cluster> {
        None
    }

    fn counts(&self) -> &Counts {
        &self.counts
    }

    fn doubt(&self) {
        self.in_doubt.notify_one();
    }
}
