//! Brings one session up to date, from left to right: its monitor's inputs, its pseudowire's
//! status, its circuit, its actions and its service. Doing so twice is harmless, so whatever
//! changes only has to put the session on the agenda.

use vccv_common::codes::CHANNEL_STATUS;

use super::agenda::{Mark, Queue};
use super::{Pe, Phase};
use crate::daemon::monitors::engines::Order;
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::daemon::paths::Fault;
use crate::daemon::services::forwarder::Refusal;
use crate::proto::bfd::Role;
use crate::proto::circuit::Circuit;
use crate::proto::monitor::{Inputs, NoPath};
use crate::proto::time::{Instant, Nanos, SECOND};
use crate::wire::status::{Message, Status};

/// How many sessions a round serves from each queue, and how many timers.
const URGENT_PER_ROUND: usize = 256;
const REROUTES_PER_ROUND: usize = 1024;
const EVENTS_PER_ROUND: usize = 256;
const BULK_PER_ROUND: usize = 128;
const TIMERS_PER_ROUND: usize = 128;

/// A map that could not be written is tried again after this long.
const RETRY: Nanos = SECOND;

impl Pe {
    pub(super) fn serve_agenda(&mut self, now: Instant) {
        self.agenda.begin_round(now, TIMERS_PER_ROUND);
        if self.agenda.is_empty(Queue::Bulk) && std::mem::take(&mut self.has_lost_events) {
            self.monitors.iter_mut().for_each(|monitor| monitor.forget_condition(true));
            self.follow_all();
        }
        self.serve(Queue::Urgent, URGENT_PER_ROUND, Self::follow);
        self.serve(Queue::Reroutes, REROUTES_PER_ROUND, Self::reroute);
        self.serve(Queue::Events, EVENTS_PER_ROUND, Self::follow);
        if self.agenda.is_empty(Queue::Reroutes) {
            self.serve(Queue::Bulk, BULK_PER_ROUND, Self::follow);
        }
    }

    fn serve(&mut self, queue: Queue, most: usize, work: fn(&mut Self, MonitorId)) {
        for _ in 0..most {
            let Some(number) = self.agenda.pop(queue) else { break };
            self.monitors.at(number).map(Monitor::id).into_iter().for_each(|id| work(self, id));
        }
    }

    pub(super) fn follow_all(&mut self) {
        self.monitors
            .iter()
            .for_each(|monitor| self.agenda.push(Queue::Bulk, monitor.id().number()));
    }

    /// Sends a session's frames the new way, and leaves the rest for later.
    fn reroute(&mut self, id: MonitorId) {
        self.rewire(id);
        if self.monitors.get(id).is_some_and(|monitor| monitor.config().forward().is_some()) {
            self.follow_forwarder(id);
            self.agenda.push(Queue::Bulk, id.number());
        }
    }

    fn rewire(&mut self, id: MonitorId) {
        if !self.agenda.unmark(Mark::Rewire, id.number()) {
            return;
        }
        let had_fault = self.monitors.get(id).is_some_and(|monitor| monitor.fault().is_some());
        self.classify(id);
        let Some(monitor) = self.monitors.get(id) else { return };
        self.outbox.orders.push(monitor.reroute(&self.paths));
        if had_fault != monitor.fault().is_some() {
            self.agenda.push(Queue::Bulk, id.number());
        }
    }

    /// Gives a session its entries in the classifier.
    pub(super) fn classify(&mut self, id: MonitorId) {
        let waiting = self.classifier.follow(id, &mut self.monitors, &self.interfaces);
        self.rewire_soon(waiting);
    }

    pub(super) fn rewire_soon(&mut self, ids: Vec<MonitorId>) {
        for number in ids.into_iter().map(MonitorId::number) {
            self.agenda.mark(Mark::Rewire, number);
            self.agenda.push(Queue::Reroutes, number);
        }
    }

    /// Returns when to try again.
    fn follow_forwarder(&mut self, id: MonitorId) -> Instant {
        let both = self.pseudowires.of(id).zip(self.monitors.get(id));
        let Some(both) = both.filter(|(_, it)| it.config().forward().is_some()) else {
            return Instant::NEVER;
        };
        // Until a plan has settled which circuit is the session's, no new label may go in a slot.
        if self.agenda.has(&[Mark::Changed, Mark::Added], id.number())
            && !self.forwarder.is_attached(both.0.id())
        {
            return Instant::NEVER;
        }
        let (now, owners) = (self.now(), (&self.paths, &self.interfaces));
        let orders = self.outbox.orders.len();
        let result = self.forwarder.follow(now, both, owners, &mut self.outbox.orders);
        // An engine that is given a slot changes the selection with no event.
        if self.outbox.orders.len() > orders {
            self.agenda.mark(Mark::Ordered, id.number());
        }
        self.retry_on_error(id, result)
    }

    /// Logs a failure to write a session's map entry. Returns when to try again.
    pub(super) fn retry_on_error(&mut self, id: MonitorId, result: anyhow::Result<()>) -> Instant {
        let Err(error) = result else { return Instant::NEVER };
        self.events.log_failure(self.monitors.get(id).map_or("", Monitor::name), &error);
        self.now() + RETRY
    }

    pub fn refusal(&self, monitor: &Monitor) -> Option<Refusal> {
        let pseudowire = self.pseudowires.of(monitor.id())?.id();
        self.forwarder.refusal(pseudowire, monitor, (&self.paths, &self.interfaces))
    }

    /// Gathers what the kernel says of a session's two sides.
    fn link_inputs(&self, monitor: &Monitor) -> Inputs {
        let (config, refusal) = (monitor.config(), self.refusal(monitor));
        // A lack of carrier that is our own doing is no fault.
        let has_carrier = config.attachment_circuit().is_none_or(|port| {
            self.tables.has_carrier(port) || self.actions.carriers.hold(port).is_some()
        });
        // BFD finds a dead link itself. Only where it cannot, or actions wait, is that told to it.
        let follows_link = matches!(monitor.plan().profile.role, Role::Off | Role::Head)
            || config.actions.is_some();
        let status = self.paths.get(monitor.path).map(|path| path.status());
        // A path that cannot carry frames is no path for the OAM of a pseudowire that forwards.
        let has_no_route = matches!(status, Some(Err(Fault::NoRoute(_))))
            || refusal.as_ref().is_some_and(|refusal| refusal.is_of_next_hop);
        let has_lost_address =
            config.local_address().is_some_and(|it| self.tables.addresses.has_lost(it));
        Inputs {
            circuit: Circuit::Down.status().when(!has_carrier)
                | Status::NOT_FORWARDING.when(refusal.is_some()),
            link_down: follows_link && monitor.next_hop(&self.paths).is_none_or(|hop| hop.is_down),
            no_path: has_no_route
                .then_some(NoPath::NoRoute)
                .or(has_lost_address.then_some(NoPath::NoAddress)),
            admin_down_fails: config.admin_down_fails,
            ..Inputs::default()
        }
    }

    /// Adds what pings and the pseudowire have found.
    fn whole_inputs(&self, monitor: &Monitor, mut inputs: Inputs) -> Inputs {
        if let Some(schedule) = monitor.ping_schedule() {
            let record = monitor.ping_record();
            (inputs.reachable, inputs.awaits_pings) =
                (record.reachable, record.is_binding(schedule));
        }
        self.pseudowires
            .of(monitor.id())
            .into_iter()
            .for_each(|it| it.add_inputs(monitor.config(), &mut inputs));
        inputs
    }

    /// Returns the order for the engine, if the inputs have changed. `links` are from earlier in
    /// this round, if they are known.
    pub(super) fn update_inputs(&mut self, id: MonitorId, links: Option<Inputs>) -> Option<Order> {
        let monitor = self.monitors.get(id)?;
        let inputs = self.whole_inputs(monitor, links.unwrap_or_else(|| self.link_inputs(monitor)));
        self.monitors.get_mut(id)?.set_inputs(inputs)
    }

    /// Sends an order that changes a session's condition. Its service waits for the outcome.
    pub(super) fn order(&mut self, id: MonitorId, order: Option<Order>) {
        if let Some(order) = order {
            self.outbox.orders.push(order);
            self.agenda.mark(Mark::Ordered, id.number());
        }
    }

    pub(super) fn follow(&mut self, id: MonitorId) {
        match self.phase {
            Phase::Stopping => return,
            Phase::HandingOver => return self.only_announce(id),
            _ => self.rewire(id),
        }
        let (is_running, mut next) = (self.phase == Phase::Running, self.follow_forwarder(id));
        let Some(monitor) = self.monitors.get_mut(id) else { return };
        self.outbox.orders.extend(is_running.then(|| monitor.ask()).flatten());
        let may_act =
            is_running && monitor.is_known() && !self.agenda.has(&[Mark::Added], id.number());
        if is_running && monitor.fault().is_some() {
            self.agenda.mark(Mark::Rewire, id.number());
            next = self.now() + RETRY;
        }
        let links = self.monitors.get(id).map(|monitor| self.link_inputs(monitor));
        let mut order = self.update_inputs(id, links);
        if may_act {
            next = next.min(self.act(id));
            order = self.update_inputs(id, links).or(order);
            self.pseudowires
                .of(id)
                .zip(self.monitors.get(id))
                .and_then(|(it, monitor)| self.ldp.configure(it, monitor));
        }
        self.order(id, order);
        self.agenda.schedule(id.number(), next);
        self.update_service_of(id);
    }

    /// Does all that depends on the monitor's condition. Returns when to call again.
    fn act(&mut self, id: MonitorId) -> Instant {
        let (now, Some(monitor)) = (self.now(), self.monitors.get_mut(id)) else {
            return Instant::NEVER;
        };
        let record = monitor.ping_record();
        let mut next = self.pinger.poll(now, monitor, &self.paths, &mut self.outbox.orders);
        let (at, mut must_save) = self.actions.update(now, monitor, monitor.interface(&self.paths));
        (next, must_save) = (next.min(at), must_save || monitor.ping_record() != record);
        let mut is_carried = false;
        if let Some(pseudowire) = self.pseudowires.of_mut(id) {
            let polled = self.forwarder.poll(now, pseudowire.id(), self.actions.is_held(id));
            next = next.min(polled.next).min(pseudowire.poll(now, monitor, polled.duty.role));
            is_carried = polled.duty.is_carried;
            let partner = polled.partner.and_then(|partner| self.pseudowires.get(partner));
            partner
                .into_iter()
                .for_each(|it| self.agenda.push(Queue::Urgent, it.monitor().number()));
        }
        let applied = self.actions.apply(monitor, is_carried, &mut *self.classifier.maps);
        next = next.min(self.retry_on_error(id, applied)).min(self.exchange_status(id, None));
        if self.pseudowires.of_mut(id).is_some_and(|it| it.take_unsaved()) | must_save {
            self.save_session(id);
        }
        next
    }

    /// Sends the static status messages that are due. Returns when to call again.
    fn exchange_status(&mut self, id: MonitorId, inputs: Option<Inputs>) -> Instant {
        let (now, both) = (self.now(), self.pseudowires.of_mut(id).zip(self.monitors.get(id)));
        let Some((pseudowire, monitor)) = both else { return Instant::NEVER };
        let local = pseudowire.local_status(monitor, inputs.unwrap_or(monitor.inputs()));
        let has_next_hop = monitor.next_hop(&self.paths).is_some();
        pseudowire.poll_status(now, monitor, (local, has_next_hop), |message: Message| {
            let frame = monitor.outbound(&self.paths, CHANNEL_STATUS, &message.emit());
            if message.is_acknowledgement {
                self.outbox.acknowledgements.extend(frame);
            } else {
                self.outbox.orders.extend(frame.map(Order::Send));
            }
        })
    }

    /// While a successor takes over, nothing may change, but the peer must still hear of a fault.
    fn only_announce(&mut self, id: MonitorId) {
        self.agenda.defer(id.number());
        let is_ready =
            |it: &&Monitor| it.is_known() && !self.agenda.has(&[Mark::Added], id.number());
        if let Some(monitor) = self.monitors.get(id).filter(is_ready) {
            self.exchange_status(id, Some(self.whole_inputs(monitor, self.link_inputs(monitor))));
        }
    }
}
