//! The threads that serve connections and keep the store tidy.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use socket2::Socket;
use tokio::net::{TcpStream, UnixStream};
use tokio::runtime::{self, Handle};
use tokio::sync::watch;
use tokio::task::yield_now;

use super::connections::Admission;
use super::listener::SocketKind;
use super::transport;
use crate::base::Step;
use crate::config::{ClientCertificates, Protocol};
use crate::server::node::Node;
use crate::server::session::connection::{Connection, Start};
use crate::server::turn::{self, Entrance};
use crate::telemetry::Counter;

const UPKEEP_INTERVAL: Duration = Duration::from_millis(100);

struct Worker {
    runtime: Handle,
    tcp: Entrance<TcpStream>,
    unix: Entrance<UnixStream>,
}

/// Dropping this stops the threads.
pub(crate) struct Workers {
    workers: Vec<Worker>,
    assigned: AtomicUsize,
    stopping: watch::Sender<bool>,
}

impl Workers {
    pub(crate) fn start(node: &Arc<Node>) -> io::Result<Self> {
        let (stopping, _) = watch::channel(false);
        let mut workers = Vec::new();
        for number in 0..node.config.threads {
            let (node, mut stop) = (Arc::clone(node), stopping.subscribe());
            let (started, outcome) = crossbeam::channel::bounded(1);
            // A runtime may not be dropped inside another, so it lives wholly on its own thread.
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                match runtime::Builder::new_current_thread().enable_all().build() {
                    Ok(runtime) => {
                        let (tcp, unix) = {
                            let _context = runtime.enter();
                            (turn::start(&node, number), turn::start(&node, number))
                        };
                        let _ = started.send(Ok(Worker {
                            runtime: runtime.handle().clone(),
                            tcp,
                            unix,
                        }));
                        if number == 0 {
                            runtime.spawn(watch_over(Arc::clone(&node)));
                        }
                        runtime.spawn(upkeep(node, number));
                        let _ = runtime.block_on(stop.wait_for(|stopping| *stopping));
                    }
                    Err(error) => drop(started.send(Err(error))),
                }
            })?;
            workers.push(outcome.recv().map_err(io::Error::other)??);
        }
        Ok(Self { workers, assigned: AtomicUsize::new(0), stopping })
    }

    /// The number and runtime of the worker whose turn it is.
    pub(crate) fn next(&self) -> (usize, &Handle) {
        let worker = self.assigned.fetch_add(1, Relaxed) % self.workers.len();
        (worker, &self.workers[worker].runtime)
    }

    pub(crate) fn runtimes(&self) -> Vec<Handle> {
        self.workers.iter().map(|it| it.runtime.clone()).collect()
    }

    /// Hands an accepted socket to the next worker in turn.
    pub(crate) fn assign(
        &self,
        socket: Socket,
        kind: SocketKind,
        protocol: Protocol,
        admission: Admission,
    ) {
        let (worker, runtime) = self.next();
        let (_context, Worker { tcp, unix, .. }) = (runtime.enter(), &self.workers[worker]);
        let started = match kind {
            SocketKind::Unix => UnixStream::from_std(socket.into())
                .map(|it| admit(unix, Connection::new(it, protocol, admission, worker))),
            SocketKind::Tcp => TcpStream::from_std(socket.into())
                .map(|it| admit(tcp, Connection::new(it, protocol, admission, worker))),
            SocketKind::Tls(rule) => TcpStream::from_std(socket.into()).map(|stream| {
                tokio::spawn(shake_hands(stream, rule, protocol, admission, worker));
            }),
        };
        if let Err(error) = started {
            tracing::warn!("dropped a new connection: {error}");
        }
    }

    /// Closes every connection, and waits until no request is running.
    pub(crate) async fn stop(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
    }
}

fn admit<S: transport::Socket>(entrance: &Entrance<S>, connection: Connection<S>) {
    if connection.session.node().config.logins.is_some() {
        turn::spawn(entrance, connection, Start::New);
    } else {
        // The worker may be stopping.
        let _ = entrance.send(connection);
    }
}

async fn shake_hands(
    stream: TcpStream,
    rule: ClientCertificates,
    protocol: Protocol,
    admission: Admission,
    worker: usize,
) {
    let Some(tls) = admission.node.net.tls.clone() else { return };
    match tls.accept(stream, rule).await {
        Ok(stream) => {
            // The handshake's state is large, and goes with this task.
            let mut connection = Connection::new(stream, protocol, admission, worker);
            tokio::spawn(async move { connection.serve().await });
        }
        Err(error) => {
            let Admission { node, client, .. } = &admission;
            node.telemetry.counters.of_worker(worker).add(Counter::FailedHandshakes, 1);
            let address = &client.address;
            node.net.failed_handshakes.warn(format_args!("no TLS with {address}: {error}"));
        }
    }
}

/// Notices what no request tells of: the end of a shortage, and a step of the system's clock.
/// It also keeps the metrics' samples from piling up.
async fn watch_over(node: Arc<Node>) {
    let mut last_step = Step::default();
    loop {
        node.net.accepts.review(node.net.connections.len() < node.config.max_connections);
        node.telemetry.registry.iter().for_each(|it| it.tidy());
        let step = Step::measure();
        // Rounding alone can make one second.
        if step.0.abs_diff(last_step.0) > 1 {
            let seconds = step.0 - std::mem::replace(&mut last_step, step).0;
            tracing::warn!(
                seconds,
                "the system's clock was set; items keep the lifetimes they have"
            );
        }
        tokio::time::sleep(UPKEEP_INTERVAL).await;
    }
}

/// Looks after this worker's share of the shards, in steps short enough to delay no request.
async fn upkeep(node: Arc<Node>, worker: usize) {
    let Node { store, clock, config, .. } = &*node;
    loop {
        let now = clock.now();
        let mut busy = worker == 0 && (store.shrink(now) || store.release_spare_memory());
        for shard in (worker..store.shard_count()).step_by(config.threads) {
            if store.tidy(shard, now) {
                busy = true;
                yield_now().await;
            }
        }
        match busy {
            true => yield_now().await,
            false => tokio::time::sleep(UPKEEP_INTERVAL).await,
        }
    }
}
