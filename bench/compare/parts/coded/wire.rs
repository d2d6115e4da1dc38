//! The wait of a plain look-aside client, beside memcached at equal `-m`.

use anyhow::Result;

use super::{Results, WORKLOAD, cell};
use crate::support::Bench;
use crate::support::report::{Bars, Report, Table};
use crate::support::server::{Program, Server, Settings};

/// `bench/run` starts in the project's folder.
const CONFIGURED: &str = "--config bench/coded.toml";
/// Each server then holds about 360 chunks.
const MEGABYTES: usize = 8;
const CHUNK_BYTES: &str = "21k";

/// A name, the server and its flags, and the client's flags. The first is the baseline.
const CASES: [(&str, Program, &str, &str); 4] = [
    ("memcached", Program::Memcached, "", ""),
    ("configured", Program::Tidecache, CONFIGURED, ""),
    ("configured, sets held", Program::Tidecache, CONFIGURED, "--hold-sets"),
    ("learned", Program::Tidecache, "--policy samplex", "--delay-scale 0.005"),
];

pub fn run(bench: &Bench) -> Result<Report> {
    let title = "Mean wait over the wire";
    let mut table = Table::new(&[
        "Server",
        "Chunks held",
        "Mean ms",
        "p95 ms",
        "Optimum ms",
        "Over the optimum",
        "Ratio to memcached",
    ]);
    let (mut bars, mut baseline) = (Bars::new(&["measured", "offline optimum"]), None);
    for (name, program, flags, client) in CASES {
        let server = Server::with_flags(bench, program, Settings::with_memory(MEGABYTES), flags)?;
        let flags = format!("--server {} --chunk-bytes {CHUNK_BYTES} {client}", server.address);
        let results = Results::with_requests(bench, 40_000, &flags)?;
        let (waits, optimum) = (results.of("server")?, results.of("optimal")?.mean_ms);
        bars.row(name, &[waits.mean_ms, optimum]);
        table.row(&[
            name.to_owned(),
            waits.capacity_chunks.to_string(),
            cell(waits.mean_ms),
            cell(waits.p95_ms),
            cell(optimum),
            results.excess("server", "optimal")?,
            format!("{:.3}", waits.mean_ms / *baseline.get_or_insert(waits.mean_ms)),
        ]);
    }
    let method = format!(
        "{WORKLOAD} K is 6, a chunk is {CHUNK_BYTES}, and each server has `-m {MEGABYTES}`. The client \
         sends one `get` for an item and a `set` for each missing chunk; its wait is computed from \
         their origins. tidecache runs `samplex` with its defaults. To let it learn the latencies, \
         16 readers delay each `set` by 1/200 of the real time. The targets are within 4% of the \
         optimum for the chunks held and at most 0.88 of memcached, or below 1 when learned."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Mean wait (ms)") })
}
