//! Many caches at once: nodes with [`copies`] of one server's keys, and [`peers`] that share blocks.

pub(crate) mod copies;
pub(crate) mod peers;
mod rivals;

use super::chart::LineChart;

/// Curves of one figure over the capacity, from each point's curve, capacity and figure.
fn chart(title: &str, y_label: &str, points: impl Iterator<Item = (String, u64, f64)>) -> String {
    let mut points: Vec<_> = points.collect();
    points.sort_by_key(|(_, capacity, _)| *capacity);
    let points =
        points.into_iter().map(|(name, capacity, figure)| (name, (capacity as f64, figure)));
    let [title, x_label, y_label] = [title, "Items in each cache", y_label].map(str::to_owned);
    LineChart { title, x_label, y_label, series: LineChart::curves(points), ..LineChart::default() }
        .svg()
}
