//! Line charts as inline SVG. Names go in an HTML legend, so the SVG holds none of the user's text.

use anyhow::{Result, anyhow};
use maud::{Markup, PreEscaped, html};
use plotters::coord::ranged1d::{AsRangedCoord, ValueFormatter};
use plotters::prelude::*;

const SIZE: (u32, u32) = (440, 250);

/// Okabe and Ito's colours, which stay apart under colour blindness.
const PALETTE: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];
pub const REFERENCE: RGBColor = RGBColor(70, 70, 70);
pub const LIMIT: RGBColor = RGBColor(200, 30, 30);
const GRID: RGBColor = RGBColor(228, 228, 228);

pub fn colour(index: usize) -> RGBColor {
    PALETTE[index % PALETTE.len()]
}

pub struct Line {
    pub name: String,
    pub colour: RGBColor,
    pub is_dashed: bool,
    pub points: Vec<(f64, f64)>,
}

pub struct Chart {
    pub title: String,
    pub x_label: &'static str,
    pub y_label: &'static str,
    /// `None` makes both axes logarithmic.
    pub x_end: Option<f64>,
    pub lines: Vec<Line>,
}

impl Chart {
    pub fn figure(&self) -> Result<Markup> {
        let span = |pick: fn(&(f64, f64)) -> f64| {
            let values = self
                .lines
                .iter()
                .flat_map(|line| &line.points)
                .map(pick)
                .filter(|value| value.is_finite() && *value > 0.0);
            let (least, most) = values.fold((f64::INFINITY, 0.0_f64), |(least, most), value| {
                (least.min(value), most.max(value))
            });
            if most > 0.0 { (least, most) } else { (0.1, 1.0) }
        };
        let ((left, right), (bottom, top)) = (span(|point| point.0), span(|point| point.1));
        let svg = match self.x_end {
            Some(end) => self.draw(0.0..end, 0.0..top * 1.08),
            // Whole decades, because only those get a label.
            None => self.draw(
                (10_f64.powf(left.log10().floor()) * 0.99
                    ..10_f64.powf(right.log10().ceil()) * 1.01)
                    .log_scale(),
                (bottom * 0.8..top * 1.25).log_scale(),
            ),
        }?;
        Ok(html! {
            figure {
                figcaption { (self.title) }
                (PreEscaped(svg))
                p.legend {
                    @for line in &self.lines {
                        @let (RGBColor(r, g, b), stroke) = (line.colour, if line.is_dashed { "dashed" } else { "solid" });
                        span { i style={ "border-top:2px " (stroke) " rgb(" (r) "," (g) "," (b) ")" } {} (line.name) }
                    }
                }
            }
        })
    }

    fn draw<R>(&self, x: R, y: R) -> Result<String>
    where
        R: AsRangedCoord<Value = f64>,
        R::CoordDescType: ValueFormatter<f64>,
    {
        let (mut svg, failed) = (String::new(), |error| anyhow!("cannot draw a chart: {error}"));
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        let mut builder = ChartBuilder::on(&area);
        let mut chart = builder
            .margin(8)
            .margin_right(16)
            .x_label_area_size(40)
            .y_label_area_size(62)
            .build_cartesian_2d(x, y)
            .map_err(failed)?;
        let plain = |value: &f64| ((value * 1e7).round() / 1e7).to_string();
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(6)
            .y_labels(6)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style(("sans-serif", 16));
        mesh.x_desc(self.x_label)
            .y_desc(self.y_label)
            .x_label_formatter(&plain)
            .y_label_formatter(&plain)
            .draw()
            .map_err(failed)?;
        for line in &self.lines {
            let points =
                line.points.iter().copied().filter(|(x, y)| x.is_finite() && y.is_finite());
            if line.is_dashed {
                chart.draw_series(DashedLineSeries::new(points, 6, 4, line.colour.stroke_width(1)))
            } else {
                chart.draw_series(LineSeries::new(points, line.colour.stroke_width(2)))
            }
            .map_err(failed)?;
        }
        drop((chart, area));
        Ok(svg)
    }
}
