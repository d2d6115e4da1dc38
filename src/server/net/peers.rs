//! Accepting links from the other nodes of a cluster.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::listener::ACCEPT_PAUSE;
use super::worker::Workers;
use crate::cluster::Cluster;
use crate::config::ClientCertificates;
use crate::config::tls::Tls;
use crate::peer::{Network, Stream, Tcp};
use crate::server::admin::inspect;
use crate::server::node::Node;

/// Each peer has a link for each of its workers, and two more.
const MAX_PEER_LINKS: usize = 65_536;

pub(crate) struct OverTls(pub Arc<Tls>);

#[async_trait]
impl Network for OverTls {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        Ok(Box::new(self.0.connect(Tcp.connect(address).await?, address).await?) as Box<dyn Stream>)
    }
}

async fn answer(stream: std::net::TcpStream, node: &Node, cluster: &Cluster) -> io::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    let inspect = |query| {
        inspect::answer(node, &serde_json::from_value(query).map_err(|error| error.to_string())?)
    };
    match node.net.tls.as_ref().filter(|tls| tls.config.peers) {
        Some(tls) => {
            cluster
                .serve_peer(tls.accept(stream, ClientCertificates::Required).await?, &inspect)
                .await
        }
        None => cluster.serve_peer(stream, &inspect).await,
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
    let room = Arc::new(Semaphore::new(MAX_PEER_LINKS));
    loop {
        let place = Arc::clone(&room).acquire_owned().await;
        let Ok((stream, peer)) = listener
            .accept()
            .await
            .inspect_err(|error| node.net.accepts.failed(error))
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
                node.net.refused_peers.warn(format_args!("closed the link from {peer}: {error}"));
            }
        });
    }
}
