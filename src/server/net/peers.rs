//! Accepting links from the other nodes of a cluster.

use std::io::{self, ErrorKind::InvalidData, ErrorKind::PermissionDenied};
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
        Ok(Box::new(self.0.connect(Tcp.connect(address).await?, address).await?))
    }
}

async fn answer(stream: std::net::TcpStream, node: &Node, cluster: &Cluster) -> io::Result<()> {
    let stream = TcpStream::from_std(stream)?;
    let inspect = |query| {
        inspect::answer(node, &serde_json::from_value(query).map_err(|error| error.to_string())?)
    };
    match node.net.tls.as_ref().filter(|tls| tls.config.peers) {
        Some(tls) => {
            let stream = tls.accept(stream, ClientCertificates::Required).await?;
            cluster.serve_peer(stream, &inspect).await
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
        let accepted = listener.accept().await.inspect_err(|error| node.net.accepts.failed(error));
        let accepted = accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer)));
        let Ok((stream, peer)) = accepted else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (node, cluster) = (Arc::clone(&node), Arc::clone(&cluster));
        workers.next().1.spawn(async move {
            let _place = place;
            if let Err(error) = answer(stream, &node, &cluster).await
                && matches!(error.kind(), InvalidData | PermissionDenied)
            {
                node.net.refused_peers.warn(format_args!("closed the link from {peer}: {error}"));
            }
        });
    }
}
