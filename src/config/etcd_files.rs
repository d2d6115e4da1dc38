//! The files of etcd's certificates, for reading them again.

use std::path::PathBuf;

use super::{ConfigError, EtcdConfig, secret};
use crate::base::pem::Credentials;
use crate::base::reload::{Reloadable, absolute};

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
