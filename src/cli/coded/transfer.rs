//! `tidecache coded put` and `get`: a file to the origins of a config file, and back.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use bytes::Bytes;
use clap::{Args, value_parser};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

use crate::base::{ItemLimit, MAX_CHUNKS, MAX_KEY_BYTES};
use crate::cli::{Failure, runtime, warn};
use crate::coded::ledger::LedgerOptions;
use crate::coded::object::{
    Event, MAX_PARITY_CHUNKS, Manifest, Name, Origins, Placement, ReadError, Reader, Shape,
};
use crate::config::value::did_you_mean;
use crate::config::variables::{self, CONFIG_VARIABLE};
use crate::config::{Config, ConfigError, draft, file};

#[derive(Args)]
struct Settings {
    /// The TOML file with the [origins.NAME] tables
    #[arg(long, value_name = "FILE", env = CONFIG_VARIABLE)]
    config: PathBuf,
}

impl Settings {
    fn open(&self) -> Result<(Config, Origins), ConfigError> {
        let mut assignments = file::read(&self.config)?;
        assignments.extend(variables::read(std::env::vars_os())?.assignments);
        let (config, _) = draft::build(&assignments)?;
        let fault = |problem| ConfigError::at(&self.config.display().to_string(), problem);
        let latencies = LedgerOptions::new(&config.coded).latencies;
        let origins = Origins::open(&config.coded, latencies).map_err(fault)?;
        if origins.names().next().is_none() {
            return Err(fault("no [origins.NAME] table has a `url`; add one".to_owned()));
        }
        Ok((config, origins))
    }
}

/// Encode a file as data and parity chunks, and store them across the origins
#[derive(Args)]
pub(super) struct Put {
    #[command(flatten)]
    settings: Settings,
    /// The file to store. `-` is standard input
    file: PathBuf,
    /// The object's name [default: the file's]
    name: Option<String>,
    /// Data chunks, up to 32
    #[arg(short = 'k', long, value_name = "K", default_value_t = 6)]
    #[arg(value_parser = value_parser!(u8).range(1..=MAX_CHUNKS as i64))]
    data: u8,
    /// Parity chunks, up to 32: how many chunks may be lost
    #[arg(short = 'r', long, value_name = "R", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u8).range(0..=MAX_PARITY_CHUNKS as i64))]
    parity: u8,
    /// The origins to deal chunks to in turn, data first [default: each that has a url]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    origins: Vec<String>,
    /// Store it even if the loss of one origin would lose the object
    #[arg(long)]
    allow_fragile: bool,
}

impl Put {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        let (config, origins) = self.settings.open()?;
        let own_name = self.file.file_name().filter(|_| !is_standard_stream(&self.file));
        let name = self.name.as_deref().map(str::as_bytes);
        let name = name.or(own_name.map(|name| name.as_encoded_bytes()));
        let name = parse_name(name.ok_or(ConfigError::at("NAME", "give the object a name"))?)?;
        let homes = self.homes(&origins)?;
        let shape = Shape { bytes: 0, data: self.data.into(), parity: self.parity.into() };
        let mut placement = Placement { shape, origins: &homes };
        let (count, loss) = (shape.data + shape.parity, placement.worst_loss());
        if loss > shape.parity && !self.allow_fragile {
            let problem = format!(
                "one origin would hold {loss} of the {count} chunks, and only {} may be lost; \
                 add origins, raise --parity, lower --data, or give --allow-fragile",
                shape.parity
            );
            return Err(ConfigError::at(&name.to_string(), problem).into());
        }
        let content = read_file(&self.file, config.coded.max_object_bytes)
            .map_err(Failure::cannot(format!("read {}", self.file.display())))?;
        placement.shape.bytes = content.len();

        let bar = progress(count);
        let warnings = block_on(origins.write(name, content, &placement, || bar.inc(1)))?;
        drop(bar);
        warnings.map_err(Failure::cannot(format!("store {name}")))?.iter().for_each(warn);
        let chunk_bytes = placement.shape.chunk_bytes();
        let limit = ItemLimit { bytes: config.max_item_bytes as usize, cas: true };
        if !limit.allows(MAX_KEY_BYTES, 0, chunk_bytes) {
            warn("chunks of this size are not cached; raise --data, or the server's max_item_size");
        }
        let _ = writeln!(
            io::stdout(),
            "stored {name}: {} as {} data and {} parity chunks of {}",
            HumanBytes(placement.shape.bytes as u64),
            shape.data,
            shape.parity,
            HumanBytes(chunk_bytes as u64),
        );
        Ok(ExitCode::SUCCESS)
    }

    fn homes<'a>(&'a self, origins: &'a Origins) -> Result<Vec<&'a str>, ConfigError> {
        for (number, name) in self.origins.iter().enumerate() {
            let shown = name.escape_debug();
            if !origins.names().any(|known| known == name) {
                let fix = did_you_mean(name, origins.names());
                let fix = fix.as_deref().unwrap_or("see the config file");
                let problem = format!("no origin `{shown}` has a url; {fix}");
                return Err(ConfigError::at("--origins", problem));
            }
            if self.origins[..number].contains(name) {
                return Err(ConfigError::at("--origins", format!("`{shown}` is named twice")));
            }
        }
        Ok(match self.origins.is_empty() {
            true => origins.names().collect(),
            false => self.origins.iter().map(String::as_str).collect(),
        })
    }
}

/// Read an object from the origins, decoding it if chunks are lost
#[derive(Args)]
pub(super) struct Get {
    #[command(flatten)]
    settings: Settings,
    /// The object's name
    name: String,
    /// The file to write. `-` is standard output
    #[arg(default_value = "-")]
    file: PathBuf,
}

impl Get {
    pub(super) fn run(self) -> Result<ExitCode, Failure> {
        let (_, origins) = self.settings.open()?;
        let name = parse_name(self.name.as_bytes())?;
        let (manifest, data) = block_on(origins.read(name, None, &mut Download(progress(0))))?
            .map_err(Failure::cannot(format!("read {name}")))?;
        // The file is opened last, so a read that fails leaves it as it was.
        let write = || {
            let mut file: Box<dyn Write> = match is_standard_stream(&self.file) {
                true => Box::new(io::stdout()),
                false => Box::new(File::create(&self.file)?),
            };
            manifest.content(&data).try_for_each(|piece| file.write_all(piece))?;
            file.flush()
        };
        match write() {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            written => {
                written.map_err(Failure::cannot(format!("write {}", self.file.display())))?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

struct Download(ProgressBar);

impl Reader for Download {
    async fn begin(&mut self, manifest: &Manifest) -> Result<Vec<Option<Bytes>>, ReadError> {
        self.0.set_length(manifest.shape().data as u64);
        self.0.set_position(0);
        Ok(vec![None; manifest.shape().data])
    }

    async fn keep(&mut self, _: &Manifest, _: usize, _: &Bytes) {
        self.0.inc(1);
    }

    fn note(&self, event: Event<'_>) {
        if let Event::Failure { origin, path, why } = event {
            self.0.suspend(|| warn(format_args!("origin {origin}: {path}: {why}")));
        }
    }
}

fn parse_name(name: &[u8]) -> Result<Name<'_>, ConfigError> {
    let shown = String::from_utf8_lossy(name);
    Name::parse(name).map_err(|why| ConfigError::at(&format!("`{}`", shown.escape_debug()), why))
}

fn is_standard_stream(path: &Path) -> bool {
    path.as_os_str() == "-"
}

fn read_file(path: &Path, most: u64) -> io::Result<Vec<u8>> {
    let file: Box<dyn Read> =
        if is_standard_stream(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut content = Vec::new();
    if file.take(most + 1).read_to_end(&mut content)? as u64 > most {
        let most = HumanBytes(most);
        return Err(io::Error::other(format!("it is larger than {most}; raise `max_object_size`")));
    }
    Ok(content)
}

fn block_on<T>(work: impl Future<Output = T>) -> Result<T, Failure> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(work);
    // A call to a hung file system may never return.
    runtime.shutdown_background();
    Ok(outcome)
}

/// Shown only on a terminal.
fn progress(chunks: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} chunks, {elapsed}");
    let style = style.expect("the template is well formed");
    let bar = ProgressBar::new(chunks as u64).with_style(style);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_finish(ProgressFinish::AndClear)
}
