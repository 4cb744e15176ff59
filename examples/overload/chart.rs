//! Goodput over time, as an SVG.

use plotters::{
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use crate::{
    load::Run,
    scenario::{SECONDS, STOP},
};

const FONT: &str = "sans-serif";
const GREY: RGBColor = RGBColor(150, 150, 150);
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLORS: [RGBColor; 3] = [RGBColor(230, 159, 0), RGBColor(86, 180, 233), BLACK];
/// Each line is thinner than the one beneath it, so that all show where they coincide.
const WIDTHS: [u32; 3] = [8, 5, 2];

pub fn draw(offered: &[u32], runs: &[Run]) -> anyhow::Result<String> {
    let mut lines = vec![("offered load", offered.to_vec(), GREY.stroke_width(1))];
    for ((run, color), width) in runs.iter().zip(COLORS).zip(WIDTHS) {
        lines.push((run.name, run.goodput(), color.stroke_width(width)));
    }
    let highest = lines.iter().flat_map(|(_, counts, _)| counts).max().unwrap_or(&0);
    let top = f64::from(*highest) * 1.15;

    let mut svg = String::new();
    {
        let root = SVGBackend::with_string(&mut svg, (900, 460)).into_drawing_area();
        root.fill(&WHITE)?;
        let (plot, legend) = root.split_vertically(420);
        let mut chart = ChartBuilder::on(&plot)
            .caption("Goodput when a busy server stops and comes back", (FONT, 24))
            .margin(15)
            .x_label_area_size(45)
            .y_label_area_size(60)
            .build_cartesian_2d(0.0..SECONDS as f64, 0.0..top)?;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .label_style((FONT, 17))
            .x_label_formatter(&|x| format!("{x:.0}"))
            .y_label_formatter(&|y| format!("{y:.0}"))
            .x_desc("time (seconds)")
            .y_desc("successful calls a second")
            .draw()?;

        let (from, to) = (STOP.start as f64, STOP.end as f64);
        let centred = TextStyle::from((FONT, 17)).pos(Pos::new(HPos::Center, VPos::Top));
        let area = chart.plotting_area();
        area.draw(&Rectangle::new([(from, 0.0), (to, top)], GREY.mix(0.2).filled()))?;
        area.draw(&Text::new("server stopped", ((from + to) / 2.0, top * 0.98), centred))?;

        let entries = legend.margin(0, 0, 75, 15).split_evenly((1, lines.len()));
        for ((name, counts, style), entry) in lines.into_iter().zip(entries) {
            // Each count stands in the middle of its second.
            let points = (0..).zip(counts).map(|(at, count)| (f64::from(at) + 0.5, count.into()));
            chart.draw_series(LineSeries::new(points, style))?;
            entry.draw(&PathElement::new([(0, 15), (28, 15)], style))?;
            entry.draw(&Text::new(name, (36, 9), (FONT, 17)))?;
        }
        root.present()?;
    }
    Ok(svg)
}
