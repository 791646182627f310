//! The calls of sessions' hooks that wait to run.

use std::collections::{HashMap, VecDeque};

use crate::daemon::monitors::{Monitor, explain};

pub struct Call {
    /// The program, and its arguments.
    pub words: Vec<String>,
    pub environment: Vec<(&'static str, String)>,
}

/// A session has at most one call waiting. A later call replaces it, so the last to run always
/// gives the present state.
#[derive(Default)]
pub struct Hooks {
    /// The calls are kept by their sessions' names, so one outlives its session's removal.
    calls: HashMap<String, Call>,
    order: VecDeque<String>,
}

impl Hooks {
    pub(super) fn request(&mut self, monitor: &Monitor, interface: &str, is_usable: bool) {
        let actions = monitor.config().actions.as_ref();
        let Some(actions) = actions.filter(|actions| !actions.hook.is_empty()) else { return };
        let call = Call {
            words: actions.hook.clone(),
            environment: environment(monitor, interface, is_usable),
        };
        if self.calls.insert(monitor.name().to_owned(), call).is_none() {
            self.order.push_back(monitor.name().to_owned());
        }
    }

    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    pub(super) fn is_waiting(&self, name: &str) -> bool {
        self.calls.contains_key(name)
    }

    /// Returns the oldest call of a session that has none running, with the session's name.
    pub fn next(&mut self, is_running: impl Fn(&str) -> bool) -> Option<(String, Call)> {
        let index = self.order.iter().position(|name| !is_running(name))?;
        self.calls.remove_entry(&self.order.remove(index)?)
    }
}

fn environment(monitor: &Monitor, interface: &str, is_usable: bool) -> Vec<(&'static str, String)> {
    let condition = monitor.condition();
    let label = |label: Option<u32>| label.map(|label| label.to_string()).unwrap_or_default();
    let defects: Vec<String> = condition.defects.to_vec().iter().map(ToString::to_string).collect();
    let reason = monitor.history().last().map(|(_, change)| explain::change(change));
    vec![
        ("PATH", "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin".into()),
        ("VCCV_NAME", monitor.name().into()),
        ("VCCV_STATE", if is_usable { "up" } else { "down" }.into()),
        ("VCCV_BFD_STATE", condition.state.to_string()),
        ("VCCV_DIAG", condition.diag.code().to_string()),
        ("VCCV_DEFECTS", defects.join(",")),
        ("VCCV_REASON", reason.unwrap_or_default()),
        ("VCCV_INTERFACE", interface.into()),
        ("VCCV_CIRCUIT", monitor.config().attachment_circuit().unwrap_or_default().into()),
        ("VCCV_LOCAL_LABEL", label(monitor.local_label())),
        ("VCCV_REMOTE_LABEL", label(monitor.remote_label())),
    ]
}
