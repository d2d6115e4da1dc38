//! How long a restart takes that keeps the cache.

use std::time::Instant;

use anyhow::{Result, ensure};

use crate::support::client::{Keys, batches};
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings};
use crate::support::{Bench, MIB};

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, megabytes) = ("Restarting with a snapshot", bench.scale(1024, 8));
    let mut table = Table::new(&["Value bytes", "Items", "Readable after", "Stop s", "Start s"]);
    let mut bars = Bars::new(&["stop", "start"]);
    let folder = tempfile::tempdir()?;
    let flags = format!("-e {}/snapshot", folder.path().display());
    let settings = Settings { threads: 2, ..Settings::with_memory(2 * megabytes) };
    let start = || Server::with_flags(bench, Program::Tidecache, settings, &flags);
    for value_bytes in [200, 100_000] {
        let (server, items) = (start()?, (megabytes * MIB / (Keys::BYTES + value_bytes)) as u64);
        server.client()?.fill(0..items, value_bytes, 3600)?;
        let began = Instant::now();
        server.stop()?;
        let stopping = began.elapsed().as_secs_f64();
        let server = start()?;
        let seconds = [stopping, began.elapsed().as_secs_f64() - stopping];
        let (mut client, mut found) = (server.client()?, 0);
        for batch in batches(0..items, value_bytes) {
            found += client.get(batch, value_bytes)?.len() as u64;
        }
        ensure!(found == items, "{found} of {items} items came back");
        let counts = [value_bytes as u64, items, found].map(|it| whole(it as f64));
        table.row(&[&counts[..], &seconds.map(|it| format!("{it:.1}"))].concat());
        bars.row(&format!("{value_bytes} B values"), &seconds);
    }
    let method = format!(
        "{megabytes} MiB of keys and values, with `-t 2 -e`. The stop lasts from SIGTERM to the \
         exit, with the file synced. The start lasts until the first reply, and reads the file \
         from the page cache."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Seconds") })
}
