//! Runs sessions' hooks: never through a shell, a few at a time, and each for a limited time.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet, VecDeque};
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

use crate::daemon::logging::Throttle;
use crate::daemon::sessions::{Session, explain};
use crate::daemon::settings::Settings;

pub(super) struct Call {
    words: Vec<String>,
    pub environment: Vec<(&'static str, String)>,
}

/// The calls that wait, by their sessions' names.
#[derive(Default)]
struct Queue {
    calls: HashMap<String, Call>,
    order: VecDeque<String>,
}

/// A session has at most one call running and one waiting. A later call replaces
/// the one that waits, so the last to run always tells the present state.
#[derive(Default)]
pub struct Hooks {
    queue: RefCell<Queue>,
    has_calls: Notify,
    failures: Cell<u64>,
}

impl Hooks {
    pub(super) fn request(&self, session: &Session) {
        let Some(actions) = session.actions().filter(|actions| !actions.hook.is_empty()) else {
            return;
        };
        let call = Call { words: actions.hook.clone(), environment: environment(session) };
        let mut queue = self.queue.borrow_mut();
        if queue.calls.insert(session.name().to_owned(), call).is_none() {
            queue.order.push_back(session.name().to_owned());
        }
        self.has_calls.notify_one();
    }

    pub fn is_waiting(&self, name: &str) -> bool {
        self.queue.borrow().calls.contains_key(name)
    }

    pub fn failures(&self) -> u64 {
        self.failures.get()
    }

    pub(super) fn next(&self, busy: &HashSet<String>) -> Option<(String, Call)> {
        let Queue { calls, order } = &mut *self.queue.borrow_mut();
        let index = order.iter().position(|name| !busy.contains(name))?;
        calls.remove_entry(&order.remove(index)?)
    }

    pub async fn run(&self, settings: &Settings) -> Result<()> {
        let folder = &writable_folder(&settings.current().daemon.socket);
        let hint = match env::var_os("NOTIFY_SOCKET") {
            Some(_) => "; `vccvctl doctor FILE` checks hooks in the service's sandbox",
            None => "",
        };
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
        let (mut lines, mut second) =
            (Throttle::new("hook failures", 10), tokio::time::interval(Duration::from_secs(1)));
        second.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let context = settings.current();
            let (most, limit) = (context.daemon.max_hooks, context.daemon.hook_timeout);
            while busy.len() < most
                && let Some((name, call)) = self.next(&busy)
            {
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

fn environment(session: &Session) -> Vec<(&'static str, String)> {
    let (condition, is_usable) = (session.condition(), session.persisted().usable == Some(true));
    let label = |label: Option<u32>| label.map(|label| label.to_string()).unwrap_or_default();
    let defects: Vec<String> = condition.defects.to_vec().iter().map(ToString::to_string).collect();
    let reason = session.history().next_back().map(|(_, change)| explain::change(change));
    vec![
        ("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".into()),
        ("VCCV_NAME", session.name().into()),
        ("VCCV_STATE", if is_usable { "up" } else { "down" }.into()),
        ("VCCV_BFD_STATE", condition.state.to_string()),
        ("VCCV_DIAG", condition.diag.code().to_string()),
        ("VCCV_DEFECTS", defects.join(",")),
        ("VCCV_REASON", reason.unwrap_or_default()),
        ("VCCV_INTERFACE", session.interface()),
        ("VCCV_CIRCUIT", session.attachment_circuit().unwrap_or_default().into()),
        ("VCCV_LOCAL_LABEL", label(session.local_label())),
        ("VCCV_REMOTE_LABEL", label(session.remote_label())),
    ]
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
        // The whole group, so that nothing that it started lives on.
        child.id().map(|id| killpg(Pid::from_raw(id as i32), Signal::SIGKILL));
        child.wait().await?;
        bail!("{program} was killed after {}", humantime::format_duration(limit));
    };
    let status = status?;
    ensure!(status.success(), "{program} failed ({status})");
    Ok(())
}
