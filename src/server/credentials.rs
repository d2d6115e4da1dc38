//! Keeps a running server's certificates, logins and tokens current, and says when they are not.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use crate::base::pem::{self, Expiry};
use crate::config::tls::Tls;
use crate::config::{Config, EtcdConfig, Logins, Secret};
use crate::telemetry::{Figures, Source};

const EXPIRY_CHECK_INTERVAL: Duration = Duration::from_secs(5);

/// Everything that a reload reads again. The cluster's secret is not among it, since nodes that
/// were reloaded one by one would refuse each other.
pub(super) struct Credentials {
    tls: Option<Arc<Tls>>,
    logins: Option<Logins>,
    http_token: Option<Secret>,
    etcd: Option<EtcdConfig>,
}

/// A set of certificates: its name in the log, and its metric's name and help.
type Watched = (&'static str, &'static str, &'static str);

const OWN: Watched = (
    "TLS",
    "tls_certificate_expiry_seconds",
    "Seconds until the server's certificate chain or its authority expires.",
);
const FOR_ETCD: Watched = (
    "etcd",
    "etcd_certificate_expiry_seconds",
    "Seconds until the certificate chain or the authority for etcd expires.",
);

impl Credentials {
    pub(super) fn of(config: &Config, tls: Option<&Arc<Tls>>) -> Self {
        Self {
            tls: tls.cloned(),
            logins: config.logins.clone(),
            http_token: config.http_token.clone(),
            etcd: config.cluster.as_ref().and_then(|cluster| cluster.etcd.clone()),
        }
    }

    /// Reads every file again. One that is unusable leaves its old contents in force.
    pub(super) fn reload(&self) {
        let outcomes = [
            self.tls.as_ref().map(|tls| tls.reload()),
            self.logins.as_ref().and_then(Logins::reload),
            self.http_token.as_ref().and_then(|token| token.reload("HTTP token")),
            self.etcd.as_ref().and_then(EtcdConfig::reload_certificates),
            self.etcd_password().and_then(|password| password.reload("password for etcd")),
            pem::reload_system_authorities(),
        ];
        if outcomes.iter().all(Option::is_none) {
            tracing::info!("there is no file to read again");
        }
        self.warn_of_expiry();
    }

    pub(super) fn warn_of_expiry(&self) {
        self.each_expiry(|(what, ..), expiry| expiry.warn(what));
    }

    pub(super) async fn watch_expiry(self) -> io::Result<()> {
        if self.tls.is_none() && self.for_etcd().is_none() {
            return std::future::pending().await;
        }
        loop {
            tokio::time::sleep(EXPIRY_CHECK_INTERVAL).await;
            self.warn_of_expiry();
        }
    }

    fn each_expiry(&self, mut visit: impl FnMut(Watched, &Expiry)) {
        if let Some(expiry) = self.tls.as_ref().and_then(|tls| tls.expiry()) {
            visit(OWN, &expiry);
        }
        let for_etcd = self.for_etcd().map(|it| it.get());
        if let Some(expiry) = for_etcd.as_ref().and_then(|it| it.expiry.as_ref()) {
            visit(FOR_ETCD, expiry);
        }
    }

    fn for_etcd(&self) -> Option<&crate::base::reload::Reloadable<pem::Credentials>> {
        self.etcd.as_ref()?.tls().reloadable
    }

    fn etcd_password(&self) -> Option<&Secret> {
        self.etcd.as_ref()?.login.as_ref().map(|(_, password)| password)
    }

    fn reload_failed(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.reload_failed())
            || self.logins.as_ref().is_some_and(Logins::reload_failed)
            || self.http_token.iter().chain(self.etcd_password()).any(Secret::reload_failed)
            || self.for_etcd().is_some_and(|it| it.failed())
            || pem::system_authorities_reload_failed()
    }
}

impl Source for Credentials {
    fn report(&self, figures: &mut Figures) {
        let help =
            "1 while an old certificate, login or token is in force because its file is unusable.";
        figures.metric("reload_failing", help, &[], self.reload_failed().into());
        self.each_expiry(|(_, name, help), it| {
            figures.metric(name, help, &[], it.seconds_left() as f64)
        });
        if let Some(tls) = &self.tls {
            let help = "Seconds since the certificate was read.";
            figures.gauge("time_since_server_cert_refresh", help, tls.seconds_since_refresh());
            let help = "TLS sessions that were not resumed ones.";
            figures.counter("ssl_new_sessions", help, tls.new_sessions());
        }
    }
}
