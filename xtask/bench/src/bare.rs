//! The floor: a loop with no protocol, sending one frame flat out from both sides.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use serde::Serialize;
use vccv_common::maps::Queues;
use vccv_lab::configs::pseudowires;
use vccv_lab::usage::{self, CPUS};
use vccv_lab::veth::Veth;
use vccv_lab::{Lab, Side};
use vccv_user::config::{Config, XdpMode};
use vccv_user::dataplane::thread::cpu_time;
use vccv_user::dataplane::{Attachment, Batch, OBJECT, Program, Trigger, Xsk, XskOptions};
use vccv_user::proto::encap::{Flow, ingress};
use vccv_user::wire::ethernet::Header;

/// Lets the other side attach first.
const HEAD_START: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, PartialEq)]
pub enum Loop {
    Burst,
    Copy,
    /// The same, and the received frames go to a socket too.
    CopyAndRedirect,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Floor {
    /// Whether it sends in bursts, or through AF_XDP in copy mode.
    pub bursts: bool,
    /// Whether XDP absorbs the received frames, or redirects them.
    pub absorbed: bool,
    pub packets_per_second: f64,
    pub cpu_ns_per_packet: f64,
}

pub fn run(kind: Loop, veth: Veth, span: Duration) -> Result<Floor> {
    let lab = Lab::direct(veth.queues())?;
    veth.apply(&lab)?;
    let end = Instant::now() + 2 * HEAD_START + span;
    let sent = thread::scope(|scope| {
        let lab = &lab;
        let threads = Side::BOTH
            .map(|side| scope.spawn(move || lab.side(side).enter(|| spin(lab, side, kind, end))));
        threads
            .into_iter()
            .map(|t| t.join().map_err(|_| anyhow!("the loop panicked"))?)
            .collect::<Result<Vec<(u64, f64)>>>()
    })?;
    let (packets, seconds) =
        sent.iter().fold((0.0, 0.0), |sum, &(n, s)| (sum.0 + n as f64, sum.1 + s));
    Ok(Floor {
        bursts: kind == Loop::Burst,
        absorbed: kind != Loop::CopyAndRedirect,
        packets_per_second: packets / seconds,
        cpu_ns_per_packet: seconds * 1e9 / packets,
    })
}

fn trigger(
    lab: &Lab,
    side: Side,
    ifindex: u32,
    program: &mut Program,
) -> Result<(Trigger, Attachment)> {
    let (namespace, programs) = (lab.side(side), program.load_bursts()?);
    namespace.ip("link add near up type veth peer name far\nlink set far up")?;
    programs.set_device(0, ifindex)?;
    Ok((
        programs.trigger(0, namespace.ifindex("near")?)?,
        programs.attach(namespace.ifindex("far")?)?,
    ))
}

/// Returns the frames sent and the CPU seconds used.
fn spin(lab: &Lab, side: Side, kind: Loop, end: Instant) -> Result<(u64, f64)> {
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
    if kind != Loop::CopyAndRedirect {
        program.shared().slot(0).expect(&PAYLOAD);
        program.shared().slot(0).set_mode(vccv_common::shared::MODE_ABSORB);
    }
    let _attached = Attachment::new(&program, ifindex, XdpMode::Driver)?;
    let frame = encapsulation
        .bfd_frame(&Header::default(), Flow::new(0, 0), &PAYLOAD)
        .context("no frame")?
        .bytes;
    let mut bursts =
        (kind == Loop::Burst).then(|| trigger(lab, side, ifindex, &mut program)).transpose()?;
    let mut batch = Batch::new(0, 0);
    thread::sleep(HEAD_START);
    let (mut sent, before) = (0, cpu_time());
    while Instant::now() < end {
        if let Some((trigger, _)) = &mut bursts {
            batch.clear();
            while batch.push(&frame) {}
            sent += trigger.send(&batch).taken as u64;
            continue;
        }
        while socket.fetch() > 0 {
            socket.deliver(|_| {});
        }
        sent += (0..64).filter(|_| socket.send(&frame)).count() as u64;
        socket.flush();
    }
    Ok((sent, (cpu_time() - before) as f64 / 1e9))
}
