//! `tidecache sim`, and the traces to give it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Bench;
use super::process::output_of;

/// What one policy or server made of a trace.
#[derive(Deserialize)]
pub struct Replay {
    pub policy: String,
    pub miss_ratio: f64,
    pub misses: u64,
    #[serde(default)]
    pub refused_writes: u64,
}

/// Replays `source`, a trace's path or `--workload=NAME`. Returns at least one result.
pub fn replay(bench: &Bench, source: &OsString, flags: &str) -> Result<Vec<Replay>> {
    rows(bench, source, flags)
}

/// The same for results of any shape.
pub fn rows<T: DeserializeOwned>(bench: &Bench, source: &OsString, flags: &str) -> Result<Vec<T>> {
    let mut command = Command::new(&bench.tidecache);
    command.arg("sim").arg(source).arg("--json").args(flags.split_whitespace());
    let replays: Vec<_> = serde_json::from_str(&output_of(&mut command, Some(bench.cores.load))?)?;
    ensure!(!replays.is_empty(), "{command:?} gave no results");
    Ok(replays)
}

pub fn trace_folder(bench: &Bench) -> Result<&Path> {
    bench.options.traces.as_deref().context("set TRACES to a folder of traces")
}

/// The traces, each named by its file's name up to the first dot. Where files share a name, they
/// are taken for one trace in several formats, and the first is used.
pub fn traces(bench: &Bench) -> Result<BTreeMap<String, OsString>> {
    let folder = trace_folder(bench)?;
    let entries = folder.read_dir().with_context(|| format!("cannot read {}", folder.display()))?;
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.sort();
    let mut traces = BTreeMap::new();
    for path in paths.iter().filter(|path| path.is_file()) {
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let name = file.split('.').next().unwrap_or_default();
        if !["", "reference", "README", "LICENSE"].contains(&name) {
            traces.entry(name.to_owned()).or_insert_with(|| path.into());
        }
    }
    ensure!(!traces.is_empty(), "no traces in {}", folder.display());
    Ok(traces)
}
