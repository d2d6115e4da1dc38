//! How many items a full cache can give back, for the memory that the process really took.

use anyhow::{Result, ensure};

use crate::support::client::{Keys, batches};
use crate::support::procfs::peak_resident_bytes;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::server::{Program, Server, Settings, for_both};
use crate::support::{Bench, MIB};

struct Held {
    items: f64,
    peak_bytes: f64,
}

pub fn run(bench: &Bench) -> Result<Report> {
    let (title, megabytes) = ("Items per byte of memory", bench.scale(128, 8));
    let mut table = Table::new(&[
        "Value bytes",
        "Ratio",
        "Readable items",
        "Peak resident MiB",
        "Resident bytes per item",
    ]);
    let mut bars = Bars::of_both();
    for value_bytes in [32, 273, 4096] {
        let held = for_both(|program| measure(bench, program, megabytes, value_bytes))?;
        let costs = held.each_ref().map(|it| it.peak_bytes / it.items);
        let ratio = costs[1] / costs[0];
        table.row(&[
            whole(value_bytes as f64),
            format!("{ratio:.3}"),
            held.each_ref().map(|it| whole(it.items)).join(" / "),
            held.map(|it| format!("{:.1}", it.peak_bytes / MIB as f64)).join(" / "),
            costs.map(|bytes| format!("{bytes:.1}")).join(" / "),
        ]);
        bars.row(&format!("{value_bytes} B values"), &[ratio, 1.0]);
    }
    let method = format!(
        "`-m {megabytes} -t 1`, {}-byte keys, no expiry. Keys and values of twice the limit are \
         written, and then every key is read. Paired figures are tidecache / memcached.",
        Keys::BYTES,
    );
    let chart = bars.draw(title, "Items per resident byte (memcached = 1)");
    Ok(Report { title, method, table, chart })
}

fn measure(bench: &Bench, program: Program, megabytes: usize, value_bytes: usize) -> Result<Held> {
    let server = Server::start(bench, program, Settings::with_memory(megabytes))?;
    let mut client = server.client()?;
    let written = (2 * megabytes * MIB / (Keys::BYTES + value_bytes)) as u64;
    client.fill(0..written, value_bytes, 0)?;
    let mut items = 0;
    for batch in batches(0..written, value_bytes) {
        items += client.get(batch, value_bytes)?.len() as u64;
    }
    ensure!((1..written).contains(&items), "{} kept {items} of {written}", program.name());
    Ok(Held { items: items as f64, peak_bytes: peak_resident_bytes(server.pid())? as f64 })
}
