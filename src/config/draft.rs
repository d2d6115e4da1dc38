//! Folds assignments from every source into the settings that the server starts with.

use super::cluster::ClusterDraft;
use super::etcd::EtcdDraft;
use super::listeners::ListenersDraft;
use super::process::Process;
use super::security::SecurityDraft;
use super::settings::Setting;
use super::{Config, ConfigError, http, secret};

/// A value given to a setting.
pub(crate) struct Assignment {
    pub setting: &'static Setting,
    pub text: String,
    /// Where it was given, for error messages: a flag, a variable, or a file and line.
    pub origin: String,
}

/// Settings so far. Those that depend on others wait beside `config` until all are known.
#[derive(Default)]
pub(super) struct Draft {
    pub config: Config,
    pub process: Process,
    pub listeners: ListenersDraft,
    pub security: SecurityDraft,
    pub max_item_bytes: Option<u32>,
    pub detail_delimiter: Option<u8>,
    pub http_token: secret::Source,
    pub cluster: ClusterDraft,
    pub etcd: EtcdDraft,
}

/// Applies `assignments` to the defaults, later ones over earlier, and validates the result.
pub(crate) fn build(assignments: &[Assignment]) -> Result<(Config, Process), ConfigError> {
    let mut draft = Draft::default();
    for Assignment { setting, text, origin } in assignments {
        (setting.apply)(&mut draft, text.trim())
            .map_err(|problem| ConfigError::at(origin, problem))?;
    }
    draft.finish().map_err(|error| {
        match assignments.iter().rfind(|given| Some(given.setting.key) == error.key()) {
            Some(given) => ConfigError::at(&given.origin, error),
            None => error,
        }
    })
}

impl Draft {
    fn finish(self) -> Result<(Config, Process), ConfigError> {
        let mut config = self.config;
        self.listeners.finish(&mut config)?;
        let half_the_memory = u32::try_from(config.memory_bytes / 2).unwrap_or(u32::MAX);
        config.max_item_bytes =
            self.max_item_bytes.unwrap_or(config.max_item_bytes.min(half_the_memory));
        if let Some(delimiter) = self.detail_delimiter {
            config.detail_delimiter = delimiter;
            config.detail = true;
        }
        config.http_token = self.http_token.finish("http_token_file", http::check_token)?;
        config.cluster = self.cluster.finish(self.etcd)?;
        self.security.finish(&mut config)?;
        config.validate()?;
        Ok((config, self.process))
    }
}
