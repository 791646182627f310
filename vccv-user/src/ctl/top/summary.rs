//! The lines at the head of `vccvctl top`.

use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use super::view::View;
use crate::api::{Engine, ServiceCounts, ServiceStatus, Stats};
use crate::ctl::table::age;
use crate::proto::time::Micros;

/// The most important line comes first, because a small screen shows only that.
pub fn lines(view: &View) -> Vec<Line<'static>> {
    let s = &view.report.stats;
    let daemon = format!("vccvd {}, up {}   ", s.version, age(s.uptime_s)).bold();
    let mut lines: Vec<Line<'static>> = match view.report.services.filter(|c| c.services > 0) {
        Some(counts) => vec![[vec![daemon], services(counts)].concat().into(), sessions(s).into()],
        None => vec![[vec![daemon], sessions(s)].concat().into()],
    };
    lines.extend(engines(s, view.rates));
    lines
}

/// A count of something that is amiss has a colour unless it is zero.
fn count(number: usize, words: &str, colour: Color) -> Span<'static> {
    let text = format!("   {number} {words}");
    if number > 0 { text.fg(colour) } else { text.into() }
}

fn services(counts: ServiceCounts) -> Vec<Span<'static>> {
    vec![
        format!("{} of {} services up", counts.of(ServiceStatus::Up), counts.services).green(),
        count(counts.services_down, "down", Color::Red),
        count(counts.services_degraded, "degraded", Color::Yellow),
        format!("   {} standby   {} shutdown", counts.services_standby, counts.services_shutdown)
            .into(),
    ]
}

fn sessions(s: &Stats) -> Vec<Span<'static>> {
    vec![
        format!("{} of {} sessions up", s.sessions_up, s.sessions).green(),
        count(s.sessions_with_defects, "with defects", Color::Red),
        format!(
            "   {} unmonitored   {} disabled   {} times down",
            s.sessions_unmonitored, s.sessions_admin_down, s.down_count
        )
        .into(),
    ]
}

fn engines(s: &Stats, [received, sent, busy_us]: [f64; 3]) -> [Line<'static>; 2] {
    let worst = |field: fn(&Engine) -> u64| s.engines.iter().map(field).max().unwrap_or(0);
    let stretch = worst(|e| e.stretch_percent.into());
    [
        format!(
            "Packets/s {received:.0} in, {sent:.0} out   dropped {}   engine load {:.0} %",
            s.drops.values().sum::<u64>(),
            busy_us / 1e4
        )
        .into(),
        Line::from(vec![
            format!(
                "Timer lateness p50 {}, p99 {}, max {}   stalls {}   ",
                Micros(worst(|e| e.timer_lateness.p50_us)),
                Micros(worst(|e| e.timer_lateness.p99_us)),
                Micros(worst(|e| e.timer_lateness.max_us)),
                s.engines.iter().map(|engine| engine.stalls).sum::<u64>()
            )
            .into(),
            if s.engines.iter().any(|engine| engine.full) {
                let waiting: usize = s.engines.iter().map(|engine| engine.sessions_waiting).sum();
                format!("FULL: intervals at {stretch} %, {waiting} waiting").red().bold()
            } else if stretch > 100 {
                format!("OVERLOADED: intervals at {stretch} %").red().bold()
            } else {
                "".into()
            },
        ]),
    ]
}
