//! Line plots in SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::combinators::{BindKeyPoints, WithKeyPoints};
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::prelude::*;

use super::Table;

const PANEL: (u32, u32) = (760, 380);
const LEGEND_WIDTH: u32 = 190;
/// Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
];

#[derive(Clone, Copy)]
pub struct Axis {
    label: &'static str,
    show: fn(f64) -> String,
    is_logarithmic: bool,
}

impl Axis {
    pub fn new(label: &'static str, show: fn(f64) -> String) -> Self {
        Self { label, show, is_logarithmic: false }
    }

    /// For counts and settings, which are shown as they are.
    pub fn plain(label: &'static str) -> Self {
        Self::new(label, |value| ((value * 1e6).round() / 1e6).to_string())
    }

    pub fn ratio(label: &'static str) -> Self {
        Self::new(label, |value| format!("{value:.3}"))
    }

    pub fn logarithmic(self) -> Self {
        Self { is_logarithmic: true, ..self }
    }

    fn place(self, value: f64) -> f64 {
        if self.is_logarithmic { value.log10() } else { value }
    }

    fn show_place(self, place: f64) -> String {
        // The way back from a logarithm may fall just short of a round number.
        (self.show)(if self.is_logarithmic { 10f64.powf(place + 1e-13) } else { place })
    }
}

/// Lines over the same values of x. A value that is not a number is left out.
pub struct Figure {
    title: String,
    axes: (Axis, Axis),
    xs: Vec<f64>,
    lines: Vec<(String, Vec<f64>)>,
}

impl Figure {
    pub fn new(title: impl Into<String>, axes: (Axis, Axis), xs: &[f64]) -> Self {
        Self { title: title.into(), axes, xs: xs.to_vec(), lines: Vec::new() }
    }

    pub fn line(&mut self, name: impl Into<String>, ys: impl IntoIterator<Item = f64>) {
        self.lines.push((name.into(), ys.into_iter().collect()));
    }

    pub fn table(&self) -> Table {
        let (x, y) = self.axes;
        let headings = self.xs.iter().map(|&value| (x.show)(value));
        let title = format!("{}: {}", self.title, y.label);
        let mut table = Table::new(title, [x.label.to_owned()].into_iter().chain(headings));
        for (name, ys) in &self.lines {
            let cells = ys.iter().map(|&it| if it.is_nan() { "-".into() } else { (y.show)(it) });
            table.row([name.clone()].into_iter().chain(cells));
        }
        table
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
        let (x, y) = self.axes;
        let xs: Vec<f64> = self.xs.iter().map(|&value| x.place(value)).collect();
        let ys = self.lines.iter().flat_map(|(_, ys)| ys).map(|&value| y.place(value));
        let heights = extent(ys.chain((!y.is_logarithmic).then_some(0.0)));
        let floor = if y.is_logarithmic { heights.start } else { 0.0 };
        let (plot, legend) = area
            .titled(&self.title, ("sans-serif", 20))?
            .split_horizontally(PANEL.0 - LEGEND_WIDTH);
        let mut chart = ChartBuilder::on(&plot)
            .margin(12)
            .x_label_area_size(42)
            .y_label_area_size(84)
            .build_cartesian_2d(
                Ticks(extent(xs.iter().copied()).with_key_points(xs.clone())),
                floor..heights.end,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style(("sans-serif", 15))
            .x_desc(x.label)
            .y_desc(y.label)
            .y_labels(7)
            .x_label_formatter(&|&place| x.show_place(place))
            .y_label_formatter(&|&place| y.show_place(place))
            .draw()?;
        for (number, (name, ys)) in self.lines.iter().enumerate() {
            let colour = COLOURS[number % COLOURS.len()];
            let dot = if number < COLOURS.len() { colour.filled() } else { colour.stroke_width(1) };
            let points = xs.iter().zip(ys).map(|(&at, &value)| (at, y.place(value)));
            let points: Vec<_> = points.filter(|point| point.1.is_finite()).collect();
            let width = if number < COLOURS.len() { 2 } else { 1 };
            chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(width)))?;
            chart.draw_series(points.into_iter().map(|point| Circle::new(point, 4, dot)))?;
            let top = 16 + 22 * number as i32;
            legend.draw(&Circle::new((8, top + 6), 4, dot))?;
            legend.draw(&Text::new(name.as_str(), (20, top), ("sans-serif", 15)))?;
        }
        Ok(())
    }
}

/// An axis that is labelled at the values that were tried.
struct Ticks(WithKeyPoints<plotters::coord::types::RangedCoordf64>);

impl Ranged for Ticks {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, limit: (i32, i32)) -> i32 {
        self.0.map(value, limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        self.0.key_points(hint)
    }

    fn range(&self) -> Range<f64> {
        self.0.range()
    }
}

/// A range that holds the finite values, with a margin.
fn extent(values: impl Iterator<Item = f64>) -> Range<f64> {
    let bounds = values.filter(|it| it.is_finite()).map(|it| (it, it));
    let (least, most) = bounds.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))).unwrap_or_default();
    let margin = if most > least { (most - least) / 25.0 } else { 1.0 };
    least - margin..most + margin
}

/// One picture, with the figures one below the other.
pub fn svg(figures: &[Figure]) -> Result<String> {
    let mut text = String::new();
    let size = (PANEL.0, PANEL.1 * figures.len() as u32);
    let root = SVGBackend::with_string(&mut text, size).into_drawing_area();
    root.fill(&WHITE)?;
    for (figure, area) in figures.iter().zip(root.split_evenly((figures.len(), 1))) {
        figure.draw(&area)?;
    }
    root.present()?;
    drop(root);
    Ok(text)
}
