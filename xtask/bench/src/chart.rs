//! The search's results as an SVG chart.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use vccv_user::proto::time::Micros;

use super::report::{Capacity, Results, grouped};

/// One panel of bars for each interval, each to its own scale.
pub fn draw(results: &Results, path: &Path) -> Result<()> {
    const ROW: i32 = 24;
    let panels: Vec<&[Capacity]> =
        results.capacity.chunk_by(|a, b| a.interval_us == b.interval_us).collect();
    let height = 50 + ROW * (results.capacity.len() + 2 * panels.len()) as i32;
    let area = SVGBackend::new(path, (760, height as u32)).into_drawing_area();
    area.fill(&WHITE)?;
    let text = |words: String, at: (i32, i32), size: u32| {
        area.draw(&Text::new(words, at, ("sans-serif", size)))
    };
    text(
        format!("Most sessions held on one core for {} s with no false down", results.seconds),
        (16, 14),
        22,
    )?;
    let sessions = |capacity: &Capacity| {
        capacity.best.as_ref().map_or(0.0, |trial| f64::from(trial.load.sessions))
    };
    let mut y = 40;
    for panel in panels {
        text(format!("{} x 3", Micros(panel[0].interval_us.into())), (16, y + 22), 19)?;
        y += 2 * ROW;
        let most = panel.iter().map(sessions).fold(1.0, f64::max);
        for capacity in panel {
            let end = 160 + (sessions(capacity) / most * 510.0).ceil() as i32;
            let colour = if capacity.contender.is_ours() {
                RGBColor(23, 105, 170)
            } else {
                RGBColor(150, 150, 150)
            };
            area.draw(&Rectangle::new([(160, y), (end, y + ROW - 6)], colour.filled()))?;
            text(capacity.contender.name().into(), (32, y + 4), 16)?;
            let value = if capacity.tried.is_empty() {
                "not supported".into()
            } else {
                grouped(sessions(capacity))
            };
            text(value, (end + 8, y + 4), 16)?;
            y += ROW;
        }
    }
    Ok(area.present()?)
}
