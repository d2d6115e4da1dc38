//! Connecting a server to its cluster.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::listener::ACCEPT_PAUSE;
use super::worker::Workers;
use crate::base::seed::random_seed;
use crate::cluster::map::Profile;
use crate::cluster::map::store::etcd::EtcdStore;
use crate::cluster::{Cluster, Options};
use crate::config::tls::Tls;
use crate::config::{ClientCertificates, ClusterConfig, Config, CopyScheme};
use crate::copies::holder::Borrower;
use crate::peer::{BoxFuture, Network, Stream, Tcp};
use crate::server::node::Node;

/// Each peer has a link for each of its workers, and two more.
const MAX_PEER_LINKS: usize = 65_536;

struct OverTls(Arc<Tls>);

impl Network for OverTls {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            Ok(Box::new(self.0.connect(Tcp.connect(address).await?, address).await?)
                as Box<dyn Stream>)
        })
    }
}

/// `config` must have been validated, and its ports filled in.
pub(crate) fn options(
    config: &Config,
    cluster: &ClusterConfig,
    tls: Option<&Arc<Tls>>,
) -> io::Result<Options> {
    let address = cluster.advertise.clone().unwrap_or_else(|| cluster.listen.to_string());
    let own_host = address.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']']);
    let client_address = |address: SocketAddr| match address.ip() {
        ip if ip.is_unspecified() => (own_host.to_owned(), address.port()),
        ip => (ip.to_string(), address.port()),
    };
    // Clients elsewhere need an address that is not loopback, if there is one.
    let listener = config.listen.iter().min_by_key(|it| it.address.ip().is_loopback());
    let etcd = cluster.etcd.as_ref().map(EtcdStore::new).transpose()?;
    let mut prefixes = config.cooperative.prefixes.clone();
    prefixes.sort_unstable();
    prefixes.dedup();
    Ok(Options {
        profile: Profile {
            process: random_seed(),
            name: cluster.name.clone().unwrap_or_else(|| address.clone()),
            client_address: listener.map(|it| client_address(it.address)),
            address,
            memory_bytes: config.memory_bytes,
            network_bytes_per_second: cluster.network_bytes_per_second,
            lends: config.copies.scheme == CopyScheme::Callback,
            prefixes,
        },
        borrower: Borrower::new(
            config.copies.scheme,
            config.bytes_for_copies() as usize,
            random_seed(),
        ),
        gossip_interval: config.cooperative.gossip_interval,
        seeds: cluster.join.clone(),
        map_store: etcd.map(|store| Box::new(store) as _),
        partitions: cluster.partitions as usize,
        secret: cluster.secret.as_ref().map_or(Vec::new(), |secret| secret.expose().into()),
        paced: cluster.paced,
        network: match tls.filter(|tls| tls.config.peers) {
            Some(tls) => Arc::new(OverTls(Arc::clone(tls))),
            None => Arc::new(Tcp),
        },
    })
}

async fn answer(stream: std::net::TcpStream, node: &Node, cluster: &Cluster) -> io::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    match node.tls.as_ref().filter(|tls| tls.config.peers) {
        Some(tls) => {
            cluster.serve_peer(tls.accept(stream, ClientCertificates::Required).await?).await
        }
        None => cluster.serve_peer(stream).await,
    }
}

/// Accepts links from other nodes, and spreads them over the workers.
pub(crate) async fn serve(
    listener: std::net::TcpListener,
    node: Arc<Node>,
    cluster: Arc<Cluster>,
    workers: Arc<Workers>,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    let ours = Arc::downgrade(&node);
    cluster.inspector.get_or_init(|| {
        Box::new(move |query| {
            let query = serde_json::from_value(query).map_err(|error| error.to_string())?;
            ours.upgrade().ok_or("it is stopping")?.inspect(&query)
        })
    });
    let ours = Arc::downgrade(&node);
    cluster
        .changes_by_clients
        .get_or_init(|| Box::new(move || ours.upgrade().map_or(0, |node| node.counters.changes())));
    let room = Arc::new(Semaphore::new(MAX_PEER_LINKS));
    loop {
        let place = Arc::clone(&room).acquire_owned().await;
        let Ok((stream, peer)) = listener
            .accept()
            .await
            .inspect_err(|error| node.accepts.failed(error))
            .and_then(|(stream, peer)| Ok((stream.into_std()?, peer)))
        else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (node, cluster) = (Arc::clone(&node), Arc::clone(&cluster));
        workers.next().1.spawn(async move {
            let _place = place;
            let Err(error) = answer(stream, &node, &cluster).await else {
                return;
            };
            if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::PermissionDenied)
            {
                node.refused_peers.warn(format_args!("closed the link from {peer}: {error}"));
            }
        });
    }
}
