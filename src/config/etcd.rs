//! The etcd that keeps the cluster map.

use std::path::PathBuf;

use super::settings::{Form, Setting, row, set};
use super::validate::{MAX_ADDRESSES, printable, refuse, within};
use super::value::{list, unless_empty};
use super::{ConfigError, Secret, secret};
use crate::base::http_client::BaseUrl;
use crate::base::pem::{self, Credentials, Tls};
use crate::base::reload::{Reloadable, absolute};

const MAX_PREFIX_CHARS: usize = 256;

/// How to reach the etcd that keeps the cluster map. Begin from [`EtcdConfig::new`].
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct EtcdConfig {
    /// 1 to 64 URLs of one etcd cluster, like `https://etcd1:2379`.
    pub endpoints: Vec<String>,
    /// What every key starts with, in 1 to 256 printable characters. Each cluster needs its own.
    pub prefix: String,
    /// A user and a password.
    pub login: Option<(String, Secret)>,
    /// The authorities to trust in place of the system's, as PEM text.
    pub ca: Option<String>,
    /// A client certificate chain and its private key, as PEM text.
    pub identity: Option<(String, Secret)>,
    pub(crate) files: Option<EtcdFiles>,
}

impl EtcdConfig {
    /// The default prefix, with no login and no certificates.
    pub fn new(endpoints: Vec<String>) -> Self {
        Self {
            endpoints,
            prefix: "/tidecache".to_owned(),
            login: None,
            ca: None,
            identity: None,
            files: None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct EtcdPaths {
    pub ca: Option<PathBuf>,
    pub cert: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(crate) struct EtcdFiles {
    paths: EtcdPaths,
    pub credentials: Reloadable<Credentials>,
}

impl PartialEq for EtcdFiles {
    fn eq(&self, other: &Self) -> bool {
        self.paths == other.paths
    }
}

impl EtcdConfig {
    /// Takes the certificates from these files, now and at each reload.
    pub(super) fn with_files(self, paths: EtcdPaths) -> Result<Self, ConfigError> {
        if paths == EtcdPaths::default() {
            return Ok(self);
        }
        let (config, credentials) = self.read(&paths)?;
        let [ca, cert, key] = [paths.ca, paths.cert, paths.key].map(|path| path.map(absolute));
        let (paths, credentials) = (EtcdPaths { ca, cert, key }, Reloadable::new(credentials));
        Ok(Self { files: Some(EtcdFiles { paths, credentials }), ..config })
    }

    /// Reads the files again, if there are any, and says whether they were usable.
    pub(crate) fn reload_certificates(&self) -> Option<bool> {
        let EtcdFiles { paths, credentials } = self.files.as_ref()?;
        let read = self.clone().read(paths).map(|(_, credentials)| credentials);
        Some(credentials.reload("certificates for etcd", read))
    }

    fn read(mut self, paths: &EtcdPaths) -> Result<(Self, Credentials), ConfigError> {
        let pem = |key, path: &Option<PathBuf>| {
            path.as_ref().map(|path| secret::read_pem(key, path)).transpose()
        };
        self.ca = pem("etcd_ca", &paths.ca)?;
        self.identity =
            pem("etcd_cert", &paths.cert)?.zip(pem("etcd_key", &paths.key)?.map(Into::into));
        self.validate()?;
        let credentials = self.tls().credentials();
        Ok((self, credentials.map_err(|problem| ConfigError::of("etcd", problem))?))
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("etcd", None, Form::List("URL"))
        .help("Keep the cluster map in the etcd at these URLs, and fail over by itself")
        .apply(|d, text| set(&mut d.cluster.etcd.endpoints, list(text))),
    row("etcd_prefix", None, Form::Value("KEY"))
        .help("What this cluster's keys in etcd start with (default: /tidecache)")
        .apply(|d, text| set(&mut d.cluster.etcd.prefix, text.to_owned())),
    row("etcd_user", None, Form::Value("USER"))
        .help("Log in to etcd as this user")
        .apply(|d, text| set(&mut d.cluster.etcd_user, unless_empty(text))),
    row("etcd_password_file", None, Form::Value("FILE"))
        .help("Read that user's password from this file")
        .apply(|d, text| set(&mut d.cluster.etcd_password_file, unless_empty(text))),
    row("etcd_ca", None, Form::Value("FILE"))
        .help("Trust the authorities in this PEM file for etcd (default: the system's)")
        .apply(|d, text| set(&mut d.cluster.etcd_paths.ca, unless_empty(text))),
    row("etcd_cert", None, Form::Value("FILE"))
        .help("Show etcd the client certificate in this PEM file")
        .apply(|d, text| set(&mut d.cluster.etcd_paths.cert, unless_empty(text))),
    row("etcd_key", None, Form::Value("FILE"))
        .help("That certificate's private key, in PEM")
        .apply(|d, text| set(&mut d.cluster.etcd_paths.key, unless_empty(text))),
];

impl EtcdConfig {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        within("etcd", "the number of URLs", self.endpoints.len(), 1, MAX_ADDRESSES)?;
        for origin in self.origins().map_err(|problem| ConfigError::of("etcd", problem))? {
            if !origin.is_tls() && (self.ca.is_some() || self.identity.is_some()) {
                return refuse(
                    "etcd",
                    format!("{origin} would not use the certificates; write https://"),
                );
            }
        }
        printable("etcd_prefix", "the prefix", &self.prefix, MAX_PREFIX_CHARS)?;
        if let Some(ca) = &self.ca {
            pem::Authorities::parse(ca).map_err(|problem| ConfigError::of("etcd_ca", problem))?;
        }
        if let Some((chain, key)) = self.tls().identity {
            pem::identity(chain, key).map_err(|problem| ConfigError::of("etcd_cert", problem))?;
        }
        Ok(())
    }

    pub(crate) fn origins(&self) -> Result<Vec<BaseUrl>, String> {
        self.endpoints.iter().map(|url| url.parse()).collect()
    }

    pub(crate) fn tls(&self) -> Tls<'_> {
        let identity = self.identity.as_ref().map(|(chain, key)| (chain.as_str(), key.expose()));
        let reloadable = self.files.as_ref().map(|files| &files.credentials);
        Tls { ca: self.ca.as_deref(), identity, reloadable }
    }
}
