//! `vccvctl ping`.

use std::io::Write;

use anyhow::{Result, ensure};
use serde_json::json;

use super::Reply;
use crate::api::{Ping, PingOutcome};

pub fn run(out: &mut dyn Write, options: &Ping, mut reply: Reply, json: bool) -> Result<()> {
    reply.set_patience(None)?;
    let mut outcomes: Vec<PingOutcome> = Vec::new();
    while let Some(line) = reply.next_line()? {
        let outcome: PingOutcome = serde_json::from_str(&line)?;
        if !json {
            writeln!(out, "{}", describe(&options.name, &outcome))?;
            out.flush()?;
        }
        outcomes.push(outcome);
    }
    let times: Vec<u64> = outcomes.iter().filter_map(|outcome| outcome.rtt_us).collect();
    let (sent, received, good) =
        (outcomes.len(), times.len(), outcomes.iter().filter(|outcome| outcome.good).count());
    let loss = (sent - received) as f64 * 100.0 / sent.max(1) as f64;
    let (min, max) = (times.iter().min(), times.iter().max());
    let mean = times.iter().sum::<u64>().checked_div(received as u64);
    if json {
        let summary = json!({
            "name": options.name, "sent": sent, "received": received, "good": good, "loss_percent": loss,
            "rtt_min_us": min, "rtt_mean_us": mean, "rtt_max_us": max, "replies": outcomes,
        });
        writeln!(out, "{summary}")?;
    } else {
        writeln!(out, "\n--- {} ping statistics ---", options.name)?;
        writeln!(out, "{sent} sent, {received} received, {good} good, {loss:.0}% loss")?;
        if let (Some(&min), Some(mean), Some(&max)) = (min, mean, max) {
            writeln!(out, "rtt min/avg/max = {}/{}/{} ms", ms(min), ms(mean), ms(max))?;
        }
    }
    ensure!(good > 0, "no good reply");
    Ok(())
}

fn ms(us: u64) -> String {
    format!("{:.3}", us as f64 / 1e3)
}

fn describe(name: &str, outcome: &PingOutcome) -> String {
    let Some(rtt) = outcome.rtt_us else {
        return format!("no reply on {name}: seq={}", outcome.sequence);
    };
    let code = outcome
        .return_code
        .map_or(String::new(), |code| format!(" code={code} ({})", outcome.result));
    format!(
        "{}reply on {name}: seq={} time={} ms{code}",
        if outcome.routed { "routed " } else { "" },
        outcome.sequence,
        ms(rtt)
    )
}
