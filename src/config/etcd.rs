//! The etcd that keeps the cluster map.

use std::path::PathBuf;

use super::settings::{Form, Setting, row, set};
use super::validate::{Checked, MAX_ADDRESSES, needs, printable, refuse_if, within};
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
struct EtcdPaths {
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
}

/// The files of the certificates, for reading them again.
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

/// etcd's settings so far. They count only if `endpoints` are given.
#[derive(Default)]
pub(super) struct EtcdDraft {
    endpoints: Vec<String>,
    prefix: Option<String>,
    user: Option<String>,
    password_file: Option<PathBuf>,
    paths: EtcdPaths,
}

impl EtcdDraft {
    pub fn is_given(&self) -> bool {
        !self.endpoints.is_empty()
    }

    pub fn finish(self) -> Result<Option<EtcdConfig>, ConfigError> {
        let (user, password) = (self.user.is_some(), self.password_file.is_some());
        let (cert, key) = (self.paths.cert.is_some(), self.paths.key.is_some());
        needs("etcd_user", user, "--etcd", self.is_given())?;
        needs("etcd_ca", self.paths.ca.is_some(), "--etcd", self.is_given())?;
        needs("etcd_cert", cert, "--etcd", self.is_given())?;
        needs("etcd_user", user, "--etcd-password-file", password)?;
        needs("etcd_password_file", password, "--etcd-user", user)?;
        needs("etcd_cert", cert, "--etcd-key", key)?;
        needs("etcd_key", key, "--etcd-cert", cert)?;
        if !self.is_given() {
            return Ok(None);
        }
        let read = |path| Secret::from_file("etcd_password_file", path, |_| Ok(()));
        let mut config = EtcdConfig::new(self.endpoints);
        config.prefix = self.prefix.unwrap_or(config.prefix);
        config.login = self.user.zip(self.password_file.map(read).transpose()?);
        if self.paths != EtcdPaths::default() {
            let credentials = Reloadable::new(config.read(&self.paths)?);
            let EtcdPaths { ca, cert, key } = self.paths;
            let [ca, cert, key] = [ca, cert, key].map(|path| path.map(absolute));
            config.files = Some(EtcdFiles { paths: EtcdPaths { ca, cert, key }, credentials });
        }
        Ok(Some(config))
    }
}

pub(super) static ROWS: &[Setting] = &[
    row("etcd", None, Form::List("URL"))
        .help("Keep the cluster map in the etcd at these URLs, and fail over by itself")
        .apply(|d, text| set(&mut d.etcd.endpoints, list(text))),
    row("etcd_prefix", None, Form::Value("KEY"))
        .help("What this cluster's keys in etcd start with (default: /tidecache)")
        .apply(|d, text| set(&mut d.etcd.prefix, Some(text.to_owned()))),
    row("etcd_user", None, Form::Value("USER"))
        .help("Log in to etcd as this user")
        .apply(|d, text| set(&mut d.etcd.user, unless_empty(text))),
    row("etcd_password_file", None, Form::Value("FILE"))
        .help("Read that user's password from this file")
        .apply(|d, text| set(&mut d.etcd.password_file, unless_empty(text))),
    row("etcd_ca", None, Form::Value("FILE"))
        .help("Trust the authorities in this PEM file for etcd (default: the system's)")
        .apply(|d, text| set(&mut d.etcd.paths.ca, unless_empty(text))),
    row("etcd_cert", None, Form::Value("FILE"))
        .help("Show etcd the client certificate in this PEM file")
        .apply(|d, text| set(&mut d.etcd.paths.cert, unless_empty(text))),
    row("etcd_key", None, Form::Value("FILE"))
        .help("That certificate's private key, in PEM")
        .apply(|d, text| set(&mut d.etcd.paths.key, unless_empty(text))),
];

impl EtcdConfig {
    pub(super) fn validate(&self) -> Checked {
        within("etcd", "the number of URLs", self.endpoints.len(), 1, MAX_ADDRESSES)?;
        let has_certificates = self.ca.is_some() || self.identity.is_some();
        for origin in self.origins().map_err(|problem| ConfigError::of("etcd", problem))? {
            let problem = format!("{origin} would not use the certificates; write https://");
            refuse_if(has_certificates && !origin.is_tls(), "etcd", problem)?;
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

    /// Reads the files again, if there are any, and says whether they were usable.
    pub(crate) fn reload_certificates(&self) -> Option<bool> {
        let EtcdFiles { paths, credentials } = self.files.as_ref()?;
        Some(credentials.reload("certificates for etcd", self.clone().read(paths)))
    }

    /// Takes the certificates from these files, and checks them.
    fn read(&mut self, paths: &EtcdPaths) -> Result<Credentials, ConfigError> {
        let pem = |key, path: &Option<PathBuf>| {
            path.as_ref().map(|path| secret::read_pem(key, path)).transpose()
        };
        self.ca = pem("etcd_ca", &paths.ca)?;
        self.identity =
            pem("etcd_cert", &paths.cert)?.zip(pem("etcd_key", &paths.key)?.map(Into::into));
        self.validate()?;
        self.tls().credentials().map_err(|problem| ConfigError::of("etcd", problem))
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

#[cfg(test)]
mod tests {
    use crate::config::testing::{assert_last_is_blamed, load};

    #[test]
    fn a_mistake_blames_its_setting() {
        assert_eq!(load("etcd=a:1").unwrap_err(), "etcd: this needs --cluster-listen as well");
        assert_last_is_blamed(&[
            ("etcd=ftp://a", "http://HOST:PORT"),
            ("etcd=a:1 etcd_prefix=", "printable"),
            ("etcd=a:1 etcd_user=me", "--etcd-password-file"),
            ("etcd=a:1 etcd_cert=c", "--etcd-key"),
            ("etcd_ca=Cargo.toml etcd=http://a:1", "https://"),
            ("etcd=https://a:1 etcd_ca=Cargo.toml", "no certificate"),
        ]);
    }
}
