//! A whole PE, without input or output. It holds the owners, and carries status from each to the
//! next: interfaces, paths, monitors, pseudowires, services, clients.
//!
//! A `handle_*` method only notes what has happened. [`Pe::poll`] then does a bounded round of
//! work, writes the stored state, and leaves in the [`Outbox`] what must be done outside. Whoever
//! drives the PE has the engines carry out one round's orders, and hands it the events that those
//! caused, before it polls again. Nothing else orders anything, so there is no lock.

mod agenda;
mod apply;
mod commands;
mod dependants;
mod engine_reports;
mod follow;
mod kernel;
mod phase;
mod planning;
mod regroup;
mod reroute;
mod service_status;
mod sessions;
mod signalling;
mod stored;

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use agenda::Agenda;
use apply::Applying;
use dependants::Dependants;
pub use phase::{Phase, Relayed};
pub use planning::Reading;
use reroute::Announcements;
pub use stored::Inheritance;

use super::clients::Events;
use super::clock::Clock;
use super::interfaces::{Interfaces, devices};
use super::monitors::engines::{Order, Outbound};
use super::monitors::pings::{Pinger, RoutedReply};
use super::monitors::{Classifier, Monitor, Monitors};
use super::paths::Paths;
use super::plan::{Claims, Settings};
use super::pseudowires::ldp::{Speakers, Transport};
use super::pseudowires::{PseudowireId, Pseudowires};
use super::restart::store::{Journal, Store};
use super::services::Services;
use super::services::actions::Actions;
use super::services::forwarder::Forwarder;
use crate::config;
use crate::dataplane::{ClassifierMaps, ForwarderMaps, Shared};
use crate::netlink::{KernelChange, RouteSource, Tables};
use crate::proto::drops::OamDrop;
use crate::proto::time::{Instant, SECOND};

/// What a PE is made from: the kernel's things, or a simulation's.
pub struct Parts {
    pub clock: Box<dyn Clock>,
    pub settings: Settings,
    pub tables: Tables,
    pub routes: Rc<dyn RouteSource>,
    pub shared: Shared,
    pub classifier: Box<dyn ClassifierMaps>,
    pub forwarder: Box<dyn ForwarderMaps>,
    pub journal: Box<dyn Journal>,
}

/// What a PE wants done.
#[derive(Default)]
pub struct Outbox {
    pub orders: Vec<Order>,
    /// Each of these must be answered with [`Pe::handle_kernel_result`].
    pub kernel_changes: Vec<KernelChange>,
    pub device_requests: Vec<devices::Request>,
    /// The devices' thread must have these settings before those requests.
    pub settings: Option<Arc<config::Context>>,
    pub routed_replies: Vec<RoutedReply>,
    /// These become orders only once the statuses that they acknowledge are stored.
    acknowledgements: Vec<Outbound>,
}

pub struct Pe {
    pub clock: Box<dyn Clock>,
    pub settings: Settings,
    pub tables: Tables,
    pub interfaces: Interfaces,
    pub paths: Paths,
    pub monitors: Monitors,
    classifier: Classifier,
    pub pinger: Pinger,
    pub pseudowires: Pseudowires,
    pub ldp: Speakers,
    pub services: Services,
    pub forwarder: Forwarder,
    pub actions: Actions,
    pub events: Events,
    store: Store,

    phase: Phase,
    agenda: Agenda,
    dependants: Dependants,
    claims: Claims,
    applying: Option<Applying>,
    inheritance: Inheritance,
    outbox: Outbox,
    kernel: kernel::Following,
    announcements: Announcements,
    /// With no `core_interfaces`, these are the interfaces that routes have used.
    learned_core: BTreeSet<String>,
    /// The sessions that the last round removed, whose goodbyes still cause events.
    departed: HashMap<u32, Arc<config::Session>>,
    /// The status messages that came during a handover, for the successor.
    relayed: Vec<Relayed>,
    drops: HashMap<OamDrop, u64>,
    has_lost_events: bool,
    /// The store could not be written, and is tried again at the next tick.
    has_store_failed: bool,
    /// A newly signalled session sends its first packet no sooner than this.
    next_handshake: Instant,
    next_tick: Instant,
}

impl Pe {
    pub fn new(parts: Parts) -> anyhow::Result<Self> {
        let Parts { clock, settings, tables, routes, shared, classifier, forwarder, journal } =
            parts;
        Ok(Self {
            next_tick: clock.now() + SECOND,
            clock,
            ldp: Speakers::new(settings.context.ldp.clone()),
            settings,
            tables,
            interfaces: Interfaces::default(),
            paths: Paths::new(routes),
            monitors: Monitors::new(shared.capacity()),
            actions: Actions::new(classifier.forwarding_keys()?),
            classifier: Classifier::new(classifier, shared),
            pinger: Pinger::default(),
            pseudowires: Pseudowires::default(),
            services: Services::default(),
            forwarder: Forwarder::new(forwarder),
            events: Events::default(),
            store: Store::new(journal),
            phase: Phase::Preparing,
            agenda: Agenda::default(),
            dependants: Dependants::default(),
            claims: Claims::default(),
            applying: None,
            inheritance: Inheritance::default(),
            outbox: Outbox::default(),
            kernel: kernel::Following::default(),
            announcements: Announcements::default(),
            learned_core: BTreeSet::new(),
            departed: HashMap::new(),
            relayed: Vec::new(),
            drops: HashMap::new(),
            has_lost_events: false,
            has_store_failed: false,
            next_handshake: Instant(0),
        })
    }

    pub fn now(&self) -> Instant {
        self.clock.now()
    }

    pub fn monitor_of(&self, id: PseudowireId) -> Option<&Monitor> {
        self.monitors.get(self.pseudowires.get(id)?.monitor())
    }

    /// Does one round of work. Returns what must be done outside, and when the next round is due
    /// if nothing happens meanwhile.
    pub fn poll(&mut self, ldp: Option<&mut dyn Transport>) -> (Outbox, Instant) {
        let now = self.now();
        self.departed.clear();
        if self.next_tick <= now {
            self.next_tick = now + SECOND;
            self.tick(now);
        }
        self.follow_interfaces();
        self.follow_paths();
        self.serve_agenda(now);
        self.apply_signalling();
        let is_plan_due = self.apply_slice();
        self.follow_carriers(now);
        self.follow_shared_entries();
        self.announce_paths();
        self.save();
        let speaks = matches!(self.phase, Phase::Running | Phase::Stopping);
        let ldp = ldp.filter(|_| speaks).map(|it| self.ldp.poll(now, self.applying.is_some(), it));
        let has_more = is_plan_due || self.interfaces.has_work() || !self.announcements.is_empty();
        let deadlines =
            [self.agenda.end_round(), self.paths.deadline(), self.services.poll_log(now)];
        let next = deadlines.into_iter().chain(ldp).fold(self.next_tick, Instant::min);
        (std::mem::take(&mut self.outbox), if has_more { now } else { next })
    }

    /// Whether the PE has done all that it can for now, and no plan is being applied.
    pub fn is_settled(&self) -> bool {
        self.applying.is_none() && self.agenda.is_idle() && self.interfaces.is_settled()
    }

    /// Whether the engines have had all that the sessions need, whatever the devices still lack.
    pub fn has_placed_all(&self) -> bool {
        self.agenda.is_idle()
    }

    fn tick(&mut self, now: Instant) {
        self.events.tick();
        self.solicit_unconfirmed();
        self.kernel.retry();
        if self.phase != Phase::Running {
            return;
        }
        self.actions.carriers.tick(now, &self.tables);
        self.maintain_store();
        if self.ldp.end_upgrade_grace(now) {
            self.follow_all();
        }
    }
}
