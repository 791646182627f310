//! The benchmark. `docs/performance.md` describes its method.

mod bare;
mod checks;
pub mod contender;
mod report;
mod search;
mod trial;
mod witness;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use contender::{Contender, WITNESSES};
use indicatif::ProgressBar;
use report::{Capacity, Results, grouped};
use trial::{Load, Trial};
use vccv_user::config::MAX_SESSIONS;
use vccv_user::proto::time::Micros;

/// Makes a stopped daemon fall silent at once.
pub const NO_STAND_IN: &str = "restart_grace = \"0s\"\n";

const PROBE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Part {
    /// The bare AF_XDP loop
    Floor,
    /// Mass failure, signalling, idle cost and classifier cost
    Checks,
    /// vccv at set loads
    Fixed,
    /// The search for each contender's most sessions
    Capacity,
}

#[derive(clap::Args)]
pub struct Options {
    /// About three minutes: 10 ms only, and short runs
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
    /// Search only at these intervals, in microseconds
    #[arg(long, value_delimiter = ',', value_name = "US", value_parser = clap::value_parser!(u32).range(1000..))]
    interval: Vec<u32>,
    /// Where to write results.md, results.json and capacity.svg
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
}

const fn load(contender: Contender, sessions: u32, interval_us: u32, show: bool) -> Load {
    Load { contender, sessions, interval_us, show }
}

const FIXED: &[Load] = &[
    load(Contender::Pseudowires, 4000, 10_000, false),
    load(Contender::NoOffload, 4000, 10_000, false),
    load(Contender::Pseudowires, 1200, 3300, false),
    load(Contender::Pseudowires, 16_000, 50_000, true),
    load(Contender::Pseudowires, 10_000, 30_000, false),
    load(Contender::Pseudowires, 100_000, 300_000, false),
    load(Contender::Pseudowires, 4000, 10_000, true),
    load(Contender::Pseudowires, 100_000, 300_000, true),
    load(Contender::Sha1, 2000, 10_000, false),
    load(Contender::MplsTp, 1200, 3300, false),
];

/// With the packet rate at which each one's first search starts.
const RIVALS: [(Contender, f64); 4] = [
    (Contender::Pseudowires, 3.5e5),
    (Contender::PlainBfd, 3e5),
    (Contender::Bird, 5e4),
    (Contender::Frr, 2e4),
];

pub fn run(options: &Options) -> Result<()> {
    let seconds = options.seconds.unwrap_or(if options.quick { 2 } else { 60 });
    let span = Duration::from_secs(seconds);
    let mut results = Results { host: host()?, seconds, ..Results::default() };
    let runs = |part: Part| {
        options.only.contains(&part)
            || (options.only.is_empty() && !(options.quick && part == Part::Checks))
    };
    let enters = |contender: Contender| {
        options.contender.is_empty() || options.contender.contains(&contender)
    };
    if runs(Part::Floor) {
        for absorbed in [true, false] {
            results.floors.push(step("bare AF_XDP loop", || {
                bare::run(absorbed, span.min(Duration::from_secs(5)))
            })?);
        }
    }
    if runs(Part::Checks) {
        results.classifier_ns = Some(step("classifier", checks::classifier_ns)?);
        results.mass_failure = Some(step("mass failure", || checks::mass_failure(4000))?);
        results.signalling_seconds = Some(step("signalling", checks::signalling_seconds)?);
        results.idle_percent =
            Some(step("idle", || checks::idle_percent(span.min(Duration::from_secs(10))))?);
    }
    let fixed = if !runs(Part::Fixed) {
        &[]
    } else if options.quick {
        &FIXED[..1]
    } else {
        FIXED
    };
    for &load in fixed.iter().filter(|load| enters(load.contender)) {
        results.fixed.push(attempt(load, span, true)?);
        results.save(&options.out)?;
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
            let capacity =
                search(*contender, interval_us, *rate * f64::from(interval_us) / 1e6, span)?;
            if let Some(best) = &capacity.best {
                *rate = f64::from(best.load.sessions) * 1e6 / f64::from(interval_us);
            }
            results.capacity.push(capacity);
            results.save(&options.out)?;
        }
    }
    results.save(&options.out)?;
    println!("\n{}\nWritten to {}.", results.markdown()?, options.out.display());
    Ok(())
}

fn search(contender: Contender, interval_us: u32, guess: f64, span: Duration) -> Result<Capacity> {
    let mut capacity = Capacity { contender, interval_us, best: None, tried: Vec::new() };
    if contender == Contender::Frr && interval_us < 10_000 {
        return Ok(capacity);
    }
    search::most_sessions(guess, WITNESSES..=MAX_SESSIONS as u32, |sessions, full| {
        // When probes are as long as full runs, the best of them needs no repeat.
        let probes_count = span <= PROBE;
        if full && probes_count {
            return Ok(true);
        }
        let (span, counts) = (if full { span } else { span.min(PROBE) }, full || probes_count);
        let trial = attempt(load(contender, sessions, interval_us, false), span, full)?;
        let held = trial.figures.failure.is_none();
        capacity.tried.push((sessions, span.as_secs(), trial.figures.failure.clone()));
        if held && counts {
            capacity.best = Some(trial);
        }
        Ok(held)
    })?;
    Ok(capacity)
}

fn attempt(load: Load, span: Duration, detect: bool) -> Result<Trial> {
    let (sessions, interval) = (grouped(load.sessions.into()), Micros(load.interval_us.into()));
    let what =
        format!("{}: {sessions} at {interval} for {} s", load.contender.name(), span.as_secs());
    let trial = step(&what, || trial::run(load, span, detect))?;
    eprintln!("    {}", trial.figures.failure.as_deref().unwrap_or("held"));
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
