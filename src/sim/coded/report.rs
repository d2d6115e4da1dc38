//! Waits as a table and as a chart.

use indicatif::HumanCount;
use serde::Serialize;

use crate::sim::chart::{BarChart, LineChart};
use crate::sim::report::WireFigures;

/// The result for one scheme at one capacity, or for one server.
#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Row {
    pub policy: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub samples: Option<usize>,
    /// For a server, the chunks that it held at the end.
    pub capacity_chunks: usize,
    /// Reads of items, after the warm-up.
    pub requests: u64,
    pub mean_ms: f64,
    pub p95_ms: f64,
    /// Of chunks.
    pub hit_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub solve_ms: Option<f64>,
    /// Calls that reached an online solver, and the mean time of one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decisions: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decision_us: Option<f64>,
    #[serde(flatten)]
    pub wire: Option<WireFigures>,
}

impl Row {
    fn label(&self) -> String {
        self.samples.map_or(self.policy.clone(), |samples| format!("{} S={samples}", self.policy))
    }
}

pub(crate) fn table(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return String::new() };
    let mut text = format!("Wait over {} reads of items\n", HumanCount(first.requests));
    text += "    chunks  scheme                   mean ms    p95 ms  hit ratio\n";
    for row @ Row { mean_ms, p95_ms, hit_ratio, .. } in rows {
        let (chunks, label) = (HumanCount(row.capacity_chunks as u64).to_string(), row.label());
        text +=
            &format!("{chunks:>10}  {label:<22} {mean_ms:>9.1} {p95_ms:>9.1} {hit_ratio:>10.4}\n");
    }
    text.extend(first.wire.as_ref().map(WireFigures::summary));
    text
}

/// As SVG: bars of the mean and p95 for one capacity, or curves of the mean over several.
pub(crate) fn chart(title: &str, rows: &[Row]) -> String {
    let title = title.to_owned();
    if rows.iter().all(|row| row.capacity_chunks == rows[0].capacity_chunks) {
        let series = vec![
            ("mean".to_owned(), rows.iter().map(|row| row.mean_ms).collect()),
            ("p95".to_owned(), rows.iter().map(|row| row.p95_ms).collect()),
        ];
        let (y_label, groups) = ("Wait (ms)".to_owned(), rows.iter().map(Row::label).collect());
        return BarChart { title, y_label, groups, series, reference: None }.svg();
    }
    let mut rows: Vec<_> = rows.iter().collect();
    rows.sort_by_key(|row| row.capacity_chunks);
    let series = LineChart::curves(
        rows.iter().map(|row| (row.label(), (row.capacity_chunks as f64, row.mean_ms))),
    );
    let (x_label, y_label) = ("Capacity in chunks".to_owned(), "Mean wait (ms)".to_owned());
    LineChart { title, x_label, y_label, series, ..LineChart::default() }.svg()
}
