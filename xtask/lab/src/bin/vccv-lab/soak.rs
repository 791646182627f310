//! Maltreats one daemon, and counts the downs that it, its peer and BIRD see, and the frames
//! that a customer loses.

use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use vccv_lab::configs::{ip_peer, label, pseudowires};
use vccv_lab::contender::{self, Contender, WITNESSES};
use vccv_lab::customer::Customer;
use vccv_lab::failover::Failover;
use vccv_lab::peers::{self, Make, Neighbour, Peer};
use vccv_lab::traffic::{self, Kind, Stream};
use vccv_lab::usage::{self, CPUS};
use vccv_lab::{Lab, Side, Vccvd, wait};
use vccv_user::wire::bfd::State;
use vccv_user::wire::ethernet::Mac;

const SESSIONS: u32 = 2000;
const FLOOD_RATE: u32 = 100_000;
const BIRD_ADDRESSES: [&str; 2] = ["198.19.255.1", "198.19.255.2"];
/// A stream of customers' frames is bounded, so no phase may be longer.
const LONGEST_PHASE: Duration = Duration::from_secs(500);
/// Memory that grows by less than this is flat.
const SLACK_MIB: f64 = 2.0;

#[derive(clap::Args)]
pub struct Options {
    /// How long one process is watched for leaks
    #[arg(long, default_value_t = 15, value_parser = clap::value_parser!(u64).range(1..=1440))]
    minutes: u64,
}

struct Soak {
    a: Vccvd,
    b: Vccvd,
    bird: Peer,
    customers: Rc<[Customer; 2]>,
    lab: Lab,
    /// Sessions that were cut on purpose. Each is one down at each end.
    injected: u64,
    has_failed: bool,
}

fn config(side: Side) -> String {
    let bird = ip_peer(
        "bird",
        BIRD_ADDRESSES[0],
        BIRD_ADDRESSES[1],
        "interface = 'eth1'\ninterval = '100ms'",
    );
    let forwards = format!(
        "interval = '10ms'\nnext_hop_mac = '{}'\nforward = true\nattachment_circuit = 'eth2'\n",
        side.other().mac()
    );
    let (primary, backup) = (SESSIONS + 1, SESSIONS + 2);
    format!("cpus = [{}]\n", CPUS[side as usize])
        + &contender::our_config(Contender::Pseudowires, side, SESSIONS, 10_000)
        + &pseudowires(side, primary..primary + 1, &forwards)
        + &pseudowires(side, backup..backup + 1, &format!("{forwards}backup_for = 'pw{primary}'"))
        + if side == Side::A { &bird } else { "" }
}

impl Soak {
    fn start() -> Result<Self> {
        let lab = contender::lab(Default::default())?;
        for side in Side::BOTH {
            lab.side(side)
                .ip(&format!("addr add {}/24 dev eth1", BIRD_ADDRESSES[side as usize]))?;
        }
        let [remote, local] = BIRD_ADDRESSES.map(String::from);
        let options = peers::Options { interval_us: 100_000, ..Default::default() };
        let bird = Peer::start(
            Make::Bird,
            &lab,
            Side::B,
            &[Neighbour { interface: "eth1", local, remote }],
            &options,
        )?;
        let [near, far] = Side::BOTH.map(|side| Customer::attach(lab.side(side), "eth2"));
        let customers = Rc::new([near?, far?]);
        let [a, b] = Vccvd::pair(&lab, config)?;
        wait::pause(Duration::from_secs(2))?;
        Ok(Self { a, b, bird, customers, lab, injected: 0, has_failed: false })
    }

    fn false_downs(&self) -> Result<[i64; 3]> {
        let [a, b] = [self.a.stats()?, self.b.stats()?]
            .map(|stats| stats.down_count as i64 - self.injected as i64);
        Ok([a, b, self.bird.downs()? as i64])
    }

    fn print_warnings(&self) {
        for (side, daemon) in [("ours", &self.a), ("peer", &self.b)] {
            let log = daemon.process.log();
            let warnings: Vec<&str> = log.lines().filter(|line| line.contains("WARN")).collect();
            warnings.iter().rev().take(24).rev().for_each(|line| eprintln!("    {side}: {line}"));
        }
    }

    fn phase(&mut self, work: impl FnOnce(&mut Self) -> Result<String>) -> Result<()> {
        let before = self.false_downs()?;
        let (customers, mut name) = (self.customers.clone(), String::new());
        let delivery = customers[0].stream(&customers[1], || {
            name = work(self).inspect_err(|_| self.print_warnings())?;
            wait::pause(Duration::from_secs(1))
        })?;
        let after = self.false_downs()?;
        let [a, b, bird] = [0, 1, 2].map(|index| after[index] - before[index]);
        let (arrived, lost, twice) = (delivery.arrived(), delivery.lost(), delivery.duplicates());
        println!("{name:46} {a:6} {b:6} {bird:6} {arrived:9} {lost:6} {twice:6}");
        if after != before || lost + twice > 0 {
            self.has_failed = true;
            self.print_warnings();
        }
        self.a.wait_all_up()
    }

    fn repeat(
        &mut self,
        count: u32,
        name: &str,
        step: impl Fn(&mut Self, u32) -> Result<()>,
    ) -> Result<()> {
        self.phase(|soak| {
            (0..count).try_for_each(|round| {
                step(soak, round).and(wait::pause(Duration::from_millis(300)))
            })?;
            Ok(format!("{count} {name}"))
        })
    }

    /// Every other round slows 200 sessions down and adds one.
    fn reload(&mut self, round: u32) -> Result<()> {
        let extra = pseudowires(Side::A, SESSIONS..SESSIONS + 1, "");
        let changed = config(Side::A).replacen("10000us", "12000us", 200) + &extra;
        self.a.rewrite(&if round.is_multiple_of(2) { changed } else { config(Side::A) })?;
        self.a.ctl("reload").map(drop)
    }

    fn inject_failure(&mut self) -> Result<()> {
        let mut watches = [self.a.watch()?, self.b.watch()?];
        self.lab.cut_labels(Side::B, label(Side::A, 0), label(Side::A, WITNESSES - 1))?;
        self.injected += u64::from(WITNESSES);
        let is_witness = |name: &str| (0..WITNESSES).any(|index| name == format!("pw{index}"));
        for (watch, diag) in watches.iter_mut().zip([1, 3]) {
            for _ in 0..WITNESSES {
                let change = watch
                    .next(|change| change.old_state == State::Up && is_witness(&change.name))
                    .context("an injected failure was not detected")?;
                // If our one prompt Down packet is late, the peer finds the silence by itself.
                if change.local_diag != diag {
                    eprintln!(
                        "    {}: diagnostic {}, not {diag}: {}",
                        change.name, change.local_diag, change.reason
                    );
                }
            }
        }
        self.lab.mend()?;
        self.a.wait_all_up().and(self.b.wait_all_up())
    }

    /// Lets time pass, with a real failure every five seconds or so.
    fn endure(&mut self, span: Duration) -> Result<()> {
        let start = Instant::now();
        while start.elapsed() < span {
            self.inject_failure()?;
            wait::pause(Duration::from_secs(4))?;
        }
        Ok(())
    }

    fn hog(&mut self, span: Duration) -> Result<String> {
        let stop = AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                usage::pin_to(CPUS[0]).map(|()| {
                    while !stop.load(Relaxed) {
                        std::hint::spin_loop()
                    }
                })
            });
            let result = self.endure(span);
            stop.store(true, Relaxed);
            result.map(|()| format!("a CPU hog on the engine's core for {} s", span.as_secs()))
        })
    }

    fn flood(&mut self, span: Duration) -> Result<String> {
        let labels = label(Side::A, WITNESSES)..label(Side::A, SESSIONS);
        let frames = traffic::frames(Kind::Junk, Mac([2, 0, 0, 0, 0, 1]), labels)?;
        // From the peer's core: a veth that two cores send on at once overflows, which is real loss.
        let peer = self.lab.side(Side::B);
        let stream = peer.enter(|| {
            usage::pin_to(CPUS[1])
                .and_then(|()| Stream::start(peer, "eth0", frames, FLOOD_RATE, 2 * span))
        })?;
        let start = Instant::now();
        self.endure(span)?;
        Ok(format!(
            "junk at {:.0} packets/s for {} s",
            stream.sent() as f64 / start.elapsed().as_secs_f64(),
            span.as_secs()
        ))
    }

    fn footprint(&self) -> Result<(f64, usize)> {
        // The last client's socket needs a moment to close.
        wait::pause(Duration::from_secs(2))?;
        Ok((
            usage::memory_mib(self.a.pid(), "VmRSS:")?,
            std::fs::read_dir(format!("/proc/{}/fd", self.a.pid()))?.count(),
        ))
    }
}

pub fn run(options: &Options) -> Result<()> {
    let mut soak = Soak::start()?;
    println!("{SESSIONS} pseudowires at 10 ms x 3, and BIRD at 100 ms x 3.\n");
    println!("{:46} {:^20} {:^23}", "", "False downs", "A customer's frames");
    println!("{:46}   ours   peer   BIRD   arrived   lost  twice", "");
    soak.repeat(20, "restarts", |soak, _| soak.a.restart())?;
    soak.repeat(20, "kills", |soak, _| {
        soak.a.end(Signal::SIGKILL)?;
        soak.a = Vccvd::start(&soak.lab, Side::A, &config(Side::A))?;
        Ok(())
    })?;
    // So that what is allocated on first use is not taken for a leak.
    soak.repeat(2, "reloads, to warm up", Soak::reload)?;
    let (start, span, before) =
        (Instant::now(), Duration::from_secs(60 * options.minutes), soak.footprint()?);
    soak.repeat(100, "reloads", Soak::reload)?;
    soak.phase(|soak| soak.hog((span / 10).min(LONGEST_PHASE)))?;
    soak.phase(|soak| soak.flood((span / 10).min(LONGEST_PHASE)))?;
    while let Some(left) = span.checked_sub(start.elapsed()) {
        let part = left.min(LONGEST_PHASE);
        soak.phase(|soak| soak.endure(part).map(|()| format!("{} s more", part.as_secs())))?;
    }
    let after = soak.footprint()?;
    println!("\nInjected failures: {}, all detected at both ends.", soak.injected);
    println!(
        "Over {} s: {:.1} to {:.1} MiB resident, {} to {} descriptors.",
        start.elapsed().as_secs(),
        before.0,
        after.0,
        before.1,
        after.1
    );
    let has_failed = soak.has_failed;
    drop(soak);

    let failover = Failover::hook_example("10ms")?;
    let mut outages = (0..5).map(|_| failover.cut_primary()).collect::<Result<Vec<Duration>>>()?;
    outages.sort();
    println!("Outages in five switches of examples/hook: {outages:.0?}.");
    ensure!(!has_failed, "there were false downs, or a customer's frames were lost or repeated");
    ensure!(after.0 < before.0 + SLACK_MIB && after.1 <= before.1, "memory or descriptors grew");
    Ok(())
}
