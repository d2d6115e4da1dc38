//! The papers' main comparisons. Their figures are those that their text gives; charts were not read.

use anyhow::Result;

use super::{LARGE, Results, SMALL, WORKLOAD, Waits, cell};
use crate::support::Bench;
use crate::support::report::{Bars, Report, Table};

const NONE: f64 = f64::NAN;
const SCHEMES: [&str; 9] = [
    "none",
    "lru",
    "lfu",
    "agar",
    "optimal",
    "offline-samplex",
    "online-market",
    "online-samplex",
    "online-exact",
];

const SOURCES: &str = "\"Optimal\" is \"Optimal Caching for Low Latency in Distributed Coded Storage \
    Systems\", and \"SampleX\" is \"Sampling-Based Caching for Low Latency in Distributed Coded \
    Storage Systems\". `online-market` is their online near-optimal scheme.";

const DIFFERENCES: &str = "Why the figures differ:

- **Workload.** \"SampleX\" replayed MSR Cambridge traces, and \"Optimal\" a Zipf distribution with a \
  \"tail index\" of 2.0. That cannot be a rank exponent of 2, given its hit ratios near 25%; an exponent \
  of 0.8 gives the optimum a like hit ratio. Compare the order of the schemes, not their milliseconds.
- **Latency.** They timed real fetches over the Internet from three cities. Here each region always \
  takes its mean from Victoria.
- **LRU and LFU.** Independent requests give LRU no recency to use, and this LFU remembers the counts of \
  evicted items, which suits them exactly. Theirs were about equal.
- **Agar.** It is built from the papers' description, not from its own code: it keeps the chunks with \
  the highest request rate times latency.
- **Offline schemes.** They are fitted to the very requests that are counted, which flatters them most \
  when the cache is large.
- **Online schemes.** The ledger picks rivals by their cheapest step rather than by their average \
  worth, and keeps the present placement when a sampled one is worse. So few samples cost less here.";

/// Each scheme's figure beside the published ones.
fn compare(
    bench: &Bench,
    (title, notes): (&'static str, &str),
    flags: &str,
    figure: fn(&Waits) -> f64,
    published: &[(&str, [f64; 9])],
) -> Result<Report> {
    let results = Results::simulate(bench, flags)?;
    let series: Vec<_> = ["Here"].into_iter().chain(published.iter().map(|it| it.0)).collect();
    let mut table = Table::new(&[&["Scheme"][..], &series, &["Hit ratio here"]].concat());
    let mut bars = Bars::new(&series);
    for (nth, scheme) in SCHEMES.into_iter().enumerate() {
        let waits = results.of(scheme)?;
        let figures: Vec<_> =
            [figure(waits)].into_iter().chain(published.iter().map(|it| it.1[nth])).collect();
        let cells = [scheme.to_owned()].into_iter().chain(figures.iter().copied().map(cell));
        table.row(&cells.chain([format!("{:.3}", waits.hit_ratio)]).collect::<Vec<_>>());
        bars.row(scheme, &figures);
    }
    let method = format!(
        "{WORKLOAD} Waits are in milliseconds. {SOURCES} The mean wait of online SampleX with S = 5 \
         is {} against that scheme's; the target is within 3%.\n\n{notes}",
        results.excess("online-samplex", "online-market")?
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Wait (ms)") })
}

pub fn mean(bench: &Bench) -> Result<Report> {
    let notes = format!(
        "\"Optimal\" is given for Victoria, with LRU and LFU from its stated reductions of 24.6% and \
         23.2%. \"SampleX\" is the mean of three cities, with the online scheme from its loss of \
         2.13%.\n\n{DIFFERENCES}"
    );
    let published = [
        ("Optimal", [746.27, 562.7, 573.1, 504.21, 439.06, NONE, 450.95, NONE, NONE]),
        ("SampleX", [NONE, NONE, NONE, NONE, 501.71, NONE, 512.4, NONE, NONE]),
    ];
    compare(bench, ("Mean wait, K = 6 and C = 100", &notes), SMALL, |it| it.mean_ms, &published)
}

pub fn p95(bench: &Bench) -> Result<Report> {
    let notes = "\"Optimal\" is given for Victoria, with LRU and LFU from its stated reductions of 3.5% \
        and 3.9%. Real latencies vary, so their tail is longer and falls a little with caching. Here \
        it stays at the farthest region's latency as long as 5% of requests wait for that region.";
    let published =
        [("Optimal", [1045.49, 1008.9, 1004.7, 912.24, 907.86, NONE, 916.45, NONE, NONE])];
    compare(bench, ("p95 wait, K = 6 and C = 100", notes), SMALL, |it| it.p95_ms, &published)
}

pub fn large(bench: &Bench) -> Result<Report> {
    let notes = "The paper's loss was 1.72%, from which its near-optimal figure is derived. Its traces \
        are more skewed than this workload, with a hit ratio of 0.673, so its waits are shorter.";
    let published = [("SampleX", [NONE, NONE, NONE, NONE, NONE, NONE, 244.4, 248.58, NONE])];
    compare(bench, ("Mean wait, K = 15 and C = 1,000", notes), LARGE, |it| it.mean_ms, &published)
}

pub fn failure(bench: &Bench) -> Result<Report> {
    let notes = "One of 18 servers, in Tokyo, is down. The nearest parity stands in for each chunk that it \
        had, and decoding takes no time. The paper failed each server in turn, took the mean of three \
        cities, and counted up to 19 ms of decoding; its LRU, LFU and Agar are derived from the \
        optimum's stated reductions. The other differences are those of the `coded` part.";
    let published = [("Optimal", [761.63, 571.2, 565.5, 516.0, 454.09, NONE, 465.56, NONE, NONE])];
    let (title, flags) = ("Mean wait with a failed server", format!("{SMALL} --failed-server 3"));
    compare(bench, (title, notes), &flags, |it| it.mean_ms, &published)
}
