//! The results as Markdown tables and JSON.

use std::fmt::Write;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use vccv_lab::contender::Contender;
use vccv_lab::veth::Veth;
use vccv_user::proto::time::Micros;

use super::bare::Floor;
use super::cost::Cost;
use super::detection::{Delays, Detection, MassFailure};
use super::overload::{self, Overload};
use super::running::Load;
use super::trial::Trial;
use super::{changes, chart, comparison, faults, forwarding};

#[derive(Serialize)]
pub struct Capacity {
    pub contender: Contender,
    pub interval_us: u32,
    /// The trial that confirmed the most sessions, if any did.
    pub best: Option<Trial>,
    /// Every trial of the search: sessions, seconds, and why it failed.
    pub tried: Vec<(u32, u64, Option<String>)>,
    /// Time ran out before the limit was bracketed.
    pub cut_short: bool,
}

#[derive(Default, Serialize)]
pub struct Results {
    pub host: String,
    pub seconds: u64,
    pub veth: Veth,
    pub floors: Vec<Floor>,
    pub capacity: Vec<Capacity>,
    pub fixed: Vec<Trial>,
    pub overloads: Vec<Overload>,
    pub costs: Vec<Cost>,
    pub detection: Option<Detection>,
    pub mass_failure: Option<MassFailure>,
    pub mass_failure_spare_core: Option<MassFailure>,
    pub signalling_seconds: Option<f64>,
    pub recoveries: Vec<super::recovery::Recovery>,
    pub routes: Option<super::routes::Routes>,
    pub forwarding: forwarding::Forwarding,
    pub changes: Vec<changes::ChangeCosts>,
    pub faults: Vec<faults::Faults>,
    pub comparisons: Vec<comparison::Comparison>,
    pub idle_percent: Option<f64>,
    pub classifier_ns: Option<[u128; 2]>,
    /// What the same measurement gives for a program that does nothing.
    pub empty_program_ns: Option<u128>,
}

const HEADING: &str = "| Interval | Speaker | Sessions | Packets/s | CPU a packet | Resident | Largest gap | Detection | Host stalls (longest) | Held |\n\
                       |---|---|--:|--:|--:|--:|--:|--:|--:|---|\n";

pub fn grouped(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

fn row(Trial { load, figures: f }: &Trial, held: &str) -> String {
    let cells = [
        Micros(load.interval_us.into()).to_string(),
        load.contender.name().to_owned(),
        grouped(load.sessions.into()),
        grouped(f.packets_per_second),
        format!("{:.2} µs", f.cpu_ns_per_packet / 1e3),
        format!("{:.0} MiB", f.resident_mib),
        format!("{:.1} ms", f.largest_gap_ms),
        f.detection_ms.map_or("-".into(), |ms| format!("{ms:.1} ms")),
        f.host_stalls.to_string(),
        held.into(),
    ];
    format!("| {} |\n", cells.join(" | "))
}

fn is_same_load(a: &Trial, b: &Trial) -> bool {
    a.load.is_like(b.load) && a.load.sessions == b.load.sessions
}

/// One row for all the runs of a load.
fn summary(runs: &[Trial]) -> Option<String> {
    let (mut held, mut failed): (Vec<&Trial>, Vec<&Trial>) =
        runs.iter().partition(|run| run.figures.failure.is_none());
    let mut words = format!("{} of {}", held.len(), runs.len());
    for f in failed.iter().map(|run| &run.figures) {
        words +=
            &format!("; {} (stall of {:.0} ms)", f.failure.as_ref()?, f.host_stalls.longest_ms);
    }
    let shown = if held.is_empty() { &mut failed } else { &mut held };
    shown.sort_by(|a, b| a.figures.cpu_ns_per_packet.total_cmp(&b.figures.cpu_ns_per_packet));
    Some(row(shown.get(shown.len() / 2)?, &words))
}

fn words(Delays { earliest_ms, p99_ms, latest_ms }: Delays) -> String {
    format!(
        "found {earliest_ms:.3} to {latest_ms:.2} ms past the detection time, 99 % within {p99_ms:.2} ms"
    )
}

impl Results {
    /// The largest set load of this kind that held in most of its runs.
    pub fn best_fixed(&self, like: Load) -> Option<&Trial> {
        let has_held = |trial: &&Trial| trial.figures.failure.is_none();
        let is_steady = |runs: &&[Trial]| 2 * runs.iter().filter(has_held).count() > runs.len();
        let loads = self.fixed.chunk_by(is_same_load).filter(is_steady);
        let held = loads.flatten().filter(has_held).filter(|trial| trial.load.is_like(like));
        held.max_by_key(|trial| trial.load.sessions)
    }

    pub fn markdown(&self) -> Result<String> {
        let veth = self.veth.name();
        let mut out = format!("{}; {veth} veth.", self.host);
        if !(self.capacity.is_empty() && self.fixed.is_empty() && self.overloads.is_empty()) {
            write!(out, " Each load runs for {} s at multiplier 3.", self.seconds)?;
        }
        out += "\n";
        if !self.capacity.is_empty() {
            write!(out, "\n## Most sessions\n\n{HEADING}")?;
        }
        for Capacity { contender, interval_us, best, tried, cut_short } in &self.capacity {
            let why = if *cut_short {
                "out of time"
            } else if tried.is_empty() {
                "interval not supported"
            } else {
                "no load held"
            };
            let none = || {
                format!(
                    "| {} | {} | 0 | | | | | | | {why} |\n",
                    Micros((*interval_us).into()),
                    contender.name()
                )
            };
            out += &best.as_ref().map_or_else(none, |best| {
                row(best, if *cut_short { "yes; search cut short" } else { "yes" })
            });
        }
        if !self.fixed.is_empty() {
            let rows: String = self.fixed.chunk_by(is_same_load).filter_map(summary).collect();
            write!(
                out,
                "\n## Fixed loads\n\nEach row has the run of median cost, of those that held if any did.\n\n{HEADING}{rows}"
            )?;
        }
        if !self.overloads.is_empty() {
            write!(out, "\n## Overload\n\n{}", overload::markdown(&self.overloads))?;
        }
        if let Some(routes) = &self.routes {
            write!(out, "\n## Routes\n\n{}", routes.markdown())?;
        }
        out += &forwarding::markdown(&self.forwarding)?;
        out += &changes::markdown(&self.changes)?;
        out += &faults::markdown(&self.faults)?;
        out += &comparison::markdown(&self.comparisons)?;
        let others = self.other_figures()?;
        Ok(if others.is_empty() { out } else { out + "\n## Other figures\n\n" + &others })
    }

    fn other_figures(&self) -> Result<String> {
        let mut out = String::new();
        for floor in &self.floors {
            let (how, rate) = (
                if floor.absorbed { "absorbed in XDP" } else { "redirected" },
                grouped(floor.packets_per_second),
            );
            writeln!(
                out,
                "- Bare {} loop, received frames {how}: {rate} packets/s, {:.2} µs a packet.",
                if floor.bursts { "burst" } else { "AF_XDP" },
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
                "- {sessions} sessions: all Up {:.1} s after the start, {bytes} bytes each in the engine and maps (with one label, no IP and no keys), {:.0} MiB resident at the peak.",
                f.up_after_s, f.peak_resident_mib
            )?;
        }
        for cost in &self.costs {
            writeln!(
                out,
                "- {} sessions at {}: {:.2} µs a packet. That is {:.2} times the bare AF_XDP loop's {:.2} µs, and {:.2} times the bare burst loop's {:.2} µs ({:.2} to {:.2}). Held in {} of {} turns.",
                grouped(cost.load.sessions.into()),
                Micros(cost.load.interval_us.into()),
                cost.cpu_ns_per_packet / 1e3,
                cost.ratio,
                cost.bare_ns_per_packet / 1e3,
                cost.burst_ratio,
                cost.bare_burst_ns_per_packet / 1e3,
                cost.bare_burst_range_ns[0] / 1e3,
                cost.bare_burst_range_ns[1] / 1e3,
                cost.turns_held,
                cost.turns
            )?;
        }
        if let Some(d) = &self.detection {
            writeln!(
                out,
                "- {} failures among {} sessions: {}. Left out for host stalls: {}.",
                d.failures,
                grouped(d.sessions.into()),
                words(d.delays),
                d.failures_in_stalls
            )?;
        }
        for m in self.mass_failure.iter().chain(&self.mass_failure_spare_core) {
            let core =
                if m.spare_core { "has a core of its own" } else { "shares the engine's core" };
            writeln!(
                out,
                "- {} sessions fail at once, and the control plane {core}: {}. A `watch` client has read each within {:.2} ms. Host stalls: {}.",
                grouped(m.sessions.into()),
                words(m.delays),
                m.latest_report_ms,
                m.host_stalls.over_1_ms
            )?;
        }
        for r in &self.recoveries {
            let what = if r.is_crash { "crashes" } else { "restarts, all sessions authenticated" };
            writeln!(
                out,
                "- {} {what}, with {} queues and {} sessions at 10ms: back in {:.2} s (median) and {:.2} s (longest). False downs: {}.",
                r.rounds,
                r.queues,
                grouped(r.sessions.into()),
                r.median_seconds,
                r.longest_seconds,
                r.downs
            )?;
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
        if let Some(([usual, looked_up], empty)) = self.classifier_ns.zip(self.empty_program_ns) {
            writeln!(
                out,
                "- A customer frame takes {usual} ns in the classifier, or {looked_up} ns if it needs a label lookup. An empty program takes {empty} ns."
            )?;
        }
        Ok(out)
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        fs::write(dir.join("results.md"), self.markdown()?)?;
        fs::write(dir.join("results.json"), serde_json::to_string_pretty(self)? + "\n")?;
        if self.capacity.is_empty() { Ok(()) } else { chart::draw(self, &dir.join("capacity.svg")) }
    }
}
