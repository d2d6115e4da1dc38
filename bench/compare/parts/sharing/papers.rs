//! The comparisons of the OUR and SPACE papers, in `tidecache sim`.

use anyhow::Result;
use serde::Deserialize;

use crate::support::Bench;
use crate::support::report::{Bars, Report, Table, whole};
use crate::support::sim::rows;

#[derive(Deserialize)]
struct Holders {
    effective_hit_ratio: f64,
    cost_per_read: f64,
    recalls_per_read: f64,
}

#[derive(Deserialize)]
struct Peers {
    hit_ratio: f64,
    local_hit_ratio: Option<f64>,
    digest_share: Option<f64>,
}

pub fn copies(bench: &Bench) -> Result<Report> {
    let title = "OUR beside LFU";
    let mut table = Table::new(&[
        "Objects, copies, read exponent, updates a read",
        "Effective hits, call-back",
        "Effective hits, polling",
        "Cost, call-back",
        "Cost, polling",
        "Recalls a read",
    ]);
    let mut bars = Bars::new(&["OUR, call-back", "LFU, call-back", "OUR, polling", "LFU, polling"]);
    let requests = bench.scale(1_000_000, 10_000);
    for (objects, copies, exponent, updates) in [
        (500, 50, 0.6, 0.0),
        (200, 20, 0.2, 0.4),
        (600, 20, 0.2, 0.4),
        (400, 20, 0.01, 0.5),
        (400, 50, 0.01, 0.5),
        (400, 100, 0.01, 0.5),
    ] {
        let flags = format!(
            "--keys {objects} --capacity-items {copies} --exponent {exponent} --update-ratio {} --requests {requests}",
            updates / (1.0 + updates)
        );
        let all: Vec<Holders> = rows(bench, &"--copies".into(), &flags)?;
        let pairs = |figure: fn(&Holders) -> String| {
            all.chunks(2).map(move |it| format!("{} / {}", figure(&it[0]), figure(&it[1])))
        };
        let (hits, costs) = (
            pairs(|it| format!("{:.4}", it.effective_hit_ratio)),
            pairs(|it| format!("{:.1}", it.cost_per_read)),
        );
        let recalls = pairs(|it| format!("{:.3}", it.recalls_per_read)).take(1);
        let label = format!("{objects}, {copies}, {exponent}, {updates}");
        table.row(&Vec::from_iter(
            [label.clone()].into_iter().chain(hits).chain(costs).chain(recalls),
        ));
        bars.row(&label, &Vec::from_iter(all.iter().map(|it| it.effective_hit_ratio)));
    }
    let method = format!(
        "`tidecache sim --copies` with the settings of the paper's Figures 6 to 8: 20 holders, and \
         updates with a Zipf exponent of 0.6. {} requests. A message costs 60 and an object 600. \
         Paired figures are OUR / LFU.",
        whole(requests.into())
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Effective hit ratio") })
}

pub fn space(bench: &Bench) -> Result<Report> {
    let title = "SPACE beside its rivals";
    let mut table = Table::new(&[
        "Exponent, busy peers, MiB each",
        "Global LRU",
        "SPACE",
        "N-chance",
        "Alone",
        "SPACE / global LRU",
        "Local hits, SPACE / N-chance",
        "Digests",
    ]);
    let mut bars = Bars::new(&["global LRU", "SPACE", "N-chance", "alone"]);
    let (keys, requests) = bench.scale((300_000, 1_200_000), (3000, 8000));
    for (exponent, busy, megabytes) in
        [(0.3, 32, 32), (0.3, 32, 128), (0.4, 32, 32), (0.4, 32, 128), (0.9, 32, 64), (0.4, 8, 64)]
    {
        let blocks = bench.scale(megabytes * 32, megabytes / 4);
        let flags = format!(
            "--keys {keys} --requests {requests} --exponent {exponent} --busy-peers {busy} --capacity-items {blocks}"
        );
        let all: Vec<Peers> = rows(bench, &"--cooperative".into(), &flags)?;
        let (label, ratios) = (
            format!("{exponent}, {busy}, {megabytes}"),
            Vec::from_iter(all.iter().map(|it| it.hit_ratio)),
        );
        let local = |it: &Peers| it.local_hit_ratio.unwrap_or(f64::NAN);
        let mut cells = vec![label.clone()];
        cells.extend(ratios.iter().map(|it| format!("{it:.4}")));
        cells.push(format!("{:.3}", ratios[1] / ratios[0]));
        cells.push(format!("{:.3} / {:.3}", local(&all[1]), local(&all[2])));
        cells.push(format!("{:.2}%", 100.0 * all[1].digest_share.unwrap_or(f64::NAN)));
        table.row(&cells);
        bars.row(&label, &ratios);
    }
    let method = format!(
        "`tidecache sim --cooperative`: 32 peers, and {} Zipf reads of {} blocks of 32 KiB. Each \
         peer gossips every 2,000 reads. The figures are hit ratios of all caches together, after \
         four reads for each block of cache. The paper's exponents are 0.3 and 0.4, with every peer \
         busy. Digests are the most that one peer held, as a part of its memory.",
        whole(requests.into()),
        whole(keys.into())
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Hit ratio") })
}
