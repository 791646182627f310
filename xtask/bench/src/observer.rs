//! Watches a daemon as an operator's tools would, while it is under load.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use vccv_lab::{Namespace, Vccvd, wait};

/// On the loopback of a lab's namespace.
pub const METRICS: &str = "127.0.0.1:9885";

/// While `work` runs, a `show --json` and a scrape start every second, or as soon as the last
/// have ended. Also returns how many of each there were.
pub fn during<T>(
    daemon: &Vccvd,
    namespace: &Namespace,
    work: impl FnOnce() -> Result<T>,
) -> Result<(T, u32)> {
    let is_done = AtomicBool::new(false);
    let observe = || {
        let mut rounds = 0;
        while !is_done.load(Relaxed) {
            let start = Instant::now();
            let shown = daemon.ctl_command("show --json").stdout(Stdio::null()).status()?;
            ensure!(shown.success(), "show failed");
            namespace.enter(scrape)?;
            rounds += 1;
            wait::pause(Duration::from_secs(1).saturating_sub(start.elapsed()))?;
        }
        Ok(rounds)
    };
    thread::scope(|scope| {
        let observer = scope.spawn(observe);
        let result = work();
        is_done.store(true, Relaxed);
        Ok((result?, observer.join().map_err(|_| anyhow!("the observer panicked"))??))
    })
}

fn scrape() -> Result<()> {
    let (mut stream, mut reply) = (TcpStream::connect(METRICS)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut reply)?;
    ensure!(reply.contains("vccv_engine_busy_seconds_total"), "the scrape failed: {reply}");
    Ok(())
}
