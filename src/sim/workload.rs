//! Where requests come from, and the changes made to them on the way.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;
use std::{io, iter, mem};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::generate::{Sizes, Zipf};
use super::{Action, Error, Request, Requests, trace};

pub(crate) enum Source {
    /// A file, or `-` for standard input.
    Trace(PathBuf, trace::Options),
    Generated(Zipf),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Overrides {
    pub key_bytes: Option<u32>,
    pub value_bytes: Option<Sizes>,
    pub all_reads: bool,
    pub no_ttl: bool,
}

pub(crate) struct Workload {
    source: Source,
    overrides: Overrides,
    pub seed: u64,
    notes: OnceLock<trace::Notes>,
}

impl Workload {
    pub(crate) fn new(source: Source, overrides: Overrides, seed: u64) -> Self {
        Self { source, overrides, seed, notes: OnceLock::new() }
    }

    /// How the trace was read, once a pass has reached its end.
    pub(crate) fn notes(&self) -> Option<&trace::Notes> {
        self.notes.get()
    }

    pub(crate) fn name(&self) -> String {
        match &self.source {
            Source::Trace(path, _) if is_stdin(path) => "standard input".to_owned(),
            Source::Trace(path, _) => path.display().to_string(),
            Source::Generated(zipf) => zipf.shape.name.to_owned(),
        }
    }

    pub(super) fn is_pipe(&self) -> bool {
        let Source::Trace(path, _) = &self.source else { return false };
        is_stdin(path) || path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
    }

    /// Starts a pass over the requests. If standard error is a terminal, it shows how far `task` is.
    pub(super) fn requests(&self, task: &'static str) -> Result<Requests<'_>, Error> {
        let requests: Requests = match &self.source {
            Source::Trace(path, options) => {
                let named = |cause| Error::Trace { name: self.name(), cause };
                let mut trace = open(path, options, task).map_err(named)?;
                Box::new(iter::from_fn(move || {
                    let request = trace.next();
                    if request.is_none() {
                        self.notes.get_or_init(|| mem::take(&mut trace.notes));
                    }
                    Some(request?.map_err(named))
                }))
            }
            Source::Generated(zipf) => {
                let bar = progress(task, Some(zipf.requests));
                Box::new(zipf.generate(self.seed).enumerate().map(move |(nth, request)| {
                    if nth.is_multiple_of(4096) {
                        bar.set_position(nth as u64);
                    }
                    Ok(request)
                }))
            }
        };
        Ok(Box::new(requests.map(|request| Ok(self.overridden(request?)))))
    }

    fn overridden(&self, request: Request) -> Request {
        let Overrides { key_bytes, value_bytes, all_reads, no_ttl } = self.overrides;
        let value_bytes = value_bytes.map(|sizes| sizes.of(request.key, self.seed));
        Request {
            action: if all_reads { Action::Read } else { request.action },
            key_bytes: key_bytes.unwrap_or(request.key_bytes),
            value_bytes: value_bytes.or(request.value_bytes),
            ttl: if no_ttl { 0 } else { request.ttl },
            ..request
        }
    }
}

fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

fn open(
    path: &Path,
    options: &trace::Options,
    task: &'static str,
) -> Result<trace::Trace<'static>, trace::Fault> {
    if is_stdin(path) {
        return trace::read(progress(task, None).wrap_read(io::stdin()), "", options);
    }
    let file = File::open(path)?;
    let length = Some(file.metadata()?.len()).filter(|&length| length > 0);
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    trace::read(progress(task, length).wrap_read(file), &name, options)
}

fn progress(task: &'static str, length: Option<u64>) -> ProgressBar {
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), "{msg} {wide_bar} {percent}%, {eta} left"),
        None => (ProgressBar::no_length(), "{msg} {bytes} in {elapsed}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well formed");
    let bar = bar.with_style(style).with_message(task).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}
