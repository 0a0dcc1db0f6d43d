//! A report as an SVG picture.

use plotters::coord::Shift;
use plotters::prelude::*;

use crate::{Report, SimError};

const PANEL: (u32, u32) = (480, 380);
const DARK_COLOURS: [u32; 10] = [
    0x1f77b4, 0xd62728, 0x2ca02c, 0xff7f0e, 0x9467bd, 0x8c564b, 0xe377c2, 0x17becf, 0x7f7f7f,
    0xbcbd22,
];

/// Which fields of the rows are drawn.
#[derive(Clone, Copy, Debug)]
pub struct Plot {
    /// The numeric field along the horizontal axis.
    pub x: &'static str,
    /// The numeric fields that get a panel each.
    pub panels: &'static [&'static str],
    /// The fields whose values tell one line from another.
    pub series: &'static [&'static str],
}

type Line = (String, Vec<(f64, f64)>);
type Drawn = Result<(), Box<dyn std::error::Error>>;

impl Report {
    /// The plot, as the text of an SVG file.
    pub fn to_svg(&self) -> Result<String, SimError> {
        let mut svg = String::new();
        self.draw(&mut svg)
            .map_err(|cause| SimError::Failed(format!("cannot draw the plot: {cause}")))?;
        Ok(svg)
    }

    fn draw(&self, svg: &mut String) -> Drawn {
        let panels = self.plot.panels;
        let canvas = SVGBackend::with_string(svg, (PANEL.0 * panels.len() as u32, PANEL.1))
            .into_drawing_area();
        canvas.fill(&WHITE)?;
        let areas = canvas
            .titled(&self.title(), ("sans-serif", 18))?
            .split_evenly((1, panels.len()));
        for (index, (area, field)) in areas.iter().zip(panels).enumerate() {
            self.draw_panel(area, field, index == 0 && !self.plot.series.is_empty())?;
        }
        Ok(canvas.present()?)
    }

    fn draw_panel(
        &self,
        area: &DrawingArea<SVGBackend<'_>, Shift>,
        field: &str,
        with_legend: bool,
    ) -> Drawn {
        let lines = self.lines(field);
        let points = || lines.iter().flat_map(|(_, points)| points);
        let left = points()
            .map(|point| point.0)
            .reduce(f64::min)
            .unwrap_or(0.0);
        let right = points().map(|point| point.0).fold(left, f64::max);
        let top = points().map(|point| point.1).fold(0.001, f64::max);
        let margin = if right > left {
            (right - left) * 0.03
        } else {
            0.5
        };
        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(40)
            .y_label_area_size(60)
            .build_cartesian_2d(left - margin..right + margin, 0.0..top * 1.08)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .x_desc(self.plot.x)
            .y_desc(field)
            .label_style(("sans-serif", 14))
            .draw()?;
        for (index, (name, points)) in lines.into_iter().enumerate() {
            let [_, red, green, blue] = DARK_COLOURS[index % DARK_COLOURS.len()].to_be_bytes();
            // Past the end of the palette, thin lines tell the repeats apart.
            let style = RGBColor(red, green, blue).stroke_width(if index < DARK_COLOURS.len() {
                3
            } else {
                1
            });
            chart.draw_series(
                points
                    .iter()
                    .map(|&point| Circle::new(point, 3, style.filled())),
            )?;
            let line = chart.draw_series(LineSeries::new(points, style))?;
            line.label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        if with_legend {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperLeft)
                .background_style(WHITE.mix(0.8))
                .label_font(("sans-serif", 13))
                .draw()?;
        }
        Ok(())
    }

    fn lines(&self, field: &str) -> Vec<Line> {
        let mut lines: Vec<Line> = Vec::new();
        for row in &self.rows {
            let label = |key: &&str| match row.number(key) {
                number if number.is_nan() => row.text(key),
                number => format!("{key} {number}"),
            };
            let name = self
                .plot
                .series
                .iter()
                .map(label)
                .collect::<Vec<_>>()
                .join(", ");
            let index = lines
                .iter()
                .position(|(other, _)| *other == name)
                .unwrap_or_else(|| {
                    lines.push((name, Vec::new()));
                    lines.len() - 1
                });
            let point = (row.number(self.plot.x), row.number(field));
            if point.0.is_finite() && point.1.is_finite() {
                lines[index].1.push(point);
            }
        }
        lines
            .iter_mut()
            .for_each(|(_, points)| points.sort_by(|a, b| a.0.total_cmp(&b.0)));
        lines
    }
}
