//! The simulator's miss ratios beside those of another implementation, from `reference.tsv`.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};

use crate::support::Bench;
use crate::support::report::{Bars, Report, Table};
use crate::support::sim::{replay, trace_folder, traces};
use crate::support::summary::geometric_mean;

const COLUMNS: [&str; 6] =
    ["our", "lru", "Reference LRU", "s3fifo", "Reference S3-FIFO", "our / reference S3-FIFO"];

pub fn run(bench: &Bench) -> Result<Report> {
    let title = "Miss ratios in the simulator";
    let path = trace_folder(bench)?.join("reference.tsv");
    let reference = std::fs::read_to_string(&path)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let mut lines = reference.lines().filter(|line| !line.is_empty()).map(|line| line.split('\t'));
    let headings = lines.next().unwrap_or("".split('\t'));
    let traces = traces(bench)?;

    let mut table = Table::new(&[&["Trace and items"][..], &COLUMNS].concat());
    let mut bars = Bars::new(&["our", "lru", "s3fifo"]);
    let mut add_row = |label: &str, figures: [f64; 6]| {
        table.row(&[&[label.to_owned()][..], &figures.map(|it| format!("{it:.4}"))].concat());
    };
    let mut rows = Vec::new();
    for cells in lines.take(bench.scale(usize::MAX, 1)) {
        let row: HashMap<_, _> = headings.clone().zip(cells).collect();
        let cell = |name| row.get(name).with_context(|| format!("no {name} in {}", path.display()));
        let (name, items) = (*cell("trace")?, cell("items")?);
        let trace = traces.get(name).with_context(|| format!("no trace called {name}"))?;
        let flags = format!("--capacity-items {items} --policy our,lru,s3fifo --belady-memory 0");
        let replays = replay(bench, trace, &format!("{flags} --all-reads"))?;
        let ratio_of = |policy| {
            let replay = replays.iter().find(|it| it.policy == policy);
            replay.map(|it| it.miss_ratio).with_context(|| format!("no result for {policy}"))
        };
        let (our, lru, s3fifo) =
            (ratio_of("our")?, cell("LRU")?.parse()?, cell("S3FIFO")?.parse()?);
        let figures = [our, ratio_of("lru")?, lru, ratio_of("s3fifo")?, s3fifo, our / s3fifo];
        let label = format!("{name} {items}");
        add_row(&label, figures);
        bars.row(&label, &[our, ratio_of("lru")?, ratio_of("s3fifo")?].map(|it| it / s3fifo));
        rows.push(figures);
    }
    ensure!(!rows.is_empty(), "no rows in {}", path.display());
    let means = std::array::from_fn(|column| geometric_mean(rows.iter().map(|row| row[column])));
    add_row("Geometric mean", means);

    let method = "`tidecache sim` with a cold cache of equal-sized items, beside the figures in \
                  the traces' `reference.tsv`."
        .to_owned();
    Ok(Report { title, method, table, chart: bars.draw(title, "Misses (reference S3-FIFO = 1)") })
}
