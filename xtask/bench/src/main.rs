//! The benchmark. `docs/performance.md` describes its method.

mod bare;
mod batch;
mod builds;
mod changes;
mod chart;
mod checks;
mod comparison;
mod cost;
mod detection;
mod faults;
mod forwarding;
mod observer;
mod overload;
mod peer;
mod recovery;
mod report;
mod routes;
mod running;
mod search;
mod trial;
mod witness;

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use bare::Loop;
use builds::Build;
use clap::Parser;
use indicatif::ProgressBar;
use report::{Capacity, Results, grouped};
use running::Load;
use trial::{Figures, Trial};
use vccv_lab::contender::{Contender, WITNESSES};
use vccv_lab::veth::Veth;
use vccv_user::config::MAX_SESSIONS;
use vccv_user::proto::time::Micros;

const PROBE: Duration = Duration::from_secs(2);
/// With `--quick`, each search may start trials for this long.
const QUICK_SEARCH: Duration = Duration::from_secs(23);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// The bare loops
    Floor,
    /// Detection, mass failure, signalling, idle cost and classifier cost
    Checks,
    /// Reroutes, with and without a full and busy routing table
    Routes,
    /// The time to come back from a restart and from a crash, with 256 queues
    Recovery,
    /// The cost of one change, beside few pseudowires and beside many
    Changes,
    /// The time for a circuit's fault to reach the peer during a large reload and a restart
    Faults,
    /// CPU a heartbeat, CPU a frame and memory a session, in turns with --baseline
    Compare,
    /// Customers' frames a second, beside other forwarders
    Forwarding,
    /// Outages when 1,000 protected pseudowires fail
    Protection,
    /// False downs beside all the customers' traffic that a core forwards
    Saturation,
    /// CPU a packet, in turns with the bare loops
    Cost,
    /// vccv at set loads
    Fixed,
    /// The search for each contender's most sessions
    Capacity,
    /// From 1.1 to 3 times the most sessions at 10 ms
    Overload,
}

/// Measure vccv beside BIRD, FRR and a bare AF_XDP loop
#[derive(Parser)]
#[command(bin_name = "cargo xtask bench")]
struct Options {
    /// Under two minutes: the floor, and a coarse search at 10 ms with short runs
    #[arg(long)]
    quick: bool,
    /// The length of a full run [default: 60, or 2 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: Option<u64>,
    /// Run only these parts
    #[arg(long, value_delimiter = ',')]
    only: Vec<Part>,
    /// Run only these contenders
    #[arg(long, value_delimiter = ',')]
    contender: Vec<Contender>,
    /// Run only at these intervals, in microseconds
    #[arg(long, value_delimiter = ',', value_name = "US", value_parser = clap::value_parser!(u32).range(1000..))]
    interval: Vec<u32>,
    /// In place of the set loads, these numbers of sessions, for each --contender and --interval
    #[arg(long, value_delimiter = ',', requires_all = ["contender", "interval"], value_parser = clap::value_parser!(u32).range(i64::from(WITNESSES)..=MAX_SESSIONS as i64))]
    sessions: Vec<u32>,
    /// How often each set load, and each part of `faults` and `compare`, runs [default: 5, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=100))]
    runs: Option<u32>,
    /// A folder with another build's vccvd and vccvctl, which `changes`, `faults` and `compare` measure too
    #[arg(long, value_name = "DIR")]
    baseline: Option<PathBuf>,
    /// The two numbers of pseudowires beside which `changes` makes a change
    #[arg(long, value_delimiter = ',', value_name = "FEW,MANY", default_value = "400,40000", value_parser = clap::value_parser!(u32).range(2..=i64::from(changes::MOST_OTHERS)))]
    beside: Vec<u32>,
    /// The sessions that `faults` loads and hands over, and whose memory `compare` measures
    #[arg(long, value_name = "SESSIONS", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(i64::from(comparison::FEW_SESSIONS) + 1..=MAX_SESSIONS as i64 - i64::from(faults::PORTS)))]
    bulk: u32,
    /// In `faults`, those sessions run BFD at this interval, in microseconds [default: no BFD]
    #[arg(long, value_name = "US", value_parser = clap::value_parser!(u32).range(1000..))]
    bulk_interval: Option<u32>,
    /// How the link delivers frames. BIRD and FRR do not run on a moderated one
    #[arg(long, default_value = "plain")]
    veth: Veth,
    /// Where to write results.md, results.json and capacity.svg
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
}

impl Options {
    /// Those of the usual loads that are asked for, or the ones that `--sessions` makes.
    fn loads(&self, usual: &[Load]) -> Vec<Load> {
        let is_chosen = |load: &&Load| {
            self.sessions.is_empty()
                && (self.interval.is_empty() || self.interval.contains(&load.interval_us))
        };
        let mut loads: Vec<Load> = usual.iter().filter(is_chosen).copied().collect();
        for &contender in &self.contender {
            for &interval_us in &self.interval {
                loads.extend(self.sessions.iter().map(|&n| Load::new(contender, n, interval_us)));
            }
        }
        loads.into_iter().map(|load| Load { veth: self.veth, ..load }).collect()
    }
}

const HEADLINE: Load = Load::new(Contender::Pseudowires, 10_000, 10_000);
/// The load under which failures are timed.
const FAILING: Load = Load::new(Contender::Pseudowires, 4000, 10_000);

const COSTED: [Load; 3] = [
    HEADLINE,
    Load::new(Contender::Pseudowires, 50_000, 50_000),
    Load::new(Contender::Pseudowires, 250_000, 300_000),
];

const FIXED: &[Load] = &[
    Load { show: true, ..COSTED[0] },
    Load { show: true, ..COSTED[1] },
    Load { show: true, ..COSTED[2] },
    Load { show: true, ..Load::new(Contender::Sha1, 3000, 10_000) },
    Load { show: true, ..Load::new(Contender::Pseudowires, 2000, 3300) },
    Load { show: true, ..Load::new(Contender::MplsTp, 2000, 3300) },
];

/// With the packet rate at which each one's first search starts.
const RIVALS: [(Contender, f64); 4] = [
    (Contender::Pseudowires, 6e5),
    (Contender::PlainBfd, 6e5),
    (Contender::Bird, 5e4),
    (Contender::Frr, 1.2e4),
];

/// BIRD and FRR are slow to start with too many sessions, so a first guess is at most this
/// many times what they held at the interval before.
const RIVALS_GROWTH: u32 = 3;

fn main() -> ExitCode {
    let options = Options::parse();
    match vccv_lab::wait::catch_interrupts().and_then(|()| run(&options)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> Result<()> {
    let seconds = options.seconds.unwrap_or(if options.quick { 2 } else { 60 });
    let span = Duration::from_secs(seconds);
    let (veth, start) = (options.veth, Instant::now());
    let mut results = Results { host: host()?, seconds, veth, ..Results::default() };
    let runs = |part: Part| {
        let is_usual = !options.quick || matches!(part, Part::Floor | Part::Capacity);
        options.only.contains(&part) || (options.only.is_empty() && is_usual)
    };
    let enters = |contender: Contender| {
        // Moderation acts on NAPI, which a veth uses only where XDP is attached.
        (veth != Veth::Moderated || contender.is_ours())
            && (options.contender.is_empty() || options.contender.contains(&contender))
    };
    let repeats = options.runs.unwrap_or(if options.quick { 1 } else { 5 });
    let baseline = options.baseline.as_deref().map(Build::baseline).transpose()?;
    ensure!(
        baseline.is_some() || !options.only.contains(&Part::Compare),
        "`compare` needs another build; name the folder of its programs with --baseline"
    );
    let &[few, many] = &options.beside[..] else {
        bail!("--beside takes two numbers, like 400,40000")
    };
    if runs(Part::Floor) {
        for kind in [Loop::Burst, Loop::Copy, Loop::CopyAndRedirect] {
            results.floors.push(step("bare loop", || {
                bare::run(kind, veth, span.min(Duration::from_secs(5)))
            })?);
        }
    }
    if runs(Part::Checks) {
        let [usual, looked_up, empty] = step("classifier", checks::classifier_ns)?;
        (results.classifier_ns, results.empty_program_ns) = (Some([usual, looked_up]), Some(empty));
        let load = Load { veth, ..FAILING };
        let cuts = (seconds as usize).clamp(3, 40);
        results.detection = Some(step("detection", || detection::few_at_a_time(load, cuts))?);
        let mass_failure =
            |spare_core: bool| step("mass failure", || detection::all_at_once(load, spare_core));
        results.mass_failure = Some(mass_failure(false)?);
        results.mass_failure_spare_core = Some(mass_failure(true)?);
        results.signalling_seconds = Some(step("signalling", checks::signalling_seconds)?);
        results.idle_percent =
            Some(step("idle", || checks::idle_percent(span.min(Duration::from_secs(10))))?);
    }
    for is_crash in [false, true].into_iter().filter(|_| runs(Part::Recovery)) {
        results.recoveries.push(step("recovery", || recovery::run(is_crash))?);
    }
    if runs(Part::Routes) {
        results.routes = Some(step("reroutes", routes::run)?);
    }
    let builds = || baseline.iter().chain([&Build::Own]);
    for build in builds().filter(|_| runs(Part::Changes)) {
        let what = format!("one change, {}", build.name());
        results.changes.push(step(&what, || changes::run(build, [few, many]))?);
        results.save(&options.out)?;
    }
    for build in builds().filter(|_| runs(Part::Faults)) {
        let bulk = faults::Bulk { sessions: options.bulk, interval_us: options.bulk_interval };
        let what = format!("circuits' faults, {}", build.name());
        results.faults.push(step(&what, || faults::run(build, bulk, repeats))?);
        results.save(&options.out)?;
    }
    if let Some(baseline) = baseline.as_ref().filter(|_| runs(Part::Compare)) {
        let load = options.loads(&[]).into_iter().find(|load| load.contender.is_ours());
        let load = load.unwrap_or(Load { veth, ..FAILING });
        results.comparisons = comparison::run(baseline, load, options.bulk, repeats as usize)?;
    }
    if runs(Part::Forwarding) {
        let turns = (seconds as usize).clamp(1, 9);
        results.forwarding.rates = step("forwarders", || forwarding::rates(turns))?;
    }
    if runs(Part::Protection) {
        let turns = seconds.clamp(2, 6) as u32;
        results.forwarding.cuts = step("every primary fails", || forwarding::cuts(turns))?;
    }
    if runs(Part::Saturation) {
        results.forwarding.saturation = Some(step("saturation", || forwarding::saturation(span))?);
    }
    for load in options.loads(&COSTED).into_iter().filter(|_| runs(Part::Cost)) {
        let turns = (seconds as usize).clamp(3, 11);
        results.costs.push(step(&format!("cost of {}", title(load)), || cost::run(load, turns))?);
    }
    let fixed = options.loads(if options.quick { &FIXED[..1] } else { FIXED });
    for load in fixed.into_iter().filter(|load| runs(Part::Fixed) && enters(load.contender)) {
        for _ in 0..repeats {
            results.fixed.push(attempt(load, span, true)?);
            results.save(&options.out)?;
        }
    }
    let intervals: &[u32] = if !options.interval.is_empty() {
        &options.interval
    } else if options.quick {
        &[10_000]
    } else {
        &[3300, 10_000, 50_000, 300_000]
    };
    let mut rivals: Vec<(Contender, f64)> =
        RIVALS.into_iter().filter(|r| runs(Part::Capacity) && enters(r.0)).collect();
    for &interval_us in intervals {
        for (contender, rate) in &mut rivals {
            let latest = results.capacity.iter().rfind(|capacity| capacity.contender == *contender);
            let before = latest
                .and_then(|capacity| capacity.best.as_ref())
                .map_or(u32::MAX, |best| best.load.sessions);
            let most =
                if contender.is_ours() { u32::MAX } else { before.saturating_mul(RIVALS_GROWTH) };
            let guess = ((*rate * f64::from(interval_us) / 1e6) as u32).min(most);
            // Time that one search saves goes to the next.
            let end = start + QUICK_SEARCH * (results.capacity.len() as u32 + 1);
            let load = Load { veth, ..Load::new(*contender, guess, interval_us) };
            let end = (options.quick && span <= PROBE).then_some(end);
            let capacity = search(load, results.best_fixed(load).cloned(), span, end)?;
            if let Some(best) = &capacity.best {
                *rate = f64::from(best.load.sessions) * 1e6 / f64::from(interval_us);
            }
            results.capacity.push(capacity);
            results.save(&options.out)?;
        }
    }
    let searched =
        results.capacity.iter().filter_map(|capacity| Some(capacity.best.as_ref()?.load));
    let most = searched.filter(|load| load.is_like(HEADLINE)).map(|load| load.sessions).max();
    let capacity = Load {
        sessions: options.sessions.first().copied().or(most).unwrap_or(HEADLINE.sessions),
        veth,
        ..HEADLINE
    };
    for run in overload::RUNS.into_iter().filter(|_| runs(Part::Overload)) {
        let what = format!("{} times {}", run.0, title(capacity));
        results.overloads.push(step(&what, || overload::run(capacity, run, span))?);
        results.save(&options.out)?;
    }
    results.save(&options.out)?;
    println!("\n{}\nWritten to {}.", results.markdown()?, options.out.display());
    Ok(())
}

/// Starts from `guess`. `known` has held already. No trial starts after `end`.
fn search(
    guess: Load,
    known: Option<Trial>,
    span: Duration,
    end: Option<Instant>,
) -> Result<Capacity> {
    let Load { contender, interval_us, .. } = guess;
    let mut capacity =
        Capacity { contender, interval_us, best: known, tried: Vec::new(), cut_short: false };
    if contender == Contender::Frr && interval_us < 10_000 {
        return Ok(capacity);
    }
    search::most_sessions(
        guess.sessions.into(),
        WITNESSES..=MAX_SESSIONS as u32,
        |sessions, full| {
            // When probes are as long as full runs, the best of them needs no repeat.
            let probes_count = span <= PROBE;
            let is_known =
                capacity.best.as_ref().is_some_and(|best| sessions <= best.load.sessions);
            if is_known || (full && probes_count) {
                return Ok(true);
            }
            if end.is_some_and(|end| Instant::now() > end) {
                capacity.cut_short = true;
                return Ok(false);
            }
            let (span, counts) = (if full { span } else { span.min(PROBE) }, full || probes_count);
            let trial = attempt(Load { sessions, ..guess }, span, full)?;
            let held = trial.figures.failure.is_none();
            capacity.tried.push((sessions, span.as_secs(), trial.figures.failure.clone()));
            if held && counts {
                capacity.best = Some(trial);
            }
            Ok(held)
        },
    )?;
    Ok(capacity)
}

fn title(load: Load) -> String {
    let (sessions, interval) = (grouped(load.sessions.into()), Micros(load.interval_us.into()));
    format!("{}: {sessions} at {interval}", load.contender.name())
}

/// The value that `share` of the others do not exceed; NaN if there are none.
fn quantile(values: &mut [f64], share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    let rank = (values.len() as f64 * share).ceil() as usize;
    values.get(rank.saturating_sub(1)).copied().unwrap_or(f64::NAN)
}

fn attempt(load: Load, span: Duration, detect: bool) -> Result<Trial> {
    let what = format!("{} for {} s", title(load), span.as_secs());
    let trial = step(&what, || trial::run(load, span, detect))?;
    let Figures { failure, cpu_ns_per_packet: cost, host_stalls, .. } = &trial.figures;
    eprintln!(
        "    {}; {cost:.0} ns a packet; host stalls: {host_stalls}",
        failure.as_deref().unwrap_or("held")
    );
    Ok(trial)
}

/// Shows a spinner on a terminal while `work` runs.
fn step<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    eprintln!("{what}");
    let spinner = ProgressBar::new_spinner()
        .with_style(indicatif::ProgressStyle::with_template("    {spinner} {elapsed}")?);
    spinner.enable_steady_tick(Duration::from_millis(500));
    let result = work();
    spinner.finish_and_clear();
    result
}

fn host() -> Result<String> {
    let cpus = fs::read_to_string("/proc/cpuinfo")?;
    let model =
        cpus.lines().find_map(|line| line.strip_prefix("model name")).unwrap_or("unknown CPU");
    let kind = if cpus.contains(" hypervisor") { "virtual CPUs" } else { "CPUs" };
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let (model, release) = (
        model.trim_start_matches([':', ' ', '\t']),
        release.trim().split('-').next().unwrap_or(""),
    );
    Ok(format!("{model}, {} {kind}, Linux {release}", std::thread::available_parallelism()?))
}
