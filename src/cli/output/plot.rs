//! Plots a disk's profile as SVG.

use std::ops::Range;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use stagger_model::device::profile::Profile;

const LINE_COLOR: RGBColor = RGBColor(0x1c, 0x64, 0xb4);

/// One line chart of the plot.
struct Panel<'a> {
    title: &'a str,
    x_title: &'a str,
    x_range: Range<f64>,
    y_title: &'a str,
    /// Formats the label of a tick on the x axis.
    format_x: fn(&f64) -> String,
    points: Vec<(f64, f64)>,
}

/// Returns an SVG document with three charts: transfer rate by zone, seek time by distance, and
/// random reads by size.
pub fn profile(profile: &Profile) -> Result<String> {
    let percent = |x: &f64| format!("{x:.0}");
    let starts = [0.0]
        .into_iter()
        .chain(profile.zones.iter().map(|zone| zone.end.0));
    let zones = starts.zip(&profile.zones).flat_map(|(start, zone)| {
        [start, zone.end.0].map(|place| (place * 100.0, zone.bytes_per_second.0 as f64 / 1e6))
    });
    let seeks = (0..=200)
        .map(|step| f64::from(step) / 2.0)
        .map(|x| (x, profile.seek(x / 100.0).as_secs_f64() * 1e3));
    let sizes = profile.by_size.iter().map(|size| {
        (
            (size.io_bytes as f64).log2(),
            size.bytes_per_second.0 as f64 / 1e6,
        )
    });
    let seek_title = format!(
        "Seek, before a rotation of up to {:.1} ms",
        profile.rotation_ms
    );
    let panels = [
        Panel {
            title: "Rate by zone",
            x_title: "Place on the disk, %",
            x_range: 0.0..100.0,
            y_title: "MB/s",
            format_x: percent,
            points: zones.collect(),
        },
        Panel {
            title: &seek_title,
            x_title: "Distance, % of the disk",
            x_range: 0.0..100.0,
            y_title: "ms",
            format_x: percent,
            points: seeks.collect(),
        },
        Panel {
            title: "Random reads by size",
            x_title: "KiB",
            x_range: 16.0..24.0,
            y_title: "MB/s",
            format_x: |x| format!("{:.0}", (x - 10.0).exp2()),
            points: sizes.collect(),
        },
    ];
    let mut svg = String::new();
    let page = SVGBackend::with_string(&mut svg, (1200, 360)).into_drawing_area();
    page.fill(&WHITE)?;
    for (panel, area) in panels.into_iter().zip(page.split_evenly((1, 3))) {
        draw(panel, &area)?;
    }
    page.present()?;
    drop(page);
    Ok(svg)
}

fn draw(panel: Panel<'_>, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<()> {
    let y_max = panel.points.iter().map(|&(_, y)| y).fold(0.01, f64::max) * 1.1;
    let mut chart = ChartBuilder::on(area);
    chart
        .caption(panel.title, ("sans-serif", 19))
        .margin(18)
        .x_label_area_size(42)
        .y_label_area_size(52);
    let mut chart = chart.build_cartesian_2d(panel.x_range, 0.0..y_max)?;
    let mut mesh = chart.configure_mesh();
    mesh.x_desc(panel.x_title)
        .y_desc(panel.y_title)
        .x_label_formatter(&panel.format_x)
        .x_labels(6)
        .y_labels(6);
    mesh.label_style(("sans-serif", 15))
        .max_light_lines(0)
        .draw()?;
    chart.draw_series(LineSeries::new(panel.points, LINE_COLOR.stroke_width(2)))?;
    Ok(())
}
