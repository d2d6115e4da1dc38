//! A program that uses every public item of the released library. Most of the check is that it
//! compiles, so a line here may be added but not changed.

use std::error::Error as StdError;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tidecache::client::{Bytes, Cas, Client, Error, Item, Options, Stats, Tls, Write};
use tidecache::config::{
    ClientCertificates, ClusterConfig, CodedConfig, Config, ConfigError, CooperativeConfig,
    CopiesConfig, CopyScheme, EtcdConfig, Listen, ListenTls, Logins, Origin, Protocol, Secret,
    SolverName, TlsConfig,
};
use tidecache::policy::{Departure, MAX_SAMPLES, MEMO_BITS, Memo, Policy, State};
use tidecache::{Server, StartError};

use crate::ClosedPort;
use crate::support::DEADLINE;
use crate::support::certificates::Certificates;

/// Compiles if each type has the bounds.
macro_rules! implement {
    ([$($bounds:tt)+]: $($kind:ty),+) => {
        const _: fn() = || {
            fn check<T: $($bounds)+>() {}
            $(check::<$kind>();)+
        };
    };
}

/// Compiles if each field is public, and has that type.
macro_rules! fields {
    ($kind:ty { $($field:ident: $type:ty),+ $(,)? }) => {
        const _: fn(&mut $kind) = |it| { $(let _: *mut $type = &raw mut it.$field;)+ };
    };
}

trait Plain: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static {}
impl<T: Clone + Debug + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static> Plain for T {}

implement!([Plain]: Options, Tls, Write, ConfigError);
implement!([Plain + PartialEq]: Config, ClusterConfig, EtcdConfig, CodedConfig, Origin, TlsConfig);
implement!([Plain + PartialEq]: Logins, CopiesConfig, CooperativeConfig);
implement!([Plain + Eq]: Item, Error, Secret);
implement!([Plain + Eq + Copy]: Cas, Stats, Departure, Listen, ListenTls, Protocol, SolverName);
implement!([Plain + Eq + Copy]: ClientCertificates, CopyScheme);
implement!([Default]: Config, CodedConfig, CopiesConfig, CooperativeConfig, CopyScheme, Stats, Tls);
implement!([Debug + Send + Sync + Unpin + 'static]: Client, Server, StartError);
implement!([Clone]: Client);
implement!([StdError]: Error, ConfigError, StartError);
implement!([From<ConfigError>]: StartError);
implement!([From<SocketAddr>]: Listen);
implement!([From<String>]: Secret);
implement!([From<Bytes> + From<Vec<u8>> + From<String>]: Write);
implement!([for<'a> From<&'a [u8]> + for<'a> From<&'a str>]: Write);
implement!([Send]: Box<dyn Policy>);

fields!(Config {
    listen: Vec<Listen>, udp: Vec<SocketAddr>, tls: Option<TlsConfig>, logins: Option<Logins>,
    snapshot: Option<PathBuf>, unix_socket: Option<PathBuf>, unix_mode: u32, protocol: Protocol,
    backlog: u32, max_connections: usize, idle_timeout: Option<Duration>, batches_per_turn: u32,
    threads: usize, memory_bytes: u64, max_item_bytes: u32, evictions: bool, policy: String,
    coded: CodedConfig, cas: bool, allow_flush: bool, allow_shutdown: bool, allow_dump: bool,
    detail_delimiter: u8, detail: bool, verbosity: u8, http_listen: Option<SocketAddr>,
    http_token: Option<Secret>, cluster: Option<ClusterConfig>, copies: CopiesConfig,
    cooperative: CooperativeConfig,
});
fields!(Listen { address: SocketAddr, protocol: Option<Protocol>, tls: Option<ListenTls> });
fields!(TlsConfig {
    clients: bool,
    peers: bool,
    http: bool,
    client_certificates: ClientCertificates,
    allow_tls12: bool,
});
fields!(ClusterConfig {
    listen: SocketAddr, advertise: Option<String>, name: Option<String>, join: Vec<String>,
    secret: Option<Secret>, partitions: u32, network_bytes_per_second: u64, paced: bool,
    auto_scale: Option<Duration>, etcd: Option<EtcdConfig>,
});
fields!(EtcdConfig {
    endpoints: Vec<String>, prefix: String, login: Option<(String, Secret)>, ca: Option<String>,
    identity: Option<(String, Secret)>,
});
fields!(CodedConfig {
    solver: SolverName, samples: u32, popularity_half_life: u32, ordinary_latency_ms: f32,
    read_through_prefix: Option<String>, manifest_lifetime: Duration, max_object_bytes: u64,
    read_through_bytes: u64, origins: Vec<Origin>,
});
fields!(Origin {
    name: String, latency_ms: Option<f32>, url: Option<String>, timeout: Duration,
    endpoint: Option<String>, region: Option<String>, allow_http: bool,
    access_key_id: Option<String>, secret_access_key: Option<Secret>,
});
fields!(CopiesConfig { scheme: CopyScheme, memory_bytes: Option<u64> });
fields!(CooperativeConfig { prefixes: Vec<String>, gossip_interval: Duration });
fields!(Options {
    servers: Vec<String>, timeout: Duration, tls: Option<Tls>, copies: CopyScheme,
    copies_bytes: usize,
});
fields!(Tls { ca: Option<String>, server_name: Option<String> });
fields!(Item { value: bytes::Bytes, flags: u32, cas: u64 });
fields!(Stats { copy_hits: u64, copy_confirmations: u64, bounces: u64, epoch: u64 });

const _: [Protocol; 3] = [Protocol::Auto, Protocol::Ascii, Protocol::Binary];
const _: [SolverName; 3] = [SolverName::Exact, SolverName::Market, SolverName::SampleX];
const _: [CopyScheme; 3] = [CopyScheme::Off, CopyScheme::Poll, CopyScheme::Callback];
const _: [ListenTls; 4] = [
    ListenTls::Off,
    ListenTls::On(ClientCertificates::None),
    ListenTls::On(ClientCertificates::Optional),
    ListenTls::On(ClientCertificates::Required),
];
const _: [Departure; 4] =
    [Departure::Evicted, Departure::Expired, Departure::Deleted, Departure::Moved];
const _: [Error; 6] = [
    Error::Key,
    Error::TooLarge,
    Error::NoMemory,
    Error::NotNumeric,
    Error::Unavailable,
    Error::TimedOut,
];
const _: [fn(String) -> Error; 2] = [Error::Options, Error::Connect];
const _: (u32, usize, State, Memo) = (MEMO_BITS, MAX_SAMPLES, 0u32, 0u8);

static INSERTED: AtomicUsize = AtomicUsize::new(0);

/// Makes a policy that has the required methods, and any others that are given.
macro_rules! policy {
    ($name:ident { $($others:tt)* }) => {
        struct $name;

        impl Policy for $name {
            fn resize(&mut self, _: u64) {}
            fn inserted(&mut self, _: u64, size: u32, _: Option<Memo>) -> State {
                INSERTED.fetch_add(1, Relaxed);
                size
            }
            fn read(&mut self, state: State) -> State {
                state
            }
            fn updated(&mut self, _: State, size: u32) -> State {
                size
            }
            fn removed(&mut self, _: State, _: Departure) -> Option<Memo> {
                None
            }
            fn choose(&mut self, _: &mut [State]) -> Option<usize> {
                Some(0)
            }
            $($others)*
        }
    };
}

policy!(Least {});
policy!(Most {
    fn history_ratio(&self) -> f32 {
        1.0
    }
    fn missed(&mut self, _: u64) {}
    fn popularity(&self, _: State) -> Option<Memo> {
        Some(1)
    }
});

/// Callers spawn the library's futures.
fn sendable<F: Future + Send>(future: F) -> F {
    future
}

fn on_a_free_port() -> Config {
    let mut config = Config::default();
    (config.listen, config.threads) = (vec![SocketAddr::from(([127, 0, 0, 1], 0)).into()], 1);
    config
}

async fn use_client(client: Client) -> Result<(), Error> {
    let write = Write::new("1").flags(7).lifetime(Duration::from_secs(3600));
    let () = sendable(client.set("k", write)).await?;
    let item: Item = sendable(client.get(b"k")).await?.unwrap();
    assert_eq!((&item.value[..], item.flags), (&b"1"[..], 7));
    assert_eq!(sendable(client.cas("k", item.cas, "2")).await?, Cas::Stored);
    assert_eq!(client.cas("k", item.cas, "3").await?, Cas::Changed);
    assert_eq!(client.cas("none", item.cas, "3").await?, Cas::NotFound);
    assert!(!sendable(client.add("k", "4")).await?);
    assert!(sendable(client.replace("k", "5")).await?);
    assert!(sendable(client.append("k", "0")).await?);
    assert!(sendable(client.prepend("k", b"1")).await?);
    assert_eq!(sendable(client.increment("k", 3u64)).await?, Some(153u64));
    assert_eq!(sendable(client.decrement("k", 1u64)).await?, Some(152u64));
    let touched: Option<Item> = sendable(client.touch("k", None::<Duration>)).await?;
    let many: Vec<Option<Item>> = sendable(client.get_many::<&str>(&["k", "none"])).await?;
    assert_eq!(many, [touched, None]);
    assert!(sendable(client.delete("k")).await?);
    assert_eq!(client.get("").await, Err(Error::Key));
    assert_eq!(client.stats().copy_hits, 0);
    Ok(())
}

#[tokio::test]
async fn an_embedded_server_with_its_own_policy_serves_the_client() {
    let (certificates, mut config) = (Certificates::new(), on_a_free_port());
    let [chain, key, ca] = ["cert", "key", "ca"].map(|name| PathBuf::from(certificates.path(name)));
    let pem = |path| std::fs::read_to_string(path).unwrap();
    let mut tls = Tls::default();
    tls.ca = Some(pem(&ca));
    tls.set_identity(pem(&chain), &*pem(&key));
    let files: Result<TlsConfig, ConfigError> = TlsConfig::read(chain, key, Some(ca));
    let logins: Result<Logins, ConfigError> = Logins::parse("user:password");
    (config.tls, config.logins) = (Some(files.unwrap()), Some(logins.unwrap()));
    config.tls.as_mut().unwrap().clients = true;

    let mut server = Server::bind(config).unwrap();
    server.set_policy("least", || Box::new(Least));
    server.set_policy("most", || Box::new(Most));
    let reload: Box<dyn Fn() -> bool + Send + Sync> = Box::new(server.certificate_reloader());
    let mut options = Options::new(server.addresses().map(|it: SocketAddr| it.to_string()));
    (options.tls, options.timeout) = (Some(tls), DEADLINE);
    options.set_login("user", String::from("password"));

    let (stop, stopped) = tokio::sync::oneshot::channel::<()>();
    let running = tokio::spawn(server.run(async { drop(stopped.await) }));
    use_client(sendable(Client::connect(options)).await.unwrap()).await.unwrap();
    assert!(reload() && INSERTED.load(Relaxed) > 0);
    drop(stop);
    let ended: std::io::Result<()> = running.await.unwrap();
    ended.unwrap();
}

#[test]
fn settings_are_built_and_checked() {
    let mut config = on_a_free_port();
    let mut cluster = ClusterConfig::new(SocketAddr::from(([127, 0, 0, 1], 0)));
    cluster.etcd = Some(EtcdConfig::new(vec![format!("http://{}", ClosedPort::new().address())]));
    config.cluster = Some(cluster);
    config.coded.origins = vec![Origin::new("near"), Origin::new(String::from("far"))];
    let checked: Result<(), ConfigError> = config.validate();
    checked.unwrap();

    let mut config = on_a_free_port();
    config.threads = 0;
    assert!(matches!(Server::bind(config), Err(StartError::Config(ConfigError { .. }))));

    let (taken, mut config) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), on_a_free_port());
    config.listen[0].address = taken.local_addr().unwrap();
    let Err(StartError::Listen { address, cause, .. }) = Server::bind(config) else {
        panic!("a port that is in use was bound");
    };
    let (address, cause): (String, std::io::Error) = (address, cause);
    assert!(address.contains("127.0.0.1") && cause.kind() == std::io::ErrorKind::AddrInUse);
}
