//! What the parts share.

pub mod client;
pub mod cluster;
pub mod lean;
pub mod memtier;
pub mod no_work;
pub mod pool;
pub mod process;
pub mod procfs;
pub mod report;
pub mod server;
pub mod sim;
pub mod steal;
pub mod summary;

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use self::process::{Cores, output_of};
use self::steal::StealFilter;
use crate::options::Options;

pub const MIB: usize = 1 << 20;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The programs and the machine of one run.
pub struct Bench {
    pub options: Options,
    pub tidecache: PathBuf,
    pub cores: Cores,
    pub steal: StealFilter,
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        let tidecache = options.tidecache.clone().map_or_else(build_release, Ok)?;
        let steal = StealFilter::new(if options.quick { 100.0 } else { options.max_steal.into() });
        Ok(Self { options, tidecache, cores: Cores::available()?, steal })
    }

    /// Picks a size for a real run or for `--quick`.
    pub fn scale<T>(&self, full: T, quick: T) -> T {
        if self.options.quick { quick } else { full }
    }

    pub fn out_folder(&self) -> PathBuf {
        self.options.out.clone().unwrap_or_else(|| Path::new(ROOT).join("target/bench"))
    }

    /// The versions and the hardware, as a Markdown list.
    pub fn describe(&self) -> Result<String> {
        let mut list = String::new();
        for (name, program) in [
            ("tidecache", &self.tidecache),
            ("memcached", &self.options.memcached),
            ("memtier_benchmark", &self.options.memtier),
        ] {
            match output_of(Command::new(program).arg("--version"), None) {
                Ok(output) => writeln!(list, "- {}", output.lines().next().unwrap_or(name))?,
                Err(_) => writeln!(list, "- no {name}")?,
            }
        }
        writeln!(list, "- {}", procfs::hardware()?)?;
        if self.options.quick {
            writeln!(list, "- `--quick`: the figures mean nothing")?;
        }
        Ok(list)
    }
}

/// Builds the server, and returns where Cargo put it.
fn build_release() -> Result<PathBuf> {
    let output = Command::new(env!("CARGO"))
        .args(["build", "--release", "--locked", "--message-format=json-render-diagnostics"])
        .current_dir(ROOT)
        .stderr(std::process::Stdio::inherit())
        .output()?;
    ensure!(output.status.success(), "cannot build tidecache");
    serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter::<serde_json::Value>()
        .find_map(|message| Some(message.ok()?["executable"].as_str()?.into()))
        .context("Cargo named no executable")
}
