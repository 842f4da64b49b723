//! The page, as tables and plots.

use std::fmt::Display;

use anyhow::Result;
use plotters::prelude::*;

/// The colours of a plot's lines, in order.
const COLORS: [RGBColor; 4] = [
    RGBColor(0x1c, 0x64, 0xb4),
    RGBColor(0xd0, 0x6a, 0x10),
    RGBColor(0x2a, 0x8a, 0x4a),
    RGBColor(0x70, 0x70, 0x70),
];

/// The Markdown page under construction, and its plots.
pub struct Page {
    text: String,
    /// The file name and the SVG text of each plot.
    plots: Vec<(String, String)>,
}

/// One line of a plot: its label and its points.
pub type Line<'a> = (&'a str, Vec<(f64, f64)>);

/// Joins `values` with commas.
pub fn list<T: Display>(values: impl IntoIterator<Item = T>) -> String {
    values
        .into_iter()
        .map(|value| value.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

/// Formats the amount by which `ratio` exceeds 1, as a percentage.
pub fn gain(ratio: f64) -> String {
    format!("{:.0}%", (ratio - 1.0) * 100.0)
}

impl Page {
    pub fn new(introduction: &str) -> Self {
        Self {
            text: introduction.into(),
            plots: Vec::new(),
        }
    }

    /// Begins a section, with a description of its `setup` and the head of its table.
    pub fn section(&mut self, title: &str, setup: &str) {
        self.text += &format!(
            "\n## {title}\n\n{setup}\n\n| Figure | Paper | Ours | Why they differ \
             |\n|---|---|---|---|\n"
        );
    }

    /// Adds a row that compares the paper's figure with ours, and says `why` they differ.
    pub fn row(&mut self, figure: &str, paper: &str, ours: impl Display, why: &str) {
        self.text += &format!("| {figure} | {paper} | {ours} | {why} |\n");
    }

    /// Draws `lines` as `papers/{name}.svg`, and links the plot into the page. `x` and `y` label
    /// the axes.
    pub fn plot(
        &mut self,
        name: &str,
        title: &str,
        (x, y): (&str, &str),
        lines: &[Line],
    ) -> Result<()> {
        let points = || lines.iter().flat_map(|line| &line.1);
        let (right, top) =
            points().fold((0.0, 0.0), |(x, y), point| (point.0.max(x), point.1.max(y)));
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (720, 400)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area);
        chart
            .caption(title, ("sans-serif", 19))
            .margin(18)
            .x_label_area_size(42)
            .y_label_area_size(60);
        let mut chart = chart.build_cartesian_2d(0.0..right * 1.02, 0.0..top * 1.35)?;
        let plain = |value: &f64| ((value * 100.0).round() / 100.0).to_string();
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(x)
            .y_desc(y)
            .x_labels(8)
            .y_labels(7)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain);
        mesh.label_style(("sans-serif", 15))
            .max_light_lines(0)
            .draw()?;
        for ((label, points), ink) in lines.iter().zip(COLORS) {
            let line = LineSeries::new(points.clone(), ink.filled().stroke_width(2))
                .point_size(if points.len() < 13 { 3 } else { 0 });
            chart
                .draw_series(line)?
                .label(*label)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], ink.stroke_width(2)));
        }
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        area.present()?;
        drop(chart);
        drop(area);
        self.text += &format!("\n![{title}](papers/{name}.svg)\n");
        self.plots.push((format!("papers/{name}.svg"), svg));
        Ok(())
    }

    /// The path under `docs/` and the text of each file to write.
    pub fn into_files(self) -> impl Iterator<Item = (String, String)> {
        [("papers.md".into(), self.text)]
            .into_iter()
            .chain(self.plots)
    }
}
