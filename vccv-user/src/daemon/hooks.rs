//! Runs sessions' hooks: never through a shell, a few at a time, and each for a limited time.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};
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

use super::logging::Throttle;
use super::record::Record;
use super::{Core, explain};

struct Call {
    words: Vec<String>,
    environment: Vec<(&'static str, String)>,
}

/// A session has at most one call running and one waiting. A later call replaces
/// the one that waits, so the last to run always tells the present state.
#[derive(Default)]
pub struct Hooks {
    waiting: RefCell<HashMap<String, Call>>,
    order: RefCell<VecDeque<String>>,
    has_calls: Notify,
    pub failures: std::cell::Cell<u64>,
}

impl Hooks {
    pub fn request(&self, record: &Record) {
        let Some(actions) =
            record.config.actions.as_ref().filter(|actions| !actions.hook.is_empty())
        else {
            return;
        };
        let (name, condition, labels) =
            (&record.config.name, record.condition, record.encapsulation().labels());
        let label = |label: Option<crate::wire::mpls::Label>| {
            label.map(|label| label.to_string()).unwrap_or_default()
        };
        let defects: Vec<String> =
            condition.defects.to_vec().iter().map(ToString::to_string).collect();
        let environment = vec![
            ("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".into()),
            ("VCCV_NAME", name.clone()),
            ("VCCV_STATE", if record.memo.usable == Some(true) { "up" } else { "down" }.into()),
            ("VCCV_BFD_STATE", condition.state.to_string()),
            ("VCCV_DIAG", condition.diag.code().to_string()),
            ("VCCV_DEFECTS", defects.join(",")),
            (
                "VCCV_REASON",
                record
                    .history
                    .back()
                    .map(|(_, change)| explain::change(change))
                    .unwrap_or_default(),
            ),
            ("VCCV_INTERFACE", record.config.interface.clone()),
            (
                "VCCV_CIRCUIT",
                record
                    .service()
                    .and_then(|service| service.attachment_circuit.clone())
                    .unwrap_or_default(),
            ),
            ("VCCV_LOCAL_LABEL", label(labels.and_then(|labels| labels.local))),
            ("VCCV_REMOTE_LABEL", label(labels.and_then(|labels| labels.remote))),
        ];
        if self
            .waiting
            .borrow_mut()
            .insert(name.clone(), Call { words: actions.hook.clone(), environment })
            .is_none()
        {
            self.order.borrow_mut().push_back(name.clone());
        }
        self.has_calls.notify_one();
    }

    pub fn is_waiting(&self, name: &str) -> bool {
        self.waiting.borrow().contains_key(name)
    }

    fn next(&self, busy: &HashSet<String>) -> Option<(String, Call)> {
        let mut order = self.order.borrow_mut();
        let index = order.iter().position(|name| !busy.contains(name))?;
        self.waiting.borrow_mut().remove_entry(&order.remove(index)?)
    }

    pub async fn run(&self, core: &Core) -> Result<()> {
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
        let (mut lines, mut second) =
            (Throttle::new("hook failures", 10), tokio::time::interval(Duration::from_secs(1)));
        second.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let (most, limit) = {
                let daemon = &core.context.borrow().daemon;
                (daemon.max_hooks, daemon.hook_timeout)
            };
            while busy.len() < most
                && let Some((name, call)) = self.next(&busy)
            {
                busy.insert(name.clone());
                running.push(async move { (name, execute(call, limit).await) });
            }
            tokio::select! {
                () = self.has_calls.notified() => {}
                _ = second.tick(), if lines.is_holding() => lines.tick(),
                Some((name, result)) = running.next() => {
                    busy.remove(&name);
                    self.failures.update(|failures| failures + u64::from(result.is_err()));
                    if let Err(error) = result && lines.admit() {
                        warn!(session = name, "hook: {error:#}");
                    }
                }
            }
        }
    }
}

async fn execute(call: Call, limit: Duration) -> Result<()> {
    let [program, arguments @ ..] = &call.words[..] else { return Ok(()) };
    let mut command = Command::new(program);
    command
        .args(arguments)
        .env_clear()
        .envs(call.environment)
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
