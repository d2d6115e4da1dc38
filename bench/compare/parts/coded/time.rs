//! How long the solvers take.

use anyhow::{Context, Result};

use super::{LARGE, Results, SMALL, WORKLOAD, cell};
use crate::support::Bench;
use crate::support::report::{Bars, Report, Table, whole};

const DECISION_TARGET_US: f64 = 20.0;
const OPTIMUM_TARGET_US: f64 = 50_000.0;

pub fn run(bench: &Bench) -> Result<Report> {
    let title = "Time to decide";
    let mut table = Table::new(&["Solver", "Calls", "Mean µs", "Target µs", "Published µs"]);
    let mut bars = Bars::new(&["tidecache"]);
    let mut add_row = |label: &str, calls: u64, mean: f64, target: f64, published: &str| {
        table.row(&[
            label.into(),
            whole(calls as f64),
            cell(mean),
            whole(target),
            published.into(),
        ]);
        bars.row(label, &[mean / target]);
    };
    for (scheme, published) in
        [("online-exact", ""), ("online-samplex", "680"), ("online-market", "27,410")]
    {
        let results = Results::simulate(bench, &format!("{LARGE} --scheme {scheme}"))?;
        let waits = results.of(scheme)?;
        let (calls, mean) = waits.decisions.zip(waits.decision_us).context("no decisions")?;
        add_row(scheme, calls, mean, DECISION_TARGET_US, published);
    }
    let results = Results::simulate(bench, &format!("{SMALL} --scheme optimal"))?;
    let solve_ms = results.of("optimal")?.solve_ms.context("no time for the optimum")?;
    add_row("offline optimum", 1, solve_ms * 1e3, OPTIMUM_TARGET_US, "7,864,032,120");

    let method = format!(
        "{WORKLOAD} An online decision is timed at K = 15 and C = 1,000, from the stored chunk to the \
         new placement, and only calls that reach the solver count. The paper's means are over all \
         requests, in Python. The offline optimum is for K = 6 and C = 100; the paper clears a market \
         for each of 189,509 cache partitions, where a dynamic programme gives the same optimum."
    );
    Ok(Report { title, method, table, chart: bars.draw(title, "Time (target = 1)") })
}
