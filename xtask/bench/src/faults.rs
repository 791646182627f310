//! How soon a circuit's fault reaches the peer while many sessions are loaded or handed over.
//!
//! Ports fail in turn on a fixed schedule, and none waits for another. With one port, a daemon that
//! stood still for seconds would give one slow sample among hundreds, and a good median.

use std::fmt::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use vccv_lab::configs::pseudowires;
use vccv_lab::usage::{StallProbe, Stalls};
use vccv_lab::{Lab, Side, Vccvd, wait};
use vccv_user::api::{Changes, Request, Status};
use vccv_user::proto::time::Micros;

use super::builds::Build;
use super::peer::{Ports, StatusPeer, with_priority};
use super::quantile;
use super::report::grouped;

pub const PORTS: u32 = 64;
/// A port fails this often.
const PERIOD: Duration = Duration::from_millis(20);
/// A fault should reach the peer within this many milliseconds.
const TARGET_MS: f64 = 50.0;
/// A fault is lost if the peer has not heard of it this long after the work has ended.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The sessions that are loaded and handed over.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Bulk {
    pub sessions: u32,
    /// With an interval they run BFD with a second daemon, and without one they have no check.
    pub interval_us: Option<u32>,
}

impl Bulk {
    fn tables(self, side: Side) -> String {
        let check =
            self.interval_us.map_or("cv = 'none'".into(), |us| format!("interval = '{us}us'"));
        let keys = format!("next_hop_mac = '{}'\n{check}", side.other().mac());
        pseudowires(side, PORTS..PORTS + self.sessions, &keys)
    }

    fn await_working(self, daemon: &Vccvd) -> Result<()> {
        wait::within(Duration::from_secs(120), "the sessions to work", || {
            let stats = daemon.stats()?;
            Ok(stats.sessions_up + stats.sessions_unmonitored == (PORTS + self.sessions) as usize)
        })
    }
}

#[derive(Debug, Serialize)]
pub struct Faults {
    build: Build,
    bulk: Bulk,
    quiet: Delays,
    reload: Delays,
    restart: Delays,
}

/// The delays from the kernel's notice of a lost carrier until the status reaches the peer.
#[derive(Debug, Serialize)]
struct Delays {
    /// The median time that the work took.
    work_seconds: f64,
    faults: usize,
    median_ms: f64,
    worst_ms: f64,
    /// These faults reached the peer, but later than [`TARGET_MS`].
    late: usize,
    /// The peer never heard of these faults, or of their ends.
    lost: usize,
    /// No fault was made in these periods, because every port was waiting for the daemon.
    skipped: usize,
    host_stalls: Stalls,
}

/// What the runs of one kind of work have given so far.
#[derive(Default)]
struct Samples {
    work_seconds: Vec<f64>,
    delays_ms: Vec<f64>,
    lost: usize,
    skipped: usize,
    host_stalls: Stalls,
}

impl From<Samples> for Delays {
    fn from(mut samples: Samples) -> Self {
        Self {
            work_seconds: quantile(&mut samples.work_seconds, 0.5),
            faults: samples.delays_ms.len(),
            median_ms: quantile(&mut samples.delays_ms, 0.5),
            worst_ms: quantile(&mut samples.delays_ms, 1.0),
            late: samples.delays_ms.iter().filter(|&&delay| delay > TARGET_MS).count(),
            lost: samples.lost,
            skipped: samples.skipped,
            host_stalls: samples.host_stalls,
        }
    }
}

pub fn run(build: &Build, bulk: Bulk, runs: u32) -> Result<Faults> {
    let [mut quiet, mut reload, mut restart]: [Samples; 3] = Default::default();
    let room = bulk.sessions + PORTS;
    let base = format!("max_sessions = {room}\n")
        + &(0..PORTS).map(StatusPeer::pseudowire).collect::<String>();
    for _ in 0..runs {
        let lab = Lab::direct(1)?;
        let mut cutter = Cutter::new(Ports::add(&lab, PORTS)?, StatusPeer::connect(&lab)?);
        let far = bulk.interval_us.map(|_| build.start(&lab, Side::B, &bulk.tables(Side::B)));
        let (_far, mut daemon) = (far.transpose()?, build.start(&lab, Side::A, &base)?);
        Bulk { sessions: 0, ..bulk }.await_working(&daemon)?;
        cutter.during(&mut quiet, || wait::pause(Duration::from_secs(1)))?;
        daemon.rewrite(&(base.clone() + &bulk.tables(Side::A)))?;
        cutter.during(&mut reload, || {
            let changes: Changes = daemon.request(&Request::Reload)?;
            ensure!(changes.added.len() == bulk.sessions as usize, "the reload gave {changes}");
            Ok(())
        })?;
        bulk.await_working(&daemon)?;
        cutter.during(&mut restart, || daemon.restart())?;
        cutter.ports.finish()?;
    }
    let [quiet, reload, restart] = [quiet, reload, restart].map(Delays::from);
    Ok(Faults { build: build.clone(), bulk, quiet, reload, restart })
}

pub fn markdown(all: &[Faults]) -> Result<String> {
    let Some(Faults { bulk, .. }) = all.first() else { return Ok(String::new()) };
    let check =
        bulk.interval_us.map_or("no BFD".into(), |us| format!("BFD at {}", Micros(us.into())));
    let mut out = format!(
        "\n## A circuit's fault\n\nThe reload adds {} pseudowires with {check}, and the restart hands them over.\n\n\
         | During | Build | It took | Faults | Median | Worst | Over {TARGET_MS} ms | Lost | Skipped | Host stalls (longest) |\n\
         |---|---|--:|--:|--:|--:|--:|--:|--:|--:|\n",
        grouped(bulk.sessions.into())
    );
    for (row, work) in ["Nothing", "A reload", "A restart"].into_iter().enumerate() {
        for Faults { build, quiet, reload, restart, .. } in all {
            let Delays {
                work_seconds,
                faults,
                median_ms,
                worst_ms,
                late,
                lost,
                skipped,
                host_stalls,
            } = [quiet, reload, restart][row];
            writeln!(
                out,
                "| {work} | {} | {work_seconds:.1} s | {faults} | {median_ms:.1} ms | {worst_ms:.1} ms | {late} | {lost} | {skipped} | {host_stalls} |",
                build.name()
            )?;
        }
    }
    Ok(out)
}

#[derive(Clone, Copy, PartialEq)]
enum Port {
    Working,
    /// The port has been cut. The notice and the peer's message may be read in either order.
    Cut {
        noticed: Option<Duration>,
        heard: Option<Duration>,
    },
    /// The port has been mended, and the peer has yet to hear that.
    Mended,
}

/// Cuts ports, and mends each when the peer has heard of its fault.
struct Cutter {
    ports: Ports,
    peer: StatusPeer,
    states: Vec<Port>,
}

impl Cutter {
    fn new(ports: Ports, peer: StatusPeer) -> Self {
        Self { ports, peer, states: vec![Port::Working; PORTS as usize] }
    }

    fn during(&mut self, samples: &mut Samples, work: impl FnOnce() -> Result<()>) -> Result<()> {
        self.ports.forget_notices()?;
        self.peer.arrived()?;
        let (is_over, probe) = (AtomicBool::new(false), StallProbe::start());
        let seconds = thread::scope(|scope| {
            let cutting = scope.spawn(|| with_priority(|| self.keep_cutting(samples, &is_over)));
            let start = Instant::now();
            let seconds = work().map(|()| start.elapsed().as_secs_f64());
            is_over.store(true, Relaxed);
            cutting.join().map_err(|_| anyhow!("the thread that cuts ports panicked"))?.and(seconds)
        })?;
        samples.work_seconds.push(seconds);
        let stalls = probe.finish()?;
        samples.host_stalls.over_1_ms += stalls.over_1_ms;
        samples.host_stalls.longest_ms = samples.host_stalls.longest_ms.max(stalls.longest_ms);
        for port in 0..PORTS {
            if std::mem::replace(&mut self.states[port as usize], Port::Working) != Port::Working {
                samples.lost += 1;
                self.ports.set_carrier(port, true)?;
            }
        }
        Ok(())
    }

    fn keep_cutting(&mut self, samples: &mut Samples, is_over: &AtomicBool) -> Result<()> {
        let (mut due, mut turn) = (Instant::now(), (0..PORTS).cycle());
        while !is_over.load(Relaxed) {
            if due <= Instant::now() {
                due += PERIOD;
                let is_working = |&port: &u32| self.states[port as usize] == Port::Working;
                match turn.by_ref().take(PORTS as usize).find(is_working) {
                    Some(port) => {
                        self.states[port as usize] = Port::Cut { noticed: None, heard: None };
                        self.ports.set_carrier(port, false)?;
                    }
                    None => samples.skipped += 1,
                }
            }
            self.listen(samples)?;
        }
        let end = Instant::now() + TIMEOUT;
        while self.states.iter().any(|&state| state != Port::Working) && Instant::now() < end {
            self.listen(samples)?;
        }
        Ok(())
    }

    /// Waits a moment for a notice. The kernel stamps frames, so they need no prompt reading.
    fn listen(&mut self, samples: &mut Samples) -> Result<()> {
        wait::check_interrupt()?;
        if let Some(notice) = self.ports.notice(Duration::from_millis(2))?
            && !notice.has_carrier
            && let Port::Cut { noticed, .. } = &mut self.states[notice.port as usize]
        {
            noticed.get_or_insert(notice.time);
        }
        for arrival in self.peer.arrived()?.iter().filter(|a| !a.message.is_acknowledgement) {
            let status = arrival.message.status;
            match self.states.get_mut(arrival.port as usize) {
                Some(Port::Cut { heard, .. })
                    if status.has(Status::AC_RECEIVE | Status::AC_TRANSMIT) =>
                {
                    heard.get_or_insert(arrival.time);
                }
                Some(state @ Port::Mended) if status == Status::CLEAR => *state = Port::Working,
                _ => {}
            }
        }
        for (port, state) in (0..).zip(&mut self.states) {
            if let Port::Cut { noticed: Some(noticed), heard: Some(heard) } = *state {
                samples.delays_ms.push(heard.saturating_sub(noticed).as_secs_f64() * 1e3);
                *state = Port::Mended;
                self.ports.set_carrier(port, true)?;
            }
        }
        Ok(())
    }
}
