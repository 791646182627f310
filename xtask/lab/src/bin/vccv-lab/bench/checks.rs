//! Measurements of vccv alone: mass failure, idle cost, and a customer frame's cost.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde::Serialize;
use vccv_lab::configs::{label, own_core, pseudowires, table};
use vccv_lab::{Lab, Side, Vccvd, wait};
use vccv_user::config::Config;
use vccv_user::dataplane::{OBJECT, Program};
use vccv_user::proto::encap::ingress;
use vccv_user::wire::bfd::State;
use vccv_user::wire::ethernet::Mac;

use super::NO_STAND_IN;
use super::contender::{Contender, Speaker};
use super::trial::{Load, Running};
use crate::traffic::{self, Kind};
use crate::usage::{self, StallProbe, Stalls};

/// Times are in milliseconds after each session's detection time.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct MassFailure {
    pub sessions: u32,
    pub earliest_ms: f64,
    pub p99_ms: f64,
    pub latest_ms: f64,
    /// When a `watch` client had read the event.
    pub latest_report_ms: f64,
    pub host_stalls: Stalls,
}

fn start(sessions: u32, interval_us: u32) -> Result<Running> {
    let load = Load { contender: Contender::Pseudowires, sessions, interval_us, show: false };
    let (running, up_after) = Running::start(load, NO_STAND_IN)?;
    ensure!(up_after.is_some(), "{sessions} pseudowires did not come Up");
    wait::pause(Duration::from_secs(2))?;
    Ok(running)
}

pub fn mass_failure(sessions: u32) -> Result<MassFailure> {
    const DETECTION_MS: f64 = 30.0;
    let running = start(sessions, 10_000)?;
    let [Speaker::Ours(a), Speaker::Ours(b)] = &running.speakers else { bail!("not our daemons") };
    let mut watch = a.watch()?;
    let probe = StallProbe::start();
    b.process.signal(Signal::SIGSTOP)?;
    let (mut detected, mut latest_report_ms): (Vec<f64>, f64) = (Vec::new(), 0.0);
    for _ in 0..sessions {
        let change = watch.next(|change| change.old_state == State::Up)?;
        let delay = SystemTime::now()
            .duration_since(humantime::parse_rfc3339(&change.time)?)
            .unwrap_or_default();
        let late_ms = f64::from(change.silence_us.unwrap_or(0)) / 1e3 - DETECTION_MS;
        latest_report_ms = latest_report_ms.max(late_ms + delay.as_secs_f64() * 1e3);
        detected.push(late_ms);
    }
    detected.sort_by(f64::total_cmp);
    let at = |share: f64| detected[((detected.len() - 1) as f64 * share) as usize];
    Ok(MassFailure {
        sessions,
        earliest_ms: at(0.0),
        p99_ms: at(0.99),
        latest_ms: at(1.0),
        latest_report_ms,
        host_stalls: probe.finish()?,
    })
}

/// Seconds from starting two daemons until LDP has set 10,000 pseudowires up, and BFD is Up on all.
pub fn signalling_seconds() -> Result<f64> {
    let config = |side: Side| {
        let pseudowire = |i: u32| {
            let ends = format!(
                "signalling = 'ldp'\npw_id = {}\nlocal_label = {}\nremote_address = '{}'",
                i + 1,
                label(side, i),
                side.other().ipv4()
            );
            table("pseudowire", &format!("pw{i}"), side, &ends, "")
        };
        format!(
            "{}[ldp]\nlsr_id = '{}'\n{}",
            own_core(side),
            side.ipv4(),
            (0..10_000).map(pseudowire).collect::<String>()
        )
    };
    let (lab, start) = (Lab::direct(1)?, std::time::Instant::now());
    Vccvd::pair(&lab, config).map(|_pair| start.elapsed().as_secs_f64())
}

/// Per cent of a core that the daemon uses for 100 sessions at 300 ms.
pub fn idle_percent(span: Duration) -> Result<f64> {
    let running = start(100, 300_000)?;
    let before = usage::process_seconds(running.speakers[0].pid())?;
    wait::pause(span)?;
    Ok((usage::process_seconds(running.speakers[0].pid())? - before) / span.as_secs_f64() * 100.0)
}

/// Nanoseconds for a customer's frame among 100,000 pseudowires: an ordinary one,
/// and one without a control word that starts like an ACH, and so needs a lookup.
pub fn classifier_ns() -> Result<[u128; 2]> {
    let keys = "control_word = false\nlocal_address = '192.0.2.1'";
    let config = Config::parse(&pseudowires(Side::A, 0..100_000, keys), "bench".as_ref())?;
    let mut program = Program::load(OBJECT, config.capacity(), Default::default())?;
    for (number, session) in (0..).zip(&config.sessions) {
        program.set_match(
            session.encapsulation.to_match(ingress(1, &[]), number).context("no label")?,
            true,
        )?;
    }
    let time = |kind: Kind| {
        let frames = traffic::frames(kind, Mac::default(), label(Side::A, 7)..label(Side::A, 8))?;
        let (action, _, mean) = program.test_run(&frames[0], 2_000_000)?;
        ensure!(action == 2, "a customer frame did not pass");
        Ok(mean.as_nanos())
    };
    Ok([time(Kind::Customer)?, time(Kind::Junk)?])
}
