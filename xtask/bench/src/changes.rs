//! What one change costs beside few pseudowires and beside many.

use std::fmt::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use vccv_lab::configs::{label, pseudowires, table};
use vccv_lab::{Lab, Side, Vccvd, output, usage, wait};
use vccv_user::api::{Changes, Circuit, Event, Ldp, Request, Sessions, Status};
use vccv_user::ctl::Reply;

use super::builds::Build;
use super::peer::{LdpPeer, Ports, StatusPeer, with_priority};
use super::quantile;
use super::report::grouped;

/// Port 0 has the service whose status changes, and the rest have the others, a VLAN each.
const SHARED_PORTS: u32 = 10;
pub const MOST_OTHERS: u32 = SHARED_PORTS * 4000;
/// This pseudowire comes and goes, on a VLAN that none of the others has.
const ADDED: u32 = MOST_OTHERS + SHARED_PORTS;
/// The pseudowire with this number is withdrawn and mapped again.
const SIGNALLED: u32 = 1;
/// A reload changes the pseudowire with this number.
const STATIC: u32 = 2;

/// A change is repeated this often, unless that takes longer than [`TIME_FOR_EACH`].
const ROUNDS: usize = 101;
const FEWEST_ROUNDS: usize = 5;
const TIME_FOR_EACH: Duration = Duration::from_secs(4);
/// The pause between changes lets work that the daemon put off be done, and be counted. It is
/// longer than the 20 ms that the daemon's policer asks between one pseudowire's status messages.
const PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Change {
    AddAndRemove,
    LdpMapping,
    CircuitReport,
    PeerStatus,
    LinkEvent,
    Reload,
    /// Reading the file changes nothing, and is the floor for a reload.
    Check,
}

impl Change {
    /// The changes are in the order of their declaration, so a change is an index of its timing.
    const ALL: [Self; 7] = [
        Self::AddAndRemove,
        Self::LdpMapping,
        Self::CircuitReport,
        Self::PeerStatus,
        Self::LinkEvent,
        Self::Reload,
        Self::Check,
    ];

    fn name(self) -> &'static str {
        match self {
            Self::AddAndRemove => "Add and remove a pseudowire",
            Self::LdpMapping => "An LDP mapping",
            Self::CircuitReport => "`ac` down and up",
            Self::PeerStatus => "A peer's fault and its end",
            Self::LinkEvent => "A port loses and regains carrier",
            Self::Reload => "A reload with one change",
            Self::Check => "`vccvctl check` of that file",
        }
    }
}

#[derive(Clone, Copy, Debug, Serialize)]
struct Timing {
    change: Change,
    rounds: usize,
    median_ms: f64,
    longest_ms: f64,
    /// The mean of all the CPU time that the daemon used, from one round to the next.
    daemon_cpu_ms: f64,
}

#[derive(Debug, Serialize)]
pub struct ChangeCosts {
    build: Build,
    /// The two numbers of other pseudowires.
    beside: [u32; 2],
    /// The timings beside each of those numbers.
    timings: [Vec<Timing>; 2],
}

pub fn run(build: &Build, beside: [u32; 2]) -> Result<ChangeCosts> {
    let measure = |others: u32| {
        let mut pe = Pe::start(build, others)?;
        let mut time = |change: Change| {
            pe.time(change).with_context(|| format!("{}, beside {others}", change.name()))
        };
        let timings = Change::ALL.into_iter().map(&mut time).collect::<Result<Vec<Timing>>>()?;
        pe.ports.finish().map(|()| timings)
    };
    Ok(ChangeCosts {
        build: build.clone(),
        beside,
        timings: [measure(beside[0])?, measure(beside[1])?],
    })
}

pub fn markdown(costs: &[ChangeCosts]) -> Result<String> {
    let Some([few, many]) = costs.first().map(|c| c.beside.map(|n| grouped(n.into()))) else {
        return Ok(String::new());
    };
    let mut out = format!(
        "\n## One change\n\nTimes are medians. No pseudowire has BFD.\n\n\
         | Change | Build | Beside {few} | Beside {many} | Ratio | Daemon's CPU a round | Rounds |\n\
         |---|---|--:|--:|--:|--:|--:|\n"
    );
    for row in 0..Change::ALL.len() {
        for ChangeCosts { build, timings, .. } in costs {
            let [a, b] = [timings[0][row], timings[1][row]];
            writeln!(
                out,
                "| {} | {} | {:.2} ms | {:.2} ms | {:.1} | {:.2} and {:.2} ms | {} and {} |",
                a.change.name(),
                build.name(),
                a.median_ms,
                b.median_ms,
                b.median_ms / a.median_ms,
                a.daemon_cpu_ms,
                b.daemon_cpu_ms,
                a.rounds,
                b.rounds
            )?;
        }
    }
    out += "\n";
    for ChangeCosts { build, timings, .. } in costs {
        let [a, b] = timings.each_ref().map(|timings| {
            timings[Change::Reload as usize].median_ms / timings[Change::Check as usize].median_ms
        });
        writeln!(
            out,
            "- A reload over the reading of its file, {}: {a:.2} beside {few}, and {b:.2} beside {many}.",
            build.name()
        )?;
    }
    Ok(out)
}

/// The table of one of the other pseudowires. They all forward, and those with odd numbers are signalled by LDP.
fn other(index: u32) -> String {
    let keys = format!(
        "next_hop_mac = '{}'\nforward = true\nattachment_circuit = '{}'\ncircuit_vlan = {}\n",
        Side::B.mac(),
        Ports::name(1 + index % SHARED_PORTS),
        1 + index / SHARED_PORTS
    );
    if index.is_multiple_of(2) {
        return pseudowires(
            Side::A,
            index..index + 1,
            &(keys + "cv = 'none'\nstatic_status = false"),
        );
    }
    let ends = format!(
        "signalling = 'ldp'\npw_id = {index}\nlocal_label = {}\nremote_address = '{}'\nping = []\n",
        label(Side::A, index),
        Side::B.ipv4()
    );
    table("pseudowire", &format!("pw{index}"), Side::A, &ends, &keys)
}

/// The daemon that is measured, with all that surrounds it.
struct Pe<'a> {
    build: &'a Build,
    daemon: Vccvd,
    config: String,
    ports: Ports,
    status: StatusPeer,
    ldp: LdpPeer,
    _lab: Lab,
}

impl<'a> Pe<'a> {
    fn start(build: &'a Build, others: u32) -> Result<Self> {
        let lab = Lab::direct(1)?;
        let (ports, status) = (Ports::add(&lab, 1 + SHARED_PORTS)?, StatusPeer::connect(&lab)?);
        let config = format!("[ldp]\nlsr_id = '{}'\n", Side::A.ipv4())
            + &StatusPeer::pseudowire(0)
            + &(1..=others).map(other).collect::<String>();
        let daemon = build.start(&lab, Side::A, &config)?;
        let mut ldp = LdpPeer::connect(&lab)?;
        ldp.map((1..=others).step_by(2))?;
        wait::within(Duration::from_secs(60), "every pseudowire to be in service", || {
            let neighbors = daemon.request::<Ldp>(&Request::Ldp)?.neighbors;
            Ok(neighbors.iter().all(|n| n.signalled == n.pseudowires)
                && daemon.stats()?.sessions_unmonitored == others as usize + 1)
        })?;
        // The daemon may still be storing and logging what the start has changed.
        wait::pause(Duration::from_secs(2))?;
        Ok(Self { build, daemon, config, ports, status, ldp, _lab: lab })
    }

    fn time(&mut self, change: Change) -> Result<Timing> {
        let (start, cpu_before) = (Instant::now(), usage::process_seconds(self.daemon.pid())?);
        let mut times: Vec<f64> = Vec::new();
        while times.len() < FEWEST_ROUNDS
            || (times.len() < ROUNDS && start.elapsed() < TIME_FOR_EACH)
        {
            let time = match change {
                Change::AddAndRemove => self.add_and_remove(),
                Change::LdpMapping => self.map_label(),
                Change::CircuitReport => there_and_back(|fails| self.report_circuit(fails)),
                Change::PeerStatus => there_and_back(|fails| self.report_from_peer(fails)),
                Change::LinkEvent => with_priority(|| there_and_back(|fails| self.set_link(fails))),
                Change::Reload => self.reload(times.len()),
                Change::Check => self.check(),
            };
            times.push(time?.as_secs_f64() * 1e3);
            wait::pause(PAUSE)?;
        }
        let cpu = usage::process_seconds(self.daemon.pid())? - cpu_before;
        Ok(Timing {
            change,
            rounds: times.len(),
            median_ms: quantile(&mut times, 0.5),
            longest_ms: quantile(&mut times, 1.0),
            daemon_cpu_ms: cpu * 1e3 / times.len() as f64,
        })
    }

    fn add_and_remove(&self) -> Result<Duration> {
        let add = Request::Add { text: other(ADDED), path: "added.toml".into() };
        let start = Instant::now();
        let added: Changes = self.daemon.request(&add)?;
        let removed: Changes =
            self.daemon.request(&Request::Remove { name: format!("pw{ADDED}") })?;
        let time = start.elapsed();
        ensure!(
            added.added.len() == 1 && added.added == removed.removed,
            "{added}; then {removed}"
        );
        Ok(time)
    }

    /// Only the mapping is timed, and not the withdrawal that makes room for it.
    fn map_label(&mut self) -> Result<Duration> {
        let mut events = Reply::request(&self.daemon.socket, &Request::Watch { snapshot: false })?;
        let name = format!("pw{SIGNALLED}");
        let mut await_event = |signalled: bool| loop {
            match events.parse()? {
                Event::Signalling(e) if e.name == name && e.signalled == signalled => {
                    return anyhow::Ok(());
                }
                _ => wait::check_interrupt()?,
            }
        };
        self.ldp.withdraw(SIGNALLED)?;
        await_event(false)?;
        wait::pause(PAUSE)?;
        let start = Instant::now();
        self.ldp.map([SIGNALLED])?;
        await_event(true).map(|()| start.elapsed())
    }

    /// The time runs until the daemon has replied and the peer has the status.
    fn report_circuit(&self, fails: bool) -> Result<Duration> {
        let state = if fails { Circuit::Down } else { Circuit::Up };
        let start = Instant::now();
        self.daemon.request::<Sessions>(&Request::Ac { name: "pw0".into(), state })?;
        self.await_status(fails).map(|_| start.elapsed())
    }

    /// The time runs until the daemon has acknowledged the status and `show` has its effect.
    fn report_from_peer(&self, fails: bool) -> Result<Duration> {
        let status = if fails { Status::AC_RECEIVE } else { Status::CLEAR };
        let start = Instant::now();
        self.status.report(0, status)?;
        self.status.expect(0, |message| message.is_acknowledgement && message.status == status)?;
        while self.daemon.session("pw0")?.in_service == fails {
            ensure!(start.elapsed() < Duration::from_secs(20), "the peer's status had no effect");
        }
        Ok(start.elapsed())
    }

    /// The time runs from the kernel's notice until the peer has the status.
    fn set_link(&mut self, fails: bool) -> Result<Duration> {
        self.ports.forget_notices()?;
        self.ports.set_carrier(0, !fails)?;
        let noticed = loop {
            let notice =
                self.ports.notice(Duration::from_secs(20))?.context("the kernel gave no notice")?;
            if notice.port == 0 && notice.has_carrier != fails {
                break notice.time;
            }
        };
        Ok(self.await_status(fails)?.saturating_sub(noticed))
    }

    fn await_status(&self, is_fault: bool) -> Result<Duration> {
        self.status.expect(0, |m| !m.is_acknowledgement && (m.status != Status::CLEAR) == is_fault)
    }

    fn reload(&self, round: usize) -> Result<Duration> {
        let key = |label: u32| format!("remote_label = {label}\n");
        let (old, new) = (label(Side::B, STATIC), label(Side::B, ADDED + round as u32));
        self.daemon.rewrite(&self.config.replacen(&key(old), &key(new), 1))?;
        let start = Instant::now();
        let changes: Changes = self.daemon.request(&Request::Reload)?;
        let time = start.elapsed();
        ensure!(changes.changed.len() == 1, "the reload gave {changes}");
        Ok(time)
    }

    fn check(&self) -> Result<Duration> {
        let start = Instant::now();
        output(Command::new(self.build.program("vccvctl")).arg("check").arg(&self.daemon.config))?;
        Ok(start.elapsed())
    }
}

/// Adds the time of a failure to that of its repair.
fn there_and_back(mut change: impl FnMut(bool) -> Result<Duration>) -> Result<Duration> {
    let failure = change(true)?;
    wait::pause(PAUSE)?;
    Ok(failure + change(false)?)
}
