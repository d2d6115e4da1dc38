//! Results as a table, as JSON and as curves.

use indicatif::{HumanBytes, HumanCount};
use serde::Serialize;

use super::chart::LineChart;
use super::replay::{BELADY, DEFAULT_POLICY};

/// The result for one policy at one capacity, or for one server.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Row {
    pub policy: String,
    /// The policy that ran, if the one that was asked for left the work to another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ran_as: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity_items: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capacity_bytes: Option<u64>,
    /// Reads only.
    pub requests: u64,
    pub misses: u64,
    pub miss_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub belady_miss_ratio: Option<f64>,
    #[serde(flatten)]
    pub wire: Option<WireFigures>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct WireFigures {
    pub server: String,
    pub refused_writes: u64,
    pub seconds: f64,
}

impl WireFigures {
    pub(super) fn summary(&self) -> String {
        format!("{:.1} s, {} writes refused\n", self.seconds, HumanCount(self.refused_writes))
    }
}

impl Row {
    pub(super) fn new(policy: &str, requests: u64, misses: u64) -> Self {
        let miss_ratio = misses as f64 / requests as f64;
        Self { policy: policy.to_owned(), requests, misses, miss_ratio, ..Self::default() }
    }

    fn label(&self) -> String {
        self.ran_as.map_or_else(|| self.policy.clone(), |other| format!("{}={other}", self.policy))
    }

    fn capacity(&self) -> Option<u64> {
        self.capacity_items.or(self.capacity_bytes)
    }

    /// The heading and the text of the first column.
    fn subject(&self) -> (&'static str, String) {
        match (&self.wire, self.capacity_bytes) {
            (Some(wire), _) => ("address", wire.server.clone()),
            (None, Some(bytes)) => ("bytes", HumanBytes(bytes).to_string()),
            (None, None) => ("items", HumanCount(self.capacity().unwrap_or(0)).to_string()),
        }
    }
}

/// Each policy's name and miss ratio, among the rows of one capacity, and then the bound's.
fn ratios(rows: &[Row]) -> impl Iterator<Item = (String, f64)> {
    let policies = rows.iter().filter(|row| row.policy != BELADY);
    let bound = rows.first().and_then(|row| {
        let name = if row.capacity_bytes.is_some() { "lower bound" } else { BELADY };
        Some((name.to_owned(), row.belady_miss_ratio?))
    });
    policies.map(|row| (row.label(), row.miss_ratio)).chain(bound)
}

fn by_capacity(rows: &[Row]) -> impl Iterator<Item = &[Row]> {
    rows.chunk_by(|a, b| a.capacity() == b.capacity())
}

pub(crate) fn json(rows: &impl Serialize) -> String {
    serde_json::to_string_pretty(rows).expect("rows hold only text and numbers") + "\n"
}

/// A line for each capacity and a column for each policy.
pub(crate) fn table(rows: &[Row]) -> String {
    let Some(first) = rows.first() else { return String::new() };
    let mut text = format!("Miss ratio over {} reads\n", HumanCount(first.requests));
    let mut line = |subject: &str, cells: Vec<String>| {
        text += &format!("{subject:>15}");
        text.extend(cells.iter().map(|cell| format!(" {cell:>11}")).chain(["\n".to_owned()]));
    };
    for (nth, rows) in by_capacity(rows).enumerate() {
        let (heading, subject) = rows[0].subject();
        if nth == 0 {
            line(heading, ratios(rows).map(|(name, _)| name).collect());
        }
        line(&subject, ratios(rows).map(|(_, ratio)| format!("{ratio:.4}")).collect());
    }
    text.extend(first.wire.as_ref().map(WireFigures::summary));
    text
}

/// Miss-ratio curves, as SVG.
pub(crate) fn chart(title: &str, rows: &[Row]) -> String {
    let mut groups: Vec<_> = by_capacity(rows).collect();
    groups.sort_by_key(|rows| rows[0].capacity());
    let points = groups.into_iter().flat_map(|rows| {
        let capacity = rows[0].capacity().unwrap_or(0) as f64;
        ratios(rows).map(move |(name, ratio)| (name, (capacity, ratio)))
    });
    let mut series = LineChart::curves(points);
    // The first curve is drawn over the others.
    series.sort_by_key(|(name, _)| name != DEFAULT_POLICY);
    let unit = rows.first().map_or("items", |row| row.subject().0);
    let (x_label, y_label) = (format!("Capacity in {unit}"), "Miss ratio".to_owned());
    LineChart { title: title.to_owned(), x_label, y_label, log_x: true, series, markers: vec![] }
        .svg()
}
