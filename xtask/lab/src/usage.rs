//! Resource figures, read from the kernel.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use serde::Serialize;
use vccv_user::dataplane::thread::{RunQueueWait, set_realtime};

use crate::Namespace;

/// The two cores, one a side.
pub const CPUS: [usize; 2] = [0, 1];

pub fn pin_to(cpu: usize) -> Result<()> {
    move_thread(0, cpu)
}

/// A process's id names its main thread, and zero the calling one.
pub fn move_thread(thread: u32, cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    sched_setaffinity(Pid::from_raw(thread as i32), &set)
        .with_context(|| format!("cannot run on CPU {cpu}"))
}

/// Seconds that the two cores have spent idle, or taken by the hypervisor. All
/// other time is work, interrupts and softirqs included.
pub fn idle_seconds() -> Result<f64> {
    seconds_in(&CPUS, &[3, 4, STEAL])
}

/// The same for one core.
pub fn idle_seconds_of(cpu: usize) -> Result<f64> {
    seconds_in(&[cpu], &[3, 4, STEAL])
}

/// Per cent of the two cores that the hypervisor takes while `work` runs.
pub fn with_steal<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let (start, before) = (std::time::Instant::now(), seconds_in(&CPUS, &[STEAL])?);
    let result = work()?;
    let capacity = start.elapsed().as_secs_f64() * CPUS.len() as f64;
    Ok((result, (seconds_in(&CPUS, &[STEAL])? - before) / capacity * 100.0))
}

/// A column of `/proc/stat`.
const STEAL: usize = 7;

fn seconds_in(cpus: &[usize], columns: &[usize]) -> Result<f64> {
    let stat = fs::read_to_string("/proc/stat")?;
    let mut ticks: u64 = 0;
    for cpu in cpus {
        let line = stat
            .lines()
            .find(|line| line.starts_with(&format!("cpu{cpu} ")))
            .context("two CPUs are needed")?;
        let fields: Vec<u64> =
            line.split_whitespace().skip(1).filter_map(|field| field.parse().ok()).collect();
        ticks += columns.iter().filter_map(|&index| fields.get(index)).sum::<u64>();
    }
    Ok(ticks as f64 / 100.0)
}

pub fn process_seconds(pid: u32) -> Result<f64> {
    let clock: ClockId = clock_getcpuclockid(Pid::from_raw(pid as i32))?;
    Ok(Duration::from(clock_gettime(clock)?).as_secs_f64())
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// `name` is a line of the process's status, such as `VmRSS:`.
pub fn memory_mib(pid: u32, name: &str) -> Result<f64> {
    let kib = field(&fs::read_to_string(format!("/proc/{pid}/status"))?, name);
    Ok(kib.context("no memory figure")? as f64 / 1024.0)
}

/// What the kernel charges for all of a process's BPF maps.
pub fn map_bytes(pid: u32) -> Result<u64> {
    let infos = fs::read_dir(format!("/proc/{pid}/fdinfo"))?
        .flatten()
        .filter_map(|e| fs::read_to_string(e.path()).ok());
    let maps: std::collections::HashMap<u64, u64> = infos
        .filter_map(|info| Some((field(&info, "map_id:")?, field(&info, "memlock:")?)))
        .collect();
    Ok(maps.values().sum())
}

/// Frames sent on every interface but loopback and the pairs that trigger bursts.
pub fn packets_sent(namespace: &Namespace) -> Result<u64> {
    namespace.enter(|| sent_by(|name| name != "lo" && !name.starts_with("vccv")))
}

/// Frames sent on some interfaces of this thread's namespace.
pub fn sent_by(is_chosen: impl Fn(&str) -> bool) -> Result<u64> {
    let table = fs::read_to_string("/proc/thread-self/net/dev")?;
    let rows = table
        .lines()
        .filter_map(|line| line.split_once(':'))
        .filter(|(name, _)| is_chosen(name.trim()));
    Ok(rows.filter_map(|(_, row)| row.split_whitespace().nth(9)?.parse::<u64>().ok()).sum())
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Stalls {
    pub over_1_ms: u32,
    pub longest_ms: f64,
}

impl std::fmt::Display for Stalls {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({:.1} ms)", self.over_1_ms, self.longest_ms)
    }
}

/// A top-priority sleeper on each core. When its timer fires late, the host stalled. The time
/// from then until it runs is the kernel's or a speaker's doing, and does not count.
pub struct StallProbe {
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<Result<Stalls>>>,
}

impl StallProbe {
    pub fn start() -> Self {
        const PERIOD: Duration = Duration::from_millis(2);
        let stop = Arc::new(AtomicBool::new(false));
        let probe = |cpu: usize| {
            let stop = stop.clone();
            thread::spawn(move || {
                pin_to(cpu)?;
                set_realtime(99)?;
                let (mut stalls, mut queued) = (Stalls::default(), RunQueueWait::of_this_thread());
                while !stop.load(Relaxed) {
                    let start = Instant::now();
                    thread::sleep(PERIOD);
                    let (slept, queued) = (start.elapsed(), Duration::from_nanos(queued.take()));
                    let late_ms = slept.saturating_sub(PERIOD + queued).as_secs_f64() * 1e3;
                    stalls.over_1_ms += u32::from(late_ms > 1.0);
                    stalls.longest_ms = stalls.longest_ms.max(late_ms);
                }
                Ok(stalls)
            })
        };
        Self { threads: CPUS.map(probe).into(), stop }
    }

    pub fn finish(mut self) -> Result<Stalls> {
        self.stop.store(true, Relaxed);
        self.threads.drain(..).try_fold(Stalls::default(), |sum, thread| {
            let one = thread.join().map_err(|_| anyhow!("the stall probe panicked"))??;
            Ok(Stalls {
                over_1_ms: sum.over_1_ms + one.over_1_ms,
                longest_ms: sum.longest_ms.max(one.longest_ms),
            })
        })
    }
}

impl Drop for StallProbe {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
