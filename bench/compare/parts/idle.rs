//! The resident memory of connections that have made one request and then wait.

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::support::Bench;
use crate::support::procfs::resident_bytes;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{BOTH, Server, Settings};

const VALUE_BYTES: usize = 100;
/// Room for the descriptors that are not client connections.
const SPARE_FILES: usize = 200;

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, count) = ("Memory per idle connection", bench.scale(10_000, 200));
    let connections = count + SPARE_FILES;
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, soft.max(connections as u64), hard)
        .with_context(|| format!("cannot have {connections} files open; see ulimit -Hn"))?;

    let mut table = Table::new(&[
        "Server",
        "Resident KiB before",
        "Resident KiB after",
        "Bytes per connection",
    ]);
    let mut costs = Vec::new();
    for program in BOTH {
        let settings = Settings { connections, ..Settings::with_memory(64) };
        let server = Server::start(bench, program, settings)?;
        let mut first = server.client()?;
        first.fill(0..1, VALUE_BYTES, 0)?;
        let before = resident_bytes(server.pid())? as f64;
        let mut clients = Vec::new();
        for _ in 0..count {
            let mut client = server.client()?;
            ensure!(client.get(0..1, VALUE_BYTES)? == [0], "a stored key was missing");
            clients.push(client);
        }
        let after = resident_bytes(server.pid())? as f64;
        let open = first.stats()?.get("curr_connections")?;
        ensure!(open > count as u64, "{} kept only {open} connections", program.name());
        let cost = (after - before) / count as f64;
        let name = program.name().to_owned();
        table.row(&[name, whole(before / 1024.0), whole(after / 1024.0), whole(cost)]);
        costs.push(cost);
    }
    let label = format!("{} connections", whole(count as f64));
    let mut bars = Bars::of_both();
    bars.row(&label, &costs);
    let method = format!(
        "{label} each read one {VALUE_BYTES}-byte value and stay open. The kernel's memory for \
         their sockets is not counted."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Resident bytes per connection") })
}
