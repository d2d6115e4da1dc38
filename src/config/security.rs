//! Logins and TLS: who may connect, which listeners use TLS, and with which files.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::logins::Dialect;
use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, needs, refuse_if};
use super::value::{switch, unless_empty};
use super::{Config, ConfigError, Logins, Secret, secret};
use crate::base::reload::absolute;

/// Where memcached's SASL support looks for its users.
const SASL_FILE_VARIABLE: &str = "MEMCACHED_SASL_PWDB";

/// The certificate of a server, and which listeners use it. Begin from [`TlsConfig::read`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct TlsConfig {
    /// Whether TCP clients must use TLS, on listeners that do not say otherwise.
    pub clients: bool,
    /// Whether nodes use TLS between them, each showing its certificate. It needs an authority.
    pub peers: bool,
    /// Whether the HTTP listener is HTTPS.
    pub http: bool,
    /// What is asked of clients, also on the HTTP listener. Anything but `None` needs an authority.
    pub client_certificates: ClientCertificates,
    /// Whether TLS 1.2 is accepted beside 1.3.
    pub allow_tls12: bool,
    pub(crate) files: TlsFiles,
    pub(crate) pem: Pem,
}

/// Whether clients must show a certificate. One that is shown must always be trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ClientCertificates {
    /// None is asked for.
    None,
    /// One is asked for.
    Optional,
    /// A client without one is refused.
    Required,
}

/// How one listener differs from the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ListenTls {
    /// No TLS.
    Off,
    /// TLS, with this rule for clients' certificates.
    On(ClientCertificates),
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TlsFiles {
    pub chain: PathBuf,
    pub key: PathBuf,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pem {
    pub chain: String,
    pub key: Secret,
    pub ca: Option<String>,
}

impl TlsFiles {
    pub(crate) fn read(&self) -> Result<Pem, ConfigError> {
        Ok(Pem {
            chain: secret::read_pem("ssl_chain_cert", &self.chain)?,
            key: secret::read_pem("ssl_key", &self.key)?.into(),
            ca: self.ca.as_ref().map(|path| secret::read_pem("ssl_ca_cert", path)).transpose()?,
        })
    }
}

impl TlsConfig {
    /// TLS for clients, from PEM or DER files: a certificate chain, its key, and the authorities that
    /// clients' and peers' certificates must come from. They are read now, and at each reload.
    ///
    /// # Errors
    ///
    /// If a file cannot be read.
    pub fn read(chain: PathBuf, key: PathBuf, ca: Option<PathBuf>) -> Result<Self, ConfigError> {
        let files = TlsFiles { chain: absolute(chain), key: absolute(key), ca: ca.map(absolute) };
        Ok(Self {
            clients: true,
            peers: false,
            http: false,
            client_certificates: ClientCertificates::None,
            allow_tls12: true,
            pem: files.read()?,
            files,
        })
    }
}

#[derive(Default)]
pub(super) struct SecurityDraft {
    sasl: bool,
    auth_file: Option<PathBuf>,
    clients: bool,
    peers: bool,
    http: bool,
    chain: Option<PathBuf>,
    key: Option<PathBuf>,
    ca: Option<PathBuf>,
    client_certificates: Option<ClientCertificates>,
    only_tls13: bool,
}

impl SecurityDraft {
    pub fn finish(self, config: &mut Config) -> Checked {
        let sasl_file =
            || std::env::var_os(SASL_FILE_VARIABLE).filter(|_| self.sasl).map(PathBuf::from);
        let dialect = Dialect {
            realm: nix::unistd::gethostname().ok().filter(|_| self.sasl).map(OsString::into_vec),
            is_sasl_database: self.auth_file.is_none(),
        };
        config.logins = match self.auth_file.or_else(sasl_file) {
            Some(path) => Some(Logins::read(path, dialect)?),
            None if self.sasl => {
                let fix = format!("name it with -Y or {SASL_FILE_VARIABLE}");
                let problem = format!(
                    "this needs a file of `user:password` lines, since a sasldb2 database cannot be read; {fix}"
                );
                return Err(ConfigError::of("enable_sasl", problem));
            }
            None => None,
        };
        let switches =
            [("enable_ssl", self.clients), ("cluster_tls", self.peers), ("http_tls", self.http)];
        let Some((switch, _)) = switches.into_iter().find(|(_, on)| *on) else {
            let given = [
                ("ssl_chain_cert", self.chain.is_some()),
                ("ssl_key", self.key.is_some()),
                ("ssl_ca_cert", self.ca.is_some()),
                ("ssl_verify_mode", self.client_certificates.is_some()),
            ];
            let any_switch = "-Z, --cluster-tls or --http-tls";
            return given.into_iter().try_for_each(|(key, it)| needs(key, it, any_switch, false));
        };
        let chain = self.chain.ok_or_else(|| ConfigError::needs(switch, "ssl_chain_cert"))?;
        let tls = TlsConfig::read(chain.clone(), self.key.unwrap_or(chain), self.ca)?;
        config.tls = Some(TlsConfig {
            clients: self.clients,
            peers: self.peers,
            http: self.http,
            client_certificates: self.client_certificates.unwrap_or(ClientCertificates::None),
            allow_tls12: !self.only_tls13,
            ..tls
        });
        Ok(())
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("auth_file", Some('Y'), Form::Value("FILE"))
        .help("Make clients log in as one of the `user:password` lines of this file")
        // Empty is not "unset": a script's missing variable must not let everyone in.
        .apply(|d, text| set(&mut d.security.auth_file, Some(text.into()))),
    row("enable_sasl", Some('S'), Form::Switch)
        .help("The same, with the file in MEMCACHED_SASL_PWDB unless -Y names one")
        .apply(|d, text| set(&mut d.security.sasl, switch(text)?)),
    row("enable_ssl", Some('Z'), Form::Switch)
        .help("Make TCP clients use TLS")
        .apply(|d, text| set(&mut d.security.clients, switch(text)?)),
    row("cluster_tls", None, Form::Switch)
        .help("Use TLS between nodes, with certificates on both sides")
        .apply(|d, text| set(&mut d.security.peers, switch(text)?)),
    row("http_tls", None, Form::Switch)
        .help("Serve HTTPS on --http-listen")
        .apply(|d, text| set(&mut d.security.http, switch(text)?)),
    row("ssl_chain_cert", None, Form::Value("FILE"))
        .help("The server's certificate chain, in PEM or DER")
        .apply(|d, text| set(&mut d.security.chain, unless_empty(text))),
    row("ssl_key", None, Form::Value("FILE"))
        .help("Its private key, in PEM or DER (default: in the same file)")
        .apply(|d, text| set(&mut d.security.key, unless_empty(text))),
    row("ssl_ca_cert", None, Form::Value("FILE"))
        .help("The authorities that clients' and nodes' certificates must come from, in PEM")
        .apply(|d, text| set(&mut d.security.ca, unless_empty(text))),
    row("ssl_verify_mode", None, Form::Value("MODE"))
        .help("Clients' certificates: 0 not asked for, 1 optional, 2 required (default: 0)")
        .apply(|d, text| set(&mut d.security.client_certificates, verify_mode(text)?)),
    row("ssl_min_version", None, Form::Value("VERSION"))
        .help("The oldest TLS to accept: tlsv1.2 or tlsv1.3 (default: tlsv1.2)")
        .apply(|d, text| set(&mut d.security.only_tls13, is_tls13(text)?)),
];

/// A number without its sign and leading zeros, and any other text as it is.
fn plain_number(text: &str) -> String {
    text.parse::<u8>().map_or_else(|_| text.to_owned(), |number| number.to_string())
}

/// `None` if no certificate is asked for.
fn verify_mode(text: &str) -> Result<Option<ClientCertificates>, String> {
    match &*plain_number(text) {
        "0" | "none" => Ok(None),
        "1" | "optional" => Ok(Some(ClientCertificates::Optional)),
        "2" | "3" | "required" => Ok(Some(ClientCertificates::Required)),
        _ => Err(format!("`{text}` is not a mode; use 0 (none), 1 (optional) or 2 (required)")),
    }
}

/// memcached numbers the versions from TLS 1.0. Those before 1.2 are never spoken.
fn is_tls13(text: &str) -> Result<bool, String> {
    match plain_number(text).to_ascii_lowercase().trim_start_matches("tlsv") {
        "0" | "1" | "2" | "1.0" | "1.1" | "1.2" => Ok(false),
        "3" | "1.3" => Ok(true),
        _ => Err(format!("`{text}` is not a version of TLS; use tlsv1.2 or tlsv1.3")),
    }
}

impl Config {
    pub(super) fn validate_security(&self) -> Checked {
        let for_clients = self.tls.as_ref().is_some_and(|tls| tls.clients);
        let is_guarded = for_clients || self.logins.is_some();
        let problem = "UDP has neither TLS nor logins, so it would let anyone in; use -U 0";
        refuse_if(!self.udp.is_empty() && is_guarded, "udp_port", problem)?;
        let has_prefix = self.listen.iter().any(|it| it.tls.is_some());
        let problem = "`notls:`, `btls:` and `mtls:` need TLS to be on, with -Z";
        refuse_if(has_prefix && !for_clients, "listen", problem)?;
        let Some(tls) = &self.tls else { return Ok(()) };
        let problem = "TLS is served only over TCP, and TCP is off; remove -Z, or serve TCP";
        refuse_if(for_clients && self.listen.is_empty(), "enable_ssl", problem)?;
        needs("cluster_tls", tls.peers, "--cluster-listen", self.cluster.is_some())?;
        needs("http_tls", tls.http, "--http-listen", self.http_listen.is_some())?;
        let asks = |rule| rule != ClientCertificates::None;
        let listener_asks =
            self.listen.iter().any(|it| matches!(it.tls, Some(ListenTls::On(rule)) if asks(rule)));
        for (key, checks, who) in [
            ("cluster_tls", tls.peers, "nodes check each other"),
            ("ssl_verify_mode", asks(tls.client_certificates), "clients are checked"),
            ("listen", listener_asks, "`mtls:` checks clients"),
        ] {
            let problem = format!("{who} against ssl_ca_cert; give it");
            refuse_if(checks && tls.pem.ca.is_none(), key, problem)?;
        }
        super::tls::Tls::new(tls).map(drop)
    }
}
