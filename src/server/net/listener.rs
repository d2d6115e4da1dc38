//! Opening sockets and accepting clients.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{TcpListener, UnixListener};
use tokio::time::{sleep, timeout};

use super::connections::Admission;
use super::worker::Workers;
use crate::config::{ClientCertificates, Config, ListenTls, Protocol};
use crate::server::StartError;
use crate::server::node::Node;
use crate::telemetry::Counter;

const TOO_MANY: &[u8] = b"ERROR Too many open connections\r\n";
/// How long to wait after an error that accepting again at once would only repeat.
pub(crate) const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

#[derive(Debug)]
pub(crate) struct Listener {
    socket: Socket,
    name: Arc<str>,
    protocol: Protocol,
    kind: SocketKind,
    file: Option<SocketFile>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum SocketKind {
    Tcp,
    Tls(ClientCertificates),
    Unix,
}

/// A Unix socket's file, removed when dropped.
#[derive(Debug)]
struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // It may be gone already, and nobody is left to tell.
        let _ = fs::remove_file(&self.0);
    }
}

/// Opens the listeners for clients, and fills in the ports that the system chose.
pub(crate) fn open_all(config: &mut Config) -> Result<Vec<Listener>, StartError> {
    let mut listeners = Vec::new();
    for listen in &mut config.listen {
        let socket = open_tcp("tcp", &mut listen.address, config.backlog)?.into();
        let tls = config.tls.as_ref().filter(|tls| tls.clients);
        let usual = tls.map(|tls| ListenTls::On(tls.client_certificates));
        let kind = match listen.tls.or(usual) {
            Some(ListenTls::On(rule)) => SocketKind::Tls(rule),
            _ => SocketKind::Tcp,
        };
        let protocol = listen.protocol.unwrap_or(config.protocol);
        let name = tcp_name(listen.address).into();
        listeners.push(Listener { socket, name, protocol, kind, file: None });
    }
    if let Some(path) = &config.unix_socket {
        let name = format!("unix:{}", path.display());
        let (socket, file) = open_unix(path, config)
            .map_err(|cause| StartError::Listen { address: name.clone(), cause })?;
        tracing::info!("listening on {name}");
        let (protocol, kind) = (config.protocol, SocketKind::Unix);
        listeners.push(Listener { socket, name: name.into(), protocol, kind, file: Some(file) });
    }
    Ok(listeners)
}

pub(crate) fn tcp_name(address: SocketAddr) -> String {
    format!("tcp{}:{address}", if address.is_ipv6() { "6" } else { "" })
}

/// Listens on `address`, and fills in its port if that was 0. `role` is for the log.
pub(crate) fn open_tcp(
    role: &str,
    address: &mut SocketAddr,
    backlog: u32,
) -> Result<std::net::TcpListener, StartError> {
    let open = || {
        let socket = ip_socket(*address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit these.
        socket.set_tcp_nodelay(true)?;
        socket.set_keepalive(true)?;
        socket.bind(&(*address).into())?;
        listen(&socket, backlog)?;
        let listener = std::net::TcpListener::from(socket);
        io::Result::Ok((listener.local_addr()?, listener))
    };
    let (bound, listener) =
        open().map_err(|cause| StartError::Listen { address: address.to_string(), cause })?;
    *address = bound;
    tracing::info!("listening on {role}:{bound}");
    Ok(listener)
}

/// Fills in the port if that was 0.
pub(crate) fn open_udp(address: &mut SocketAddr) -> Result<std::net::UdpSocket, StartError> {
    let open = || {
        let socket = ip_socket(*address, Type::DGRAM)?;
        socket.bind(&(*address).into())?;
        socket.set_nonblocking(true)?;
        let socket = std::net::UdpSocket::from(socket);
        io::Result::Ok((socket.local_addr()?, socket))
    };
    let (bound, socket) =
        open().map_err(|cause| StartError::Listen { address: format!("udp:{address}"), cause })?;
    *address = bound;
    tracing::info!("listening on udp:{bound}");
    Ok(socket)
}

fn ip_socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

fn open_unix(path: &Path, config: &Config) -> io::Result<(Socket, SocketFile)> {
    // A socket that nobody answers on was left by a server that did not stop cleanly.
    let is_socket = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let file = SocketFile(std::path::absolute(path)?);
    // Nobody can connect before `listen`, so the wider mode until now lets nobody in.
    fs::set_permissions(path, Permissions::from_mode(config.unix_mode))?;
    listen(&socket, config.backlog)?;
    Ok((socket, file))
}

fn listen(socket: &Socket, backlog: u32) -> io::Result<()> {
    socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
    socket.set_nonblocking(true)
}

enum Acceptor {
    Tcp(TcpListener),
    Unix(UnixListener),
}

impl Acceptor {
    /// The next client's socket, tied to no runtime, and its address if it has one.
    async fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        Ok(match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept().await?;
                (stream.into_std()?.into(), Some(peer))
            }
            Self::Unix(listener) => (listener.accept().await?.0.into_std()?.into(), None),
        })
    }
}

impl Listener {
    pub(crate) async fn serve(self, node: Arc<Node>, workers: Arc<Workers>) -> io::Result<()> {
        let Self { socket, name, protocol, kind, file } = self;
        let acceptor = match file {
            Some(_) => Acceptor::Unix(UnixListener::from_std(socket.into())?),
            None => Acceptor::Tcp(TcpListener::from_std(socket.into())?),
        };
        // Closing this leaves one descriptor with which to turn a client away when none are left.
        let mut spare = File::open("/dev/null").ok();
        loop {
            let (socket, peer) = match acceptor.accept().await {
                Ok(accepted) => accepted,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
                Err(error) => {
                    node.net.accepts.failed(&error);
                    drop(spare.take());
                    match timeout(Duration::ZERO, acceptor.accept()).await {
                        Ok(Ok((socket, _))) => refuse(&node, socket),
                        _ => sleep(ACCEPT_PAUSE).await,
                    }
                    spare = File::open("/dev/null").ok();
                    continue;
                }
            };
            match Admission::new(&node, peer.map_or_else(|| name.to_string(), tcp_name), &name) {
                Some(admission) => {
                    node.telemetry.counters.add_shared(Counter::Connections);
                    workers.assign(socket, kind, protocol, admission);
                }
                None => {
                    node.net.accepts.reached(node.config.max_connections);
                    refuse(&node, socket);
                }
            }
        }
    }
}

fn refuse(node: &Node, mut socket: Socket) {
    node.telemetry.counters.add_shared(Counter::Rejected);
    // If this fails, the client has left already.
    let _ = socket.write(TOO_MANY);
}
