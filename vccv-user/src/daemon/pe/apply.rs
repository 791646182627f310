//! Applies a plan, a slice in each round, so that events are handled between the slices. Start,
//! reload, `add` and `remove` all end here, so any series of them equals a fresh start.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::vec::IntoIter;

use tracing::warn;

use super::{Pe, Phase};
use crate::config::{self, Context};
use crate::daemon::interfaces::devices::DRIVER_TIMEOUT;
use crate::daemon::interfaces::{Usages, Use};
use crate::daemon::monitors::MonitorId;
use crate::daemon::monitors::engines::Order;
use crate::daemon::paths::{self, PathId};
use crate::daemon::plan::{Configured, Plan};
use crate::daemon::restart::store::Key;
use crate::proto::time::{Instant, MICROSECOND, MILLISECOND, Nanos, SECOND};

/// How many sessions one round adds, changes or removes.
pub(super) const SLICE: usize = 128;

/// The stages come in this order. The engines have had all of one's orders before the next begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// New interfaces and routes get ready, while everything runs as before.
    Reserve,
    /// Removals come first, so that their numbers, labels and slots are free.
    Remove,
    Change,
    Add,
    LeaveGroups,
    /// The first pseudowire to join a new circuit is selected.
    JoinPrimaries,
    JoinBackups,
    CloseCircuits,
    /// The interfaces that nothing uses any longer are let go.
    Release,
}

/// A plan in progress.
pub(super) struct Applying {
    stage: Stage,
    kernel_deadline: Instant,
    context: Option<Arc<Context>>,
    removed: IntoIter<MonitorId>,
    changed: IntoIter<Configured>,
    added: IntoIter<Arc<config::Session>>,
    usages: Usages,
    /// The plan holds the routed paths that it needs, so that none is dropped between two users.
    held_paths: Vec<PathId>,
    /// The sessions whose services must be settled, and how far the present stage has got with them.
    pub regrouped: Vec<MonitorId>,
    position: usize,
    /// When the first session started, how many have, and how many may in all.
    starts: (Instant, usize, usize),
    /// The IP peers' local addresses that the plan concerns, and the new ones that the host lacks.
    pub addresses: BTreeSet<IpAddr>,
    pub missing_addresses: Vec<IpAddr>,
}

impl Applying {
    /// First packets wait until all the new sessions are in place, and are then spread out, so
    /// that a mass start is no burst for the peers. The handshakes thin out towards the end, when
    /// the sessions that are Up already take most of the engine's time.
    fn next_first_tx(&mut self) -> Instant {
        let (start, position, count) = self.starts;
        self.starts.1 += 1;
        let (share, count) = ((position as f64 + fastrand::f64()) / count as f64, count as u64);
        let spread = (count * MILLISECOND).min(SECOND).max(count * 45 * MICROSECOND);
        let delay = spread as f64 * (0.6 * share + 0.4 * share.powi(3));
        start + 5 * MILLISECOND + count * 16 * MICROSECOND + delay as Nanos
    }

    fn next_regrouped(&mut self) -> Option<MonitorId> {
        self.position += 1;
        self.regrouped.get(self.position - 1).copied()
    }
}

impl Pe {
    pub fn is_applying(&self) -> bool {
        self.applying.is_some()
    }

    /// Starts on a plan that has been checked. The one before must be finished.
    pub fn apply(&mut self, plan: Plan) {
        let Plan { context, locations, removed, changed, added, usages, routed, .. } = plan;
        if context.is_some() {
            self.settings.locations.clear();
            // The plan's new interfaces are set up as its own settings say.
            self.outbox.settings = context.clone();
        }
        self.settings.locations.extend(locations);
        self.interfaces.count(&usages, 1, &self.tables);
        self.kernel.core |= usages.by_name.values().any(|usage| usage.has(Use::Core));
        self.monitors.reserve(added.len().saturating_sub(removed.len()));
        // A predecessor has found out which far PEs answer on their links.
        let now = Some(self.now()).filter(|_| !self.inheritance.has_predecessor);
        let acquire = |(routed, can_wait): (paths::Routed, bool)| {
            self.paths.acquire(paths::Key::Routed(Box::new(routed)), now.filter(|_| can_wait))
        };
        let held_paths = routed.into_iter().map(acquire).collect();
        self.applying = Some(Applying {
            stage: Stage::Reserve,
            kernel_deadline: self.now() + DRIVER_TIMEOUT,
            held_paths,
            starts: (Instant(0), 0, changed.len() + added.len()),
            context,
            removed: removed.into_iter(),
            changed: changed.into_iter(),
            added: added.into_iter(),
            usages,
            regrouped: Vec::new(),
            position: 0,
            addresses: BTreeSet::new(),
            missing_addresses: Vec::new(),
        });
    }

    /// Returns true if the next slice can follow at once.
    pub(super) fn apply_slice(&mut self) -> bool {
        let orders = self.outbox.orders.len();
        while let Some(stage) = self.applying.as_ref().map(|applying| applying.stage) {
            let next = match stage {
                Stage::Reserve if self.paths.has_unresolved() || self.waits_for_kernel(true) => {
                    return false;
                }
                Stage::Reserve => self.begin_changes(),
                Stage::Release if self.waits_for_kernel(self.are_links_changed()) => {
                    return false;
                }
                Stage::Release => {
                    self.applying = None;
                    // LDP may now leave the neighbours that have no pseudowires.
                    return true;
                }
                Stage::CloseCircuits => match self.forwarder.close_vacant(SLICE) {
                    Ok(false) => self.end_changes(),
                    Ok(true) => return true,
                    Err(error) => {
                        self.events.log_failure("", &error);
                        return true;
                    }
                },
                _ if (0..SLICE).all(|_| self.apply_step(stage).is_some()) => return true,
                Stage::Remove => Stage::Change,
                Stage::Change => Stage::Add,
                Stage::Add => Stage::LeaveGroups,
                Stage::LeaveGroups => Stage::JoinPrimaries,
                Stage::JoinPrimaries => Stage::JoinBackups,
                Stage::JoinBackups => Stage::CloseCircuits,
            };
            self.applying.iter_mut().for_each(|it| (it.stage, it.position) = (next, 0));
            if self.outbox.orders.len() > orders {
                return true;
            }
        }
        false
    }

    /// Whether the plan should wait for interfaces to be set up, or for something else of the
    /// kernel's. A driver that is stuck must not keep every later plan, or a stop, waiting too.
    fn waits_for_kernel(&mut self, is_rest_done: bool) -> bool {
        let (now, is_done) = (self.now(), is_rest_done && self.interfaces.is_settled());
        let Some(applying) = self.applying.as_mut().filter(|_| !is_done) else { return false };
        let waits = now < applying.kernel_deadline || self.phase == Phase::Preparing;
        if !waits && applying.stage == Stage::Reserve {
            let words =
                "a network driver does not answer, so the change goes on without its interfaces";
            self.events.notice(words.into());
        }
        waits
    }

    /// Returns `None` when the stage has no more steps.
    fn apply_step(&mut self, stage: Stage) -> Option<()> {
        let applying = self.applying.as_mut()?;
        match stage {
            Stage::Remove => applying.removed.next().map(|id| self.remove_session(id)),
            Stage::Change => {
                let ((id, config), first_tx) = (applying.changed.next()?, applying.next_first_tx());
                Some(self.change_session(id, config, first_tx))
            }
            Stage::Add => {
                let (config, first_tx) = (applying.added.next()?, applying.next_first_tx());
                Some(self.add_session(config, first_tx))
            }
            Stage::LeaveGroups => applying.next_regrouped().map(|id| self.leave_old_group(id)),
            _ => applying
                .next_regrouped()
                .map(|id| self.join_new_group(id, stage == Stage::JoinBackups)),
        }
        .map(drop)
    }

    /// Takes up the plan's settings, now that their interfaces are ready.
    fn begin_changes(&mut self) -> Stage {
        let now = self.now();
        self.applying.iter_mut().for_each(|applying| applying.starts.0 = now);
        if let Some(context) = self.applying.as_mut().and_then(|applying| applying.context.take()) {
            let old = std::mem::replace(&mut self.settings.context, context.clone());
            if old.daemon.core_interfaces != context.daemon.core_interfaces {
                self.paths.handle_routes();
            }
            self.kernel.macs |= self.phase == Phase::Preparing;
            self.kernel.labels = true;
            self.outbox.orders.push(Order::OverloadLimit(context.daemon.overload_limit));
        }
        Stage::Remove
    }

    /// Lets go of what the plan has left unused.
    fn end_changes(&mut self) -> Stage {
        let Some(applying) = &mut self.applying else { return Stage::Release };
        std::mem::take(&mut applying.held_paths)
            .into_iter()
            .for_each(|it| self.paths.release(it, &mut self.tables));
        self.interfaces.count(&applying.usages, -1, &self.tables);
        self.kernel.core |=
            applying.usages.by_name.values().any(|usage| usage.count(Use::Core) != 0);
        for &address in applying.addresses.iter().filter(|&&it| !self.dependants.of_address.has(it))
        {
            self.tables.addresses.unwatch(address);
            self.store.put((Key::Address(address), None));
        }
        if let [first, rest @ ..] = &applying.missing_addresses[..] {
            let others = if rest.is_empty() {
                String::new()
            } else {
                format!(", nor are {} others", rest.len())
            };
            warn!(
                "local_address {first} of an ip_peer is not an address of this host{others}; BFD runs all the same"
            );
        }
        if !self.learned_core.is_empty()
            && (!self.settings.daemon().core_interfaces.is_empty()
                || !self.paths.is_any_free_to_roam())
        {
            self.learned_core.clone().iter().for_each(|name| self.set_learned_core(name, false));
        }
        self.classifier.publish_features();
        if self.phase == Phase::Running {
            self.tidy_actions();
        }
        Stage::Release
    }

    pub(super) fn tidy_actions(&mut self) {
        if let Err(error) = self.actions.handle_plan_end(&mut *self.classifier.maps) {
            self.events.log_failure("", &error);
        }
    }
}
