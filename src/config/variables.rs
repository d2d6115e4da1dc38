//! Settings from `TIDECACHE_*` variables.

use std::ffi::OsString;
use std::path::PathBuf;

use super::ConfigError;
use super::draft::Assignment;
use super::settings::{self, Setting, VARIABLE_PREFIX};
use super::value::did_you_mean;

pub(crate) const CONFIG_VARIABLE: &str = "TIDECACHE_CONFIG";
/// For `tidecache admin`, and no concern of the server's.
pub(crate) const ADMIN_URL_VARIABLE: &str = "TIDECACHE_ADMIN_URL";

/// What the environment asks for.
#[derive(Default)]
pub(crate) struct Variables {
    pub config_file: Option<PathBuf>,
    pub assignments: Vec<Assignment>,
    /// One line for each unknown variable. These are not errors, since others share the environment.
    pub warnings: Vec<String>,
}

pub(crate) fn read(
    environment: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Variables, ConfigError> {
    let mut found = Variables::default();
    for (name, value) in environment {
        let name = name.to_string_lossy();
        if !name.starts_with(VARIABLE_PREFIX) || value.is_empty() {
            continue;
        }
        if name == CONFIG_VARIABLE {
            found.config_file = Some(value.into());
        } else if name == ADMIN_URL_VARIABLE || is_service_link(&name, &value.to_string_lossy()) {
            continue;
        } else if let Some(setting) = settings::all().find(|setting| setting.variable() == name) {
            let text =
                value.into_string().map_err(|_| ConfigError::at(&name, "it is not UTF-8"))?;
            found.assignments.push(Assignment { setting, text, origin: name.into_owned() });
        } else {
            let known = settings::all().map(Setting::variable).chain([CONFIG_VARIABLE.to_owned()]);
            let fix = did_you_mean(&name, known).map(|fix| format!("; {fix}")).unwrap_or_default();
            found.warnings.push(format!("{name} is not a setting and is ignored{fix}"));
        }
    }
    Ok(found)
}

/// Kubernetes and Docker describe a service named `tidecache` or `tidecache-*` to its neighbours
/// in variables such as `TIDECACHE_PORT=tcp://10.0.0.1:11211` and `TIDECACHE_SERVICE_HOST`.
fn is_service_link(name: &str, value: &str) -> bool {
    (name.ends_with("_PORT") && value.contains("://"))
        || ["_SERVICE_HOST", "_SERVICE_PORT", "_PORT_"].iter().any(|part| name.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(pairs: &[(&str, &str)]) -> Variables {
        read(pairs.iter().map(|(name, value)| (name.into(), value.into()))).unwrap()
    }

    #[test]
    fn service_links_and_empty_variables_are_passed_over_in_silence() {
        let found = variables(&[
            ("TIDECACHE_PORT", "tcp://10.0.0.1:11211"),
            ("TIDECACHE_PORT_11211_TCP_ADDR", "10.0.0.1"),
            ("TIDECACHE_SERVICE_HOST", "10.0.0.1"),
            ("TIDECACHE_SERVICE_PORT_MEMCACHE", "11211"),
            ("TIDECACHE_METRICS_PORT", "tcp://10.0.0.2:9150"),
            ("TIDECACHE_THREADS", ""),
            ("TIDECACHE_ADMIN_URL", "http://127.0.0.1:9150"),
            ("PORT", "80"),
        ]);
        assert!(found.assignments.is_empty());
        assert_eq!(found.warnings, [""; 0]);
    }

    #[test]
    fn an_unknown_variable_is_a_warning_with_the_likely_name() {
        assert_eq!(
            variables(&[("TIDECACHE_MEMORY", "1g")]).warnings,
            [
                "TIDECACHE_MEMORY is not a setting and is ignored; did you mean `TIDECACHE_MEMORY_LIMIT`?"
            ]
        );
    }
}
