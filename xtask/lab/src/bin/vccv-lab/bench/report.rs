//! The results as Markdown tables, JSON and a chart.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;
use serde::Serialize;
use vccv_user::proto::time::Micros;

use super::bare::Floor;
use super::checks::MassFailure;
use super::contender::Contender;
use super::trial::Trial;

#[derive(Serialize)]
pub struct Capacity {
    pub contender: Contender,
    pub interval_us: u32,
    /// The trial that confirmed the most sessions, if any did.
    pub best: Option<Trial>,
    /// Every trial of the search: sessions, seconds, and why it failed.
    pub tried: Vec<(u32, u64, Option<String>)>,
}

#[derive(Default, Serialize)]
pub struct Results {
    pub host: String,
    pub seconds: u64,
    pub floors: Vec<Floor>,
    pub capacity: Vec<Capacity>,
    pub fixed: Vec<Trial>,
    pub mass_failure: Option<MassFailure>,
    pub signalling_seconds: Option<f64>,
    pub idle_percent: Option<f64>,
    pub classifier_ns: Option<[u128; 2]>,
}

const HEADING: &str = "| Interval | Speaker | Sessions | Packets/s | CPU a packet | Resident | Largest gap | Detection | Host stalls (longest) | Held |\n\
                       |---|---|--:|--:|--:|--:|--:|--:|--:|---|\n";

pub fn grouped(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

fn row(Trial { load, figures: f }: &Trial) -> String {
    let cells = [
        Micros(load.interval_us.into()).to_string(),
        format!(
            "{}{}",
            load.contender.name(),
            if load.show { ", `show` every second" } else { "" }
        ),
        grouped(load.sessions.into()),
        grouped(f.packets_per_second),
        format!("{:.2} µs", f.cpu_ns_per_packet / 1e3),
        format!("{:.0} MiB", f.resident_mib),
        format!("{:.1} ms", f.largest_gap_ms),
        f.detection_ms.map_or("-".into(), |ms| format!("{ms:.1} ms")),
        format!("{} ({:.1} ms)", f.host_stalls.over_1_ms, f.host_stalls.longest_ms),
        f.failure.as_ref().map_or("yes".into(), |why| format!("no: {why}")),
    ];
    format!("| {} |\n", cells.join(" | "))
}

impl Results {
    pub fn markdown(&self) -> Result<String> {
        let mut out =
            format!("{}. Each row is a run of {} s at multiplier 3.\n", self.host, self.seconds);
        if !self.capacity.is_empty() {
            write!(out, "\n## Most sessions\n\n{HEADING}")?;
        }
        for Capacity { contender, interval_us, best, tried } in &self.capacity {
            let why = if tried.is_empty() { "interval not supported" } else { "no load held" };
            let none = || {
                format!(
                    "| {} | {} | 0 | | | | | | | {why} |\n",
                    Micros((*interval_us).into()),
                    contender.name()
                )
            };
            out += &best.as_ref().map_or_else(none, row);
        }
        if !self.fixed.is_empty() {
            write!(
                out,
                "\n## Fixed loads\n\n{HEADING}{}",
                self.fixed.iter().map(row).collect::<String>()
            )?;
        }
        out += "\n## Other figures\n\n";
        for floor in &self.floors {
            let (how, rate) = (
                if floor.absorbed { "absorbed in XDP" } else { "redirected" },
                grouped(floor.packets_per_second),
            );
            writeln!(
                out,
                "- Bare AF_XDP loop, received frames {how}: {rate} packets/s, {:.2} µs a packet.",
                floor.cpu_ns_per_packet / 1e3
            )?;
        }
        if let Some(Trial { load, figures: f }) =
            self.fixed.iter().max_by_key(|trial| trial.load.sessions)
        {
            let (sessions, bytes) =
                (grouped(load.sessions.into()), f.bytes_per_session.unwrap_or(0));
            writeln!(
                out,
                "- {sessions} sessions: all Up {:.1} s after the start, {bytes} bytes each in the engine and maps, {:.0} MiB resident at the peak.",
                f.up_after_s, f.peak_resident_mib
            )?;
        }
        if let Some(m) = &self.mass_failure {
            write!(
                out,
                "- {} sessions at 10ms fail at once. Past their detection time, the earliest is found after {:.3} ms, ",
                grouped(m.sessions.into()),
                m.earliest_ms
            )?;
            write!(
                out,
                "99 % within {:.2} ms, all within {:.2} ms; a `watch` client has read all within {:.2} ms. ",
                m.p99_ms, m.latest_ms, m.latest_report_ms
            )?;
            writeln!(out, "Host stalls meanwhile: {}.", m.host_stalls.over_1_ms)?;
        }
        if let Some(seconds) = self.signalling_seconds {
            writeln!(
                out,
                "- 10,000 pseudowires are signalled by LDP and Up {seconds:.1} s after both daemons start."
            )?;
        }
        if let Some(percent) = self.idle_percent {
            writeln!(out, "- 100 sessions at 300ms use {percent:.2} % of a core.")?;
        }
        if let Some([usual, looked_up]) = self.classifier_ns {
            writeln!(
                out,
                "- A customer frame takes {usual} ns in the classifier, or {looked_up} ns if it needs a label lookup."
            )?;
        }
        Ok(out)
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        fs::write(dir.join("results.md"), self.markdown()?)?;
        fs::write(dir.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        if self.capacity.is_empty() { Ok(()) } else { self.chart(&dir.join("capacity.svg")) }
    }

    /// One panel of bars for each interval, each to its own scale.
    fn chart(&self, path: &Path) -> Result<()> {
        const ROW: i32 = 24;
        let panels: Vec<&[Capacity]> =
            self.capacity.chunk_by(|a, b| a.interval_us == b.interval_us).collect();
        let height = 50 + ROW * (self.capacity.len() + 2 * panels.len()) as i32;
        let area = SVGBackend::new(path, (760, height as u32)).into_drawing_area();
        area.fill(&WHITE)?;
        let text = |words: String, at: (i32, i32), size: u32| {
            area.draw(&Text::new(words, at, ("sans-serif", size)))
        };
        text(
            format!("Most sessions held on one core for {} s with no false down", self.seconds),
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
                let is_theirs = matches!(capacity.contender, Contender::Bird | Contender::Frr);
                let colour =
                    if is_theirs { RGBColor(150, 150, 150) } else { RGBColor(23, 105, 170) };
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
}
