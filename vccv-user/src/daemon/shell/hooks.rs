//! Runs sessions' hooks: never through a shell, a few at a time, and each for a limited time.

use std::cell::Cell;
use std::collections::HashSet;
use std::env;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::process::Command;
use tokio::sync::Notify;
use tracing::warn;

use super::Daemon;
use crate::daemon::logging::Throttle;
use crate::daemon::services::actions::Call;

/// A session has at most one call running.
#[derive(Default)]
pub struct Hooks {
    has_calls: Notify,
    failures: Cell<u64>,
}

impl Hooks {
    pub fn failures(&self) -> u64 {
        self.failures.get()
    }

    pub(super) fn wake(&self) {
        self.has_calls.notify_one();
    }

    pub(super) async fn run(&self, daemon: &Daemon) -> Result<()> {
        let folder = &writable_folder(&daemon.pe().settings.daemon().socket);
        let hint = match env::var_os("NOTIFY_SOCKET") {
            Some(_) => "; `vccvctl doctor FILE` checks hooks in the service's sandbox",
            None => "",
        };
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::<String>::new());
        let (mut lines, mut second) =
            (Throttle::new("hook failures", 10), tokio::time::interval(Duration::from_secs(1)));
        second.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let context = daemon.pe().settings.context.clone();
            let (most, limit) = (context.daemon.max_hooks, context.daemon.hook_timeout);
            while busy.len() < most
                && let Some((name, call)) =
                    { daemon.pe.borrow_mut().next_hook(|name| busy.contains(name)) }
            {
                daemon.rounds.request();
                busy.insert(name.clone());
                running.push(async move { (name, execute(call, limit, folder).await) });
            }
            tokio::select! {
                () = self.has_calls.notified() => {}
                _ = second.tick(), if lines.is_holding() => lines.tick(),
                Some((name, result)) = running.next() => {
                    busy.remove(&name);
                    self.failures.update(|failures| failures + u64::from(result.is_err()));
                    if let Err(error) = result && lines.admit() {
                        warn!(session = name, "hook: {error:#}{hint}");
                    }
                }
            }
        }
    }
}

/// Where hooks may write: the service's state folder, or else the control socket's.
fn writable_folder(socket: &Path) -> PathBuf {
    let of_service = env::var_os("STATE_DIRECTORY").and_then(|list| env::split_paths(&list).next());
    of_service.unwrap_or_else(|| socket.parent().unwrap_or(socket).to_owned())
}

async fn execute(call: Call, limit: Duration, folder: &Path) -> Result<()> {
    let [program, arguments @ ..] = &call.words[..] else { return Ok(()) };
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env_clear()
        .envs(call.environment)
        .env("VCCV_HOOK_DIR", folder)
        .stdin(Stdio::null())
        .process_group(0);
    let mut child = command.spawn().with_context(|| format!("cannot run {program}"))?;
    let Ok(status) = tokio::time::timeout(limit, child.wait()).await else {
        // The whole group is killed, so that nothing that it started lives on.
        child.id().map(|id| killpg(Pid::from_raw(id as i32), Signal::SIGKILL));
        child.wait().await?;
        bail!("{program} was killed after {}", humantime::format_duration(limit));
    };
    let status = status?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}
