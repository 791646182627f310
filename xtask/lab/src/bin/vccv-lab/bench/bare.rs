//! The floor: an AF_XDP loop with no protocol, sending one frame flat out from both sides.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use vccv_common::maps::Queues;
use vccv_lab::configs::pseudowires;
use vccv_lab::{Lab, Side};
use vccv_user::config::{Config, XdpMode};
use vccv_user::dataplane::{Attachment, OBJECT, Program, Xsk, XskOptions};
use vccv_user::proto::encap::{Flow, ingress};
use vccv_user::wire::ethernet::Header;

use super::veth::Veth;
use crate::usage::{self, CPUS};

/// Lets the other side attach first.
const HEAD_START: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Floor {
    /// Whether XDP absorbs the received frames, or redirects them.
    pub absorbed: bool,
    pub packets_per_second: f64,
    pub cpu_ns_per_packet: f64,
}

pub fn run(absorbed: bool, veth: Veth, span: Duration) -> Result<Floor> {
    let lab = Lab::direct(1)?;
    veth.apply(&lab)?;
    let end = Instant::now() + 2 * HEAD_START + span;
    let sent = thread::scope(|scope| {
        let lab = &lab;
        let threads = Side::BOTH.map(|side| {
            scope.spawn(move || lab.side(side).enter(|| spin(lab, side, absorbed, end)))
        });
        threads
            .into_iter()
            .map(|t| t.join().map_err(|_| anyhow!("the loop panicked"))?)
            .collect::<Result<Vec<(u64, f64)>>>()
    })?;
    let (packets, seconds) =
        sent.iter().fold((0.0, 0.0), |sum, &(n, s)| (sum.0 + n as f64, sum.1 + s));
    Ok(Floor {
        absorbed,
        packets_per_second: packets / seconds,
        cpu_ns_per_packet: seconds * 1e9 / packets,
    })
}

/// Returns the frames sent and the CPU seconds used.
fn spin(lab: &Lab, side: Side, absorbed: bool, end: Instant) -> Result<(u64, f64)> {
    const PAYLOAD: [u8; 24] = [0x20; 24];
    usage::pin_to(CPUS[side as usize])?;
    let ifindex = lab.side(side).ifindex("eth0")?;
    let config = Config::parse(&pseudowires(side, 0..1, ""), "bare".as_ref())?;
    let encapsulation = &config.sessions[0].encapsulation;
    let mut program = Program::load(OBJECT, 1, Default::default())?;
    let mut socket = Xsk::bind(
        ifindex,
        0,
        XskOptions { rx_frames: 4096, tx_frames: 1024, zero_copy: false, busy_poll: false },
    )?;
    program
        .set_match(encapsulation.to_match(ingress(ifindex, &[]), 0).context("no label")?, true)?;
    program.set_socket(0, socket.fd())?;
    program.set_queues(ifindex, Some(Queues { first_socket: 0, count: 1 }))?;
    if absorbed {
        program.shared().slot(0).expect(&PAYLOAD);
        program.shared().slot(0).set_mode(vccv_common::shared::MODE_ABSORB);
    }
    let _attached = Attachment::new(&program, ifindex, XdpMode::Driver)?;
    let frame = encapsulation
        .bfd_frame(&Header::default(), Flow::new(0, 0), &PAYLOAD)
        .context("no frame")?
        .bytes;
    thread::sleep(HEAD_START);
    let cpu = || {
        nix::time::ClockId::CLOCK_THREAD_CPUTIME_ID
            .now()
            .map(|time| Duration::from(time).as_secs_f64())
    };
    let (mut sent, before) = (0, cpu()?);
    while Instant::now() < end {
        while socket.fetch() > 0 {
            socket.deliver(|_| {});
        }
        sent += (0..64).filter(|_| socket.send(&frame)).count() as u64;
        socket.flush();
    }
    Ok((sent, cpu()? - before))
}
