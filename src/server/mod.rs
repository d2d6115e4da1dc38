//! A server: its sockets ([`net`]), its clients' requests ([`session`]), and HTTP ([`admin`]).
//!
//! The thread that calls [`Server::run`] accepts connections and serves HTTP. Each connection then
//! stays on one worker, which is a thread with its own single-threaded runtime.

pub(crate) mod admin;
mod credentials;
mod figures;
pub(crate) mod net;
pub(crate) mod node;
pub(crate) mod pages;
pub(crate) mod policies;
mod session;
pub(crate) mod snapshot;
mod start;
pub(crate) mod stats;
mod turn;

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use tokio::task::JoinSet;

use self::credentials::Credentials;
use self::net::listener::{self, Listener};
use self::net::worker::Workers;
use self::net::{peers, udp};
use crate::config::tls::Tls;
use crate::config::{Config, ConfigError};
use crate::policy::{Factory, Policy};

/// Why a server could not start.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting is out of range.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// A listener could not be opened.
    #[error("cannot listen on {address}: {cause}{}", listen_advice(.cause))]
    #[non_exhaustive]
    Listen {
        /// The address or path.
        address: String,
        /// What the system said.
        cause: io::Error,
    },
}

fn listen_advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::AddrInUse => "; stop what is using it, or choose another",
        io::ErrorKind::AddrNotAvailable => "; give an address that this host has",
        io::ErrorKind::PermissionDenied => {
            "; this user needs a port above 1023, or for a Unix socket a folder that it may write"
        }
        io::ErrorKind::NotFound => "; make its folder first",
        _ => "",
    }
}

/// A cache server whose listeners are open.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let mut config = tidecache::config::Config::default();
/// config.memory_bytes = 256 << 20;
/// let server = tidecache::Server::bind(config)?;
/// server.run(async { tokio::signal::ctrl_c().await.ok(); }).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Server {
    config: Config,
    listeners: Vec<Listener>,
    http: Option<std::net::TcpListener>,
    peers: Option<std::net::TcpListener>,
    udp: Vec<std::net::UdpSocket>,
    tls: Option<Arc<Tls>>,
    own_policy: Option<(String, Factory)>,
}

impl Server {
    /// Checks the settings and opens every listener. Needs no runtime and starts no thread.
    pub fn bind(mut config: Config) -> Result<Self, StartError> {
        config.validate()?;
        let listeners = listener::open_all(&mut config)?;
        let http = config
            .http_listen
            .as_mut()
            .map(|address| listener::open_tcp("http", address, config.backlog))
            .transpose()?;
        let peers = config
            .cluster
            .as_mut()
            .map(|it| listener::open_tcp("cluster", &mut it.listen, config.backlog))
            .transpose()?;
        let udp = config.udp.iter_mut().map(listener::open_udp).collect::<Result<_, _>>()?;
        let tls = config.tls.as_ref().map(Tls::new).transpose()?.map(Arc::new);
        Credentials::of(&config, tls.as_ref()).warn_of_expiry();
        Ok(Self { config, listeners, http, peers, udp, tls, own_policy: None })
    }

    /// The address of each TCP listener for clients, with the port that was chosen for a port 0.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.config.listen.iter().map(|listen| listen.address)
    }

    /// A function that reads the certificate files again, for connections made from then on. It
    /// returns false, and changes nothing, if they are unusable or the server has none.
    pub fn certificate_reloader(&self) -> impl Fn() -> bool + Send + Sync + use<> {
        let tls = self.tls.clone();
        move || tls.as_ref().is_some_and(|tls| tls.reload())
    }

    /// A function that reads every file of certificates, logins and tokens again.
    pub(crate) fn reloader(&self) -> impl Fn() + use<> {
        let credentials = Credentials::of(&self.config, self.tls.as_ref());
        move || credentials.reload()
    }

    /// Evicts by a policy of your own, in place of [`Config::policy`]. `new` makes an instance for each
    /// shard, and again at each flush. `name` is for the statistics.
    pub fn set_policy(&mut self, name: &str, new: fn() -> Box<dyn Policy>) {
        self.own_policy = Some((name.to_owned(), new));
    }

    /// Serves until `stop` resolves or a client's `shutdown` is accepted. Call it on a Tokio
    /// runtime with I/O and time enabled; it starts its own worker threads.
    ///
    /// Loading and saving a [snapshot](Config::snapshot) block the calling thread, and dropping the
    /// future saves none. A panic while a part of the store is locked aborts the process, because
    /// that part could otherwise serve a wrong value. If `stop` resolves while another server is
    /// still using the snapshot, this returns without touching it.
    ///
    /// # Errors
    ///
    /// If a thread, a listener, an origin or the link to etcd cannot be set up, if another server
    /// keeps using the snapshot, or if an old snapshot cannot be removed.
    pub async fn run(self, stop: impl Future<Output = ()>) -> io::Result<()> {
        self.announce_and_run(|_| Ok(()), stop).await
    }

    /// As [`Self::run`]. `announce` is called once the start has succeeded, with the ports as bound.
    pub(crate) async fn announce_and_run(
        self,
        announce: impl FnOnce(&Config) -> io::Result<()>,
        stop: impl Future<Output = ()>,
    ) -> io::Result<()> {
        let node = Arc::new(start::assemble(self.config, self.tls, self.own_policy)?);
        let mut stop = pin!(stop);
        pages::keep_ready(&node.store)?;
        // Held until after the save, so that the next server waits for it.
        let _snapshot_lock = tokio::select! {
            biased;
            lock = snapshot::claim(node.config.snapshot.as_deref(), || node.load_snapshot()) => lock?,
            () = &mut stop => return Ok(()),
        };
        let workers = Arc::new(Workers::start(&node)?);
        let mut tasks = JoinSet::new();
        tasks.spawn(Credentials::of(&node.config, node.net.tls.as_ref()).watch_expiry());
        for listener in self.listeners {
            tasks.spawn(listener.serve(Arc::clone(&node), Arc::clone(&workers)));
        }
        for socket in self.udp {
            let (worker, runtime) = workers.next();
            tasks.spawn_on(udp::serve(socket, Arc::clone(&node), worker), runtime);
        }
        if let Some(http) = self.http {
            tasks.spawn(admin::serve(http, Arc::clone(&node)));
        }
        if let Some((listener, cluster)) = self.peers.zip(node.cluster.clone()) {
            tasks.spawn(peers::serve(
                listener,
                Arc::clone(&node),
                Arc::clone(&cluster),
                Arc::clone(&workers),
            ));
            let settings = node.config.cluster.as_ref();
            if let Some((interval, may_evict)) =
                settings.and_then(|it| Some((it.auto_scale?, it.auto_scale_evict)))
            {
                let cluster = Arc::clone(&cluster);
                tasks.spawn(async move {
                    cluster.control.auto_scale(interval, may_evict).await;
                    Ok(())
                });
            }
            let running = cluster.run(workers.runtimes());
            tasks.spawn(async {
                running.await;
                Ok(())
            });
        }
        let result = match announce(&node.config) {
            Ok(()) => tokio::select! {
                () = stop => Ok(()),
                () = node.shutdown.notified() => Ok(()),
                Some(ended) = tasks.join_next() => ended.unwrap_or_else(|panic| Err(io::Error::other(panic))),
            },
            failed => failed,
        };
        if let Some(cluster) = node.cluster.as_ref().filter(|_| result.is_ok()) {
            cluster.rejoin.leave(node.config.snapshot.is_some()).await;
        }
        let stopped_at = node.clock.now();
        tasks.shutdown().await;
        workers.stop().await;
        node.save_snapshot(stopped_at);
        tracing::info!("stopped");
        result
    }
}

/// Serves one client of a new server that has no listener.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) async fn serve_stream(config: Config, stream: Box<dyn crate::peer::Stream>) {
    let node = Arc::new(start::assemble(config, None, None).expect("the settings are sound"));
    let admission = net::connections::Admission::new(&node, String::new(), &"".into());
    let admission = admission.expect("it is the only client");
    session::connection::Connection::new(stream, node.config.protocol, admission, 0).serve().await;
}
