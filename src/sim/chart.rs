//! Line and bar charts as SVG text. The viewer supplies the font, so none is needed here.

use std::ops::Range;

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

const SIZE: (u32, u32) = (860, 480);
const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(228, 228, 228);
const GUIDE: RGBColor = RGBColor(90, 90, 90);
/// Okabe and Ito's colours, which stay distinct with the common kinds of colour blindness.
const PALETTE: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn = Result<(), Box<dyn std::error::Error>>;

/// Curves over a shared x axis. The y axis includes zero.
#[derive(Clone, Debug, Default)]
pub struct LineChart {
    pub title: String,
    pub x_label: String,
    pub y_label: String,
    pub log_x: bool,
    /// Names and points, with the first drawn on top. Points that the axes cannot show are left out.
    pub series: Vec<(String, Vec<(f64, f64)>)>,
    /// Labelled vertical lines.
    pub markers: Vec<(String, f64)>,
}

/// Groups of bars, with one bar in each group for each series.
#[derive(Clone, Debug, Default)]
pub struct BarChart {
    pub title: String,
    pub y_label: String,
    pub groups: Vec<String>,
    /// Names, and a value for each group. NaN leaves a gap.
    pub series: Vec<(String, Vec<f64>)>,
    /// A labelled horizontal line.
    pub reference: Option<(String, f64)>,
}

impl LineChart {
    /// Gathers named points into a series for each name.
    pub fn curves(
        points: impl Iterator<Item = (String, (f64, f64))>,
    ) -> Vec<(String, Vec<(f64, f64)>)> {
        let mut series: Vec<(String, Vec<_>)> = Vec::new();
        for (label, point) in points {
            match series.iter_mut().find(|(name, _)| *name == label) {
                Some((_, points)) => points.push(point),
                None => series.push((label, vec![point])),
            }
        }
        series
    }

    pub fn svg(&self) -> String {
        render(&self.title, &self.series, |area| self.draw(area))
    }

    fn draw(&self, area: &Area) -> Drawn {
        let place = |x: f64| if self.log_x { x.log10() } else { x };
        let placed = |points: &[(f64, f64)]| -> Vec<_> {
            let points = points.iter().map(|&(x, y)| (place(x), y));
            points.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
        };
        let curves: Vec<_> = self.series.iter().map(|(_, points)| placed(points)).collect();
        let markers = self.markers.iter().map(|(label, x)| (label, place(*x)));
        let markers: Vec<_> = markers.filter(|(_, x)| x.is_finite()).collect();
        let points = || curves.iter().flatten();
        let xs = span(points().map(|point| point.0).chain(markers.iter().map(|marker| marker.1)));
        let ys = span_from_zero(points().map(|point| point.1));

        let mut chart = frame(area).build_cartesian_2d(xs.clone(), ys.clone())?;
        chart
            .configure_mesh()
            .x_labels(if self.log_x { 0 } else { 10 })
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 15))
            .x_desc(&self.x_label)
            .y_desc(&self.y_label)
            .x_label_formatter(&|x| number(*x))
            .y_label_formatter(&|y| number(*y))
            .draw()?;
        let plot = chart.plotting_area();
        for tick in if self.log_x { log_ticks(&xs) } else { Vec::new() } {
            let x = tick.log10();
            plot.draw(&PathElement::new([(x, ys.start), (x, ys.end)], GRID))?;
            let label = Text::new(number(tick), (0, 10), text(15, HPos::Center, VPos::Top));
            plot.draw(&(EmptyElement::at((x, ys.start)) + label))?;
        }
        for (nth, &(label, x)) in markers.iter().enumerate() {
            plot.draw(&DashedPathElement::new([(x, ys.start), (x, ys.end)], 5, 4, GUIDE))?;
            let offset = (4, 4 + 14 * (nth as i32 % 3));
            let label = Text::new(label.clone(), offset, text(14, HPos::Left, VPos::Top));
            plot.draw(&(EmptyElement::at((x, ys.end)) + label))?;
        }
        // Each curve lies under the earlier ones, and is wider than any that would cover it.
        for (nth, curve) in curves.iter().enumerate().rev() {
            let colour = PALETTE[nth % PALETTE.len()];
            let covers = |other: &&Vec<_>| coincide(curve, other, (ys.end - ys.start) / 200.0);
            let extra = 2 * curves[..nth].iter().filter(covers).count() as u32;
            plot.draw(&PathElement::new(curve.clone(), colour.stroke_width(2 + 2 * extra)))?;
            if curve.len() <= 32 {
                for &point in curve {
                    plot.draw(&Circle::new(point, 3 + extra, colour.filled()))?;
                }
            }
        }
        Ok(())
    }
}

impl BarChart {
    pub fn svg(&self) -> String {
        render(&self.title, &self.series, |area| self.draw(area))
    }

    fn draw(&self, area: &Area) -> Drawn {
        let values = self.series.iter().flat_map(|(_, values)| values.iter().copied());
        let ys = span_from_zero(values.chain(self.reference.iter().map(|line| line.1)));
        let right = self.groups.len().max(1) as f64;
        let mut chart = frame(area).build_cartesian_2d(0.0..right, ys.clone())?;
        chart
            .configure_mesh()
            .x_labels(0)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 15))
            .y_desc(&self.y_label)
            .y_label_formatter(&|y| number(*y))
            .draw()?;
        let plot = chart.plotting_area();
        if let Some((label, y)) = self.reference.as_ref().filter(|line| line.1.is_finite()) {
            plot.draw(&DashedPathElement::new([(0.0, *y), (right, *y)], 5, 4, GUIDE))?;
            let label = Text::new(label.clone(), (4, 0), text(14, HPos::Left, VPos::Center));
            plot.draw(&(EmptyElement::at((right, *y)) + label))?;
        }
        let width = 0.8 / self.series.len() as f64;
        for (group, name) in self.groups.iter().enumerate() {
            // Words go on lines of their own when the whole name would touch its neighbour.
            let crowded = name.chars().count() * self.groups.len() > 90;
            for (row, line) in name.splitn(if crowded { 3 } else { 1 }, ' ').enumerate() {
                let offset = (0, 8 + 14 * row as i32);
                let label = Text::new(line.to_owned(), offset, text(15, HPos::Center, VPos::Top));
                plot.draw(&(EmptyElement::at((group as f64 + 0.5, ys.start)) + label))?;
            }
            for (nth, (_, values)) in self.series.iter().enumerate() {
                let Some(&y) = values.get(group).filter(|y| y.is_finite()) else { continue };
                let left = group as f64 + 0.1 + width * nth as f64;
                let colour = PALETTE[nth % PALETTE.len()].filled();
                plot.draw(&Rectangle::new([(left, 0.0), (left + width * 0.94, y)], colour))?;
                let label = Text::new(number(y), (0, -3), text(13, HPos::Center, VPos::Bottom));
                plot.draw(&(EmptyElement::at((left + width * 0.47, y.max(0.0))) + label))?;
            }
        }
        Ok(())
    }
}

/// Draws the title and, under it where it can hide no data, the legend. `plot` gets the rest.
fn render<T>(title: &str, series: &[(String, T)], plot: impl FnOnce(&Area) -> Drawn) -> String {
    let draw = |root: Area| -> Drawn {
        root.fill(&WHITE)?;
        let (head, body) = root.split_vertically(62);
        head.draw_text(title, &text(22, HPos::Left, VPos::Top), (76, 14))?;
        let (mut x, style) = (76, text(16, HPos::Left, VPos::Center));
        for ((name, _), colour) in series.iter().zip(PALETTE.iter().cycle()) {
            head.draw(&Rectangle::new([(x, 44), (x + 12, 56)], colour.filled()))?;
            head.draw_text(name, &style, (x + 17, 50))?;
            x += 38 + 8 * name.chars().count() as i32;
        }
        plot(&body)?;
        Ok(root.present()?)
    };
    let mut svg = String::new();
    draw(SVGBackend::with_string(&mut svg, SIZE).into_drawing_area())
        .expect("drawing into a string has no I/O to fail");
    // Markup in the text is escaped by now, but XML has no way at all to write these.
    let is_illegal = |c: char| c.is_control() && c != '\n' || matches!(c, '\u{fffe}' | '\u{ffff}');
    svg.replace(is_illegal, "\u{fffd}")
}

fn coincide(a: &[(f64, f64)], b: &[(f64, f64)], tolerance: f64) -> bool {
    a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.0 == b.0 && (a.1 - b.1).abs() <= tolerance)
}

fn frame<'a, 'b>(area: &'a Area<'b>) -> ChartBuilder<'a, 'static, SVGBackend<'b>> {
    let mut builder = ChartBuilder::on(area);
    builder.margin(8).margin_right(84).x_label_area_size(50).y_label_area_size(68);
    builder
}

fn text(size: u32, across: HPos, down: VPos) -> TextStyle<'static> {
    TextStyle::from((FONT, size).into_font()).pos(Pos::new(across, down))
}

/// A range that holds every finite value and is never empty.
fn span(values: impl Iterator<Item = f64>) -> Range<f64> {
    let ranges = values.filter(|value| value.is_finite()).map(|value| (value, value));
    match ranges.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))) {
        Some((low, high)) if low < high => low..high,
        Some((only, _)) => only - 0.5..only + 0.5,
        None => 0.0..1.0,
    }
}

fn span_from_zero(values: impl Iterator<Item = f64>) -> Range<f64> {
    let range = span(values.chain([0.0]));
    range.start..range.end * 1.1
}

/// Round numbers whose logarithms lie in `logs`.
fn log_ticks(logs: &Range<f64>) -> Vec<f64> {
    let steps: &[f64] = match logs.end - logs.start {
        ..1.0 => &[1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 7.0],
        1.0..4.0 => &[1.0, 2.0, 5.0],
        _ => &[1.0],
    };
    (logs.start.floor() as i32..=logs.end.ceil() as i32)
        .flat_map(|power| steps.iter().map(move |step| step * 10f64.powi(power)))
        .filter(|tick| (logs.start..=logs.end).contains(&tick.log10()))
        .collect()
}

/// Three significant digits or so, with a suffix from ten thousand on.
fn number(value: f64) -> String {
    let (scaled, suffix) = match value.abs() {
        1e9.. => (value / 1e9, "G"),
        1e6.. => (value / 1e6, "M"),
        1e4.. => (value / 1e3, "k"),
        _ => (value, ""),
    };
    let decimals = (2.0 - scaled.abs().log10().floor()).clamp(0.0, 6.0) as usize;
    let digits = format!("{scaled:.decimals$}");
    let short = if decimals > 0 { digits.trim_end_matches('0') } else { &digits };
    format!("{}{suffix}", short.trim_end_matches('.'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_show_their_text_escaped_and_skip_points_off_the_axes() {
        let points = vec![(0.0, 1.0), (100.0, 0.6), (3e3, 0.3), (5e4, 0.1), (6e4, f64::NAN)];
        let svg = LineChart {
            title: "a <b> & c".into(),
            x_label: "Items".into(),
            y_label: "Miss ratio".into(),
            log_x: true,
            series: vec![("our".into(), points), ("lru".into(), vec![(100.0, 0.7), (5e4, 0.2)])],
            markers: vec![("today".into(), 1500.0)],
        }
        .svg();
        for expected in ["a &lt;b&gt; &amp; c", "Miss ratio", "our", "today", "20k"] {
            assert!(svg.contains(expected), "{expected}");
        }
        assert_eq!(svg.matches("<circle").count(), 5);
    }

    #[test]
    fn bars_carry_their_values() {
        let svg = BarChart {
            title: "Speed".into(),
            y_label: "Ratio".into(),
            groups: vec!["gets".into(), "sets".into()],
            series: vec![("a".into(), vec![2.347, 1.21]), ("b".into(), vec![0.875, f64::NAN])],
            reference: Some(("memcached".into(), 1.0)),
        }
        .svg();
        for expected in ["2.35", "1.21", "0.875", "sets", "memcached"] {
            assert!(svg.contains(expected), "{expected}");
        }
        assert!(!svg.contains("NaN"));
    }

    #[test]
    fn no_text_puts_a_character_in_the_svg_that_xml_forbids() {
        let text: String = ('\0'..'\u{a0}').chain(['\u{fffe}', '\u{ffff}']).collect();
        let [title, x_label, y_label] = [(); 3].map(|()| text.clone());
        let (series, markers) = (vec![(text.clone(), vec![(1.0, 1.0)])], vec![(text.clone(), 1.0)]);
        let lines = LineChart { title, x_label, y_label, log_x: false, series, markers };
        let bars = BarChart {
            title: text.clone(),
            y_label: text.clone(),
            groups: vec![text.clone()],
            series: vec![(text.clone(), vec![1.0])],
            reference: Some((text, 1.0)),
        };
        for svg in [lines.svg(), bars.svg()] {
            assert!(svg.chars().all(|c| matches!(c, '\n' | ' '..='\u{fffd}')));
            assert_eq!(svg.matches(";&lt;=&gt;?@ABC").count(), 5);
        }
    }

    #[test]
    fn curves_that_coincide_all_show_with_the_first_on_top() {
        let curve = |name: &str, y| (name.to_owned(), vec![(1.0, y), (2.0, 0.1)]);
        let series = vec![curve("a", 0.5), curve("b", 0.5), curve("c", 0.9), curve("d", 0.501)];
        let svg = LineChart { series, ..LineChart::default() }.svg();
        let drawn = svg.lines().filter_map(|line| {
            let hex = |it: &RGBColor| format!("stroke=\"#{:02X}{:02X}{:02X}", it.0, it.1, it.2);
            let nth = PALETTE[..4].iter().position(|it| line.contains(&hex(it)))?;
            Some((nth, line.split_once("stroke-width=\"")?.1.split_once('"')?.0))
        });
        assert_eq!(drawn.collect::<Vec<_>>(), [(3, "10"), (2, "2"), (1, "6"), (0, "2")]);
    }

    #[test]
    fn empty_charts_are_still_charts() {
        assert!(LineChart::default().svg().contains("</svg>"));
        assert!(BarChart::default().svg().contains("</svg>"));
    }
}
