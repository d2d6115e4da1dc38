//! The mean wait as the capacity, the chunks in an item and the samples change.

use anyhow::Result;
use tidecache::testkit::internals::LineChart;

use super::{Results, SMALL, WORKLOAD, cell};
use crate::support::Bench;
use crate::support::report::{Report, Table};

const SCHEMES: [&str; 6] = ["lru", "lfu", "agar", "optimal", "online-market", "online-samplex"];
const LOSSES: [&str; 4] = ["Online over optimal", "Published", "SampleX over online", "Published"];
const NOTES: &str = "Online is `online-market`, the papers' near-optimal scheme, and SampleX is online \
    with S = 5. They published their losses as figures or ranges, and most waits only as charts. The \
    `coded` part explains the differences.";

type Series = Vec<(String, Vec<(f64, f64)>)>;

/// K, C, the published loss of the online scheme, and that of online SampleX.
type Case = (u32, u32, &'static str, &'static str);

fn chart(title: &str, x_label: &str, log_x: bool, series: Series) -> String {
    let (title, x_label, y_label) = (title.into(), x_label.into(), "Mean wait (ms)".into());
    LineChart { title, x_label, y_label, log_x, series, markers: vec![] }.svg()
}

/// A table of the cases, and curves over the `x` of those that have one.
fn sweep(bench: &Bench, cases: &[Case], x: fn(Case) -> Option<u32>) -> Result<(Table, Series)> {
    let mut table = Table::new(&[&["K, C"][..], &SCHEMES, &LOSSES].concat());
    let mut series: Series = SCHEMES.map(|name| (name.to_owned(), Vec::new())).into();
    for &case @ (chunks, capacity, online_loss, sampling_loss) in cases {
        let flags = format!("--data-chunks {chunks} --capacity-chunks {capacity}");
        let results = Results::simulate(bench, &format!("{flags} --scheme {}", SCHEMES.join(",")))?;
        let mut cells = vec![format!("{chunks}, {capacity}")];
        for (scheme, points) in &mut series {
            let mean = results.of(scheme)?.mean_ms;
            points.extend(x(case).map(|x| (x.into(), mean)));
            cells.push(cell(mean));
        }
        cells.extend([results.excess("online-market", "optimal")?, online_loss.to_owned()]);
        cells
            .extend([results.excess("online-samplex", "online-market")?, sampling_loss.to_owned()]);
        table.row(&cells);
    }
    Ok((table, series))
}

pub fn capacity(bench: &Bench) -> Result<Report> {
    const RANGE: &str = "0.70% to 1.48%";
    let cases = [
        (6, 60, "1.3%", ""),
        (6, 80, "1.6%", ""),
        (6, 100, "2.3%", ""),
        (6, 120, "2.4%", ""),
        (15, 800, "", RANGE),
        (15, 1000, "", "1.72%"),
        (15, 2000, "", RANGE),
        (15, 4000, "", RANGE),
    ];
    let (table, series) = sweep(bench, &cases, |(k, c, ..)| (k == 15).then_some(c))?;
    let chart = chart("Mean wait by capacity, K = 15", "Capacity in chunks", true, series);
    Ok(Report {
        title: "Mean wait by capacity",
        method: format!("{WORKLOAD} {NOTES}"),
        table,
        chart,
    })
}

pub fn chunks(bench: &Bench) -> Result<Report> {
    const RANGE: &str = "0.81% to 1.84%";
    let cases = [
        (2, 100, "3.0%", ""),
        (4, 100, "5.7%", ""),
        (6, 100, "2.3%", ""),
        (8, 100, "1.2%", ""),
        (9, 1000, "", RANGE),
        (12, 1000, "", RANGE),
        (15, 1000, "", "1.72%"),
        (18, 1000, "", RANGE),
    ];
    let (table, mut series) = sweep(bench, &cases, |(k, c, ..)| (c == 1000).then_some(k))?;
    series.push(("published SampleX".into(), vec![(9.0, 160.56), (15.0, 248.58), (18.0, 283.18)]));
    let chart = chart("Mean wait by K, C = 1,000", "Data chunks in an item", false, series);
    Ok(Report { title: "Mean wait by K", method: format!("{WORKLOAD} {NOTES}"), table, chart })
}

pub fn samples(bench: &Bench) -> Result<Report> {
    const SAMPLES: [usize; 7] = [1, 2, 3, 4, 5, 10, 20];
    let title = "Mean wait by samples, K = 6 and C = 100";
    let list = SAMPLES.map(|it| it.to_string()).join(",");
    let flags = format!("{SMALL} --scheme offline-samplex,online-samplex --samples {list}");
    let Results(results) = Results::simulate(bench, &flags)?;
    let curve = |scheme: &str| {
        let rows = results.iter().filter(|it| it.policy == scheme);
        (scheme.to_owned(), rows.filter_map(|it| Some((it.samples? as f64, it.mean_ms))).collect())
    };
    let series: Series = vec![
        curve("offline-samplex"),
        ("published offline".into(), vec![(1.0, 562.52), (20.0, 507.12)]),
        curve("online-samplex"),
        ("published online".into(), vec![(1.0, 573.67), (20.0, 512.47)]),
    ];
    let names = series.iter().map(|(name, _)| name.as_str());
    let mut table = Table::new(&["S"].into_iter().chain(names).collect::<Vec<_>>());
    for samples in SAMPLES {
        let points = series.iter().map(|(_, it)| it.iter().find(|(x, _)| *x == samples as f64));
        let cells = points.map(|point| cell(point.map_or(f64::NAN, |it| it.1)));
        table.row(&[samples.to_string()].into_iter().chain(cells).collect::<Vec<_>>());
    }
    let method = format!(
        "{WORKLOAD} The paper replayed MSR Cambridge traces, and gives its two ends as figures. Few \
         samples cost less here. Online, the ledger keeps the present placement when a sampled one \
         is worse. Offline, the first sample caches whole items, which on this workload is already \
         close to the optimum."
    );
    Ok(Report { title, method, table, chart: chart(title, "Samples", false, series) })
}
