//! Measurements of vccv alone: signalling, idle cost, and a customer frame's cost.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use vccv_lab::configs::{label, own_core, pseudowires, table};
use vccv_lab::contender::Contender;
use vccv_lab::traffic::{self, Kind};
use vccv_lab::usage;
use vccv_lab::{Lab, Side, Vccvd, wait};
use vccv_user::config::Config;
use vccv_user::dataplane::{OBJECT, Program};
use vccv_user::proto::encap::ingress;
use vccv_user::wire::ethernet::Mac;

use super::quantile;
use super::running::{Load, Running};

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
    let running = Running::up(Load::new(Contender::Pseudowires, 100, 300_000), "")?;
    let before = usage::process_seconds(running.speakers[0].pid())?;
    wait::pause(span)?;
    Ok((usage::process_seconds(running.speakers[0].pid())? - before) / span.as_secs_f64() * 100.0)
}

/// Nanoseconds for a customer's frame among 100,000 pseudowires: an ordinary one,
/// and one without a control word that starts like an ACH, and so needs a lookup.
/// The third figure is for an empty program, and is part of the other two.
pub fn classifier_ns() -> Result<[u128; 3]> {
    let keys = "control_word = false\nlocal_address = '192.0.2.1'";
    let config = Config::parse(&pseudowires(Side::A, 0..100_000, keys), "bench".as_ref())?;
    let mut program = Program::load(OBJECT, config.capacity(), Default::default())?;
    for (number, session) in (0..).zip(&config.sessions) {
        program.set_match(
            session.encapsulation.to_match(ingress(1, &[]), number).context("no label")?,
            true,
        )?;
    }
    let empty = vccv_lab::baselines::load("vccv_empty")?;
    let cases = [(&program, Kind::Customer), (&program, Kind::Junk), (&empty, Kind::Customer)];
    let mut times: [Vec<f64>; 3] = Default::default();
    for _ in 0..15 {
        for (times, &(program, kind)) in times.iter_mut().zip(&cases) {
            let frames =
                traffic::frames(kind, Mac::default(), label(Side::A, 7)..label(Side::A, 8))?;
            let (action, _, mean) = program.test_run(&frames[0], 1_000_000)?;
            ensure!(action == 2, "a customer frame did not pass");
            times.push(mean.as_nanos() as f64);
        }
    }
    Ok(times.map(|mut times| quantile(&mut times, 0.5) as u128))
}
