//! The load generator: a `vccvd` as the far end, with traffic and failures on top.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use humantime::parse_duration;
use nix::sys::signal::Signal;
use vccv_lab::configs::{NO_STAND_IN, label, own_core, pseudowires};
use vccv_lab::traffic::{self, Kind, Stream};
use vccv_lab::{Lab, Namespace, Side, Vccvd, wait};
use vccv_user::wire::ethernet::Mac;

#[derive(clap::Args)]
pub struct Options {
    /// Pseudowire N is sent on label 1000+N, and received on 510000+N
    #[arg(long, short = 'n', default_value_t = 1000, value_parser = clap::value_parser!(u32).range(1..=500_000))]
    pseudowires: u32,
    #[arg(long, default_value = "10ms")]
    interval: String,
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// Customer frames a second, over all the pseudowires
    #[arg(long, value_name = "RATE", default_value_t = 0)]
    customer: u32,
    /// Junk OAM packets a second, over all the pseudowires
    #[arg(long, value_name = "RATE", default_value_t = 0)]
    junk: u32,
    /// Fall silent on every pseudowire this often
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    fail_every: Option<Duration>,
    /// How long each failure lasts
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    fail_for: Duration,
    /// Face a real PE on this interface, in place of a lab
    #[arg(long, requires = "peer_mac")]
    interface: Option<String>,
    /// The MAC address of that PE
    #[arg(long, value_name = "MAC", requires = "interface")]
    peer_mac: Option<String>,
    /// Write the matching configuration for a PE that runs vccvd
    #[arg(long, value_name = "FILE")]
    write_config: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<()> {
    let (count, timers) = (options.pseudowires, format!("interval = {:?}", options.interval));
    let lab = if options.interface.is_some() { Lab::empty()? } else { Lab::direct(1)? };
    let host = Namespace::current()?;
    let (namespace, interface) =
        options.interface.as_deref().map_or((lab.side(Side::B), "eth0"), |name| (&host, name));
    let mac = options.peer_mac.as_deref().unwrap_or(Side::A.mac());
    let mac: Mac =
        mac.parse().map_err(|_| anyhow!("--peer-mac: write it like 02:00:00:00:00:01"))?;
    let link = namespace.run(&format!("ip -brief link show dev {interface}"))?;
    let own_mac = link.split_whitespace().nth(2).context("the interface has no MAC address")?;

    let near_config =
        pseudowires(Side::A, 0..count, &format!("{timers}\nnext_hop_mac = {own_mac:?}"));
    if let Some(path) = &options.write_config {
        fs::write(path, &near_config)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let near = options
        .interface
        .is_none()
        .then(|| Vccvd::start(&lab, Side::A, &(own_core(Side::A) + &near_config)))
        .transpose()?;
    let keys = format!("{timers}\ninterface = {interface:?}\nnext_hop_mac = \"{mac}\"");
    let far_config = own_core(Side::B) + NO_STAND_IN + &pseudowires(Side::B, 0..count, &keys);
    let mut far = Vccvd::spawn(&lab, namespace, "generator", &far_config, &[])?.ready()?;

    let stream = |kind: Kind, rate: u32| {
        let frames = traffic::frames(kind, mac, label(Side::A, 0)..label(Side::A, count))?;
        Stream::start(namespace, interface, frames, rate, options.duration)
    };
    let streams = [stream(Kind::Customer, options.customer)?, stream(Kind::Junk, options.junk)?];
    let outcome = drive(options, &far, near.as_ref(), &streams);
    drop(streams);
    if let (Ok(()), Some(near)) = (&outcome, &near) {
        println!("\nThe PE under load:\n{}", near.ctl("stats")?);
    }
    far.process.signal(Signal::SIGCONT)?;
    outcome.and(far.stop().map(drop))
}

fn drive(
    options: &Options,
    far: &Vccvd,
    near: Option<&Vccvd>,
    streams: &[Stream; 2],
) -> Result<()> {
    let start = Instant::now();
    let mut next_failure = options.fail_every;
    println!(
        "{:>6} {:>8} {:>8} {:>12} {:>12} {:>12}",
        "TIME", "UP", "DOWNS", "BFD SENT", "CUSTOMER", "JUNK"
    );
    while let Some(left) = options.duration.checked_sub(start.elapsed()) {
        let until_failure =
            next_failure.map_or(Duration::MAX, |at| at.saturating_sub(start.elapsed()));
        wait::pause(left.min(until_failure).min(Duration::from_secs(1)))?;
        if let Some(at) = next_failure.filter(|&at| at <= start.elapsed() && at < options.duration)
        {
            far.process.signal(Signal::SIGSTOP)?;
            wait::pause(options.fail_for)?;
            let seen = near.map(Vccvd::stats).transpose()?;
            let seen = seen.map_or(String::new(), |s| {
                format!("; the PE has {} down", s.sessions - s.sessions_up)
            });
            println!("silent for {}{seen}", humantime::format_duration(options.fail_for));
            far.process.signal(Signal::SIGCONT)?;
            next_failure = options.fail_every.map(|every| at + every);
        }
        let (stats, time) = (far.stats()?, start.elapsed().as_secs_f64());
        let [customer, junk] = [streams[0].sent(), streams[1].sent()];
        println!(
            "{time:>5.0}s {:>8} {:>8} {:>12} {customer:>12} {junk:>12}",
            stats.sessions_up, stats.down_count, stats.tx_packets
        );
    }
    Ok(())
}
