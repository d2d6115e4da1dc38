//! What a part hands back: a table, a chart, and the method in a few sentences.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use tidecache::testkit::internals::BarChart;

use super::server::BOTH;

pub struct Report {
    pub title: &'static str,
    pub method: String,
    pub table: Table,
    /// An SVG document.
    pub chart: String,
}

impl Report {
    /// Writes `NAME.md` and `NAME.svg`, and returns the text to show.
    pub fn save(&self, folder: &Path, name: &str, setup: &str) -> Result<String> {
        let Self { title, method, table: Table(table), chart } = self;
        let text = format!("# {title}\n\n{method}\n\n{table}");
        let page = format!("{text}\n![{title}]({name}.svg)\n\n{setup}");
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(folder.join(format!("{name}.md")), page))
            .and_then(|()| fs::write(folder.join(format!("{name}.svg")), chart))
            .with_context(|| format!("cannot write to {}", folder.display()))?;
        Ok(text)
    }
}

/// A Markdown table with a column of labels and then columns of figures.
pub struct Table(String);

impl Table {
    pub fn new(headings: &[&str]) -> Self {
        Self(format!("| {} |\n|---|{}\n", headings.join(" | "), "---:|".repeat(headings.len() - 1)))
    }

    /// Adds a row, and shows it at once as progress.
    pub fn row(&mut self, cells: &[String]) {
        let row = format!("| {} |\n", cells.join(" | "));
        eprint!("  {row}");
        self.0 += &row;
    }
}

/// A figure rounded to a whole number, with commas between thousands.
pub fn whole(figure: f64) -> String {
    let mut text = format!("{figure:.0}");
    let sign = usize::from(text.starts_with('-'));
    for at in (sign + 1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

/// A bar chart that is filled one group at a time.
pub struct Bars(BarChart);

impl Bars {
    pub fn new(series: &[&str]) -> Self {
        let series = series.iter().map(|&name| (name.to_owned(), Vec::new())).collect();
        Self(BarChart { series, ..BarChart::default() })
    }

    pub fn of_both() -> Self {
        Self::new(&BOTH.map(|program| program.name()))
    }

    /// Adds a group, with a figure for each series.
    pub fn row(&mut self, label: &str, figures: &[f64]) {
        self.0.groups.push(label.to_owned());
        for ((_, values), &figure) in self.0.series.iter_mut().zip(figures) {
            values.push(figure);
        }
    }

    pub fn draw(self, title: &str, unit: &str) -> String {
        BarChart { title: title.to_owned(), y_label: unit.to_owned(), ..self.0 }.svg()
    }
}
