//! Applies what LDP, or an outside daemon, has signalled. A round of signalling is a plan of one
//! step, which needs no room and so never waits behind another plan.

use anyhow::{Context, Result, anyhow, ensure};

use super::agenda::Queue;
use super::apply::SLICE;
use super::{Pe, Phase};
use crate::api::{Advertisement, Signal};
use crate::daemon::monitors::{Monitor, MonitorId};
use crate::proto::negotiation::Signalled;
use crate::proto::selection::Carrier;
use crate::proto::time::{MICROSECOND, MILLISECOND, SECOND};
use crate::wire::capability::Capabilities;
use crate::wire::mpls::Label;
use crate::wire::status::Status;
use crate::wire::unhex;

/// An outcome that changes no terms is cheap, so a round takes more of those.
const OUTCOMES_PER_ROUND: usize = 8 * SLICE;

impl Pe {
    pub(super) fn apply_signalling(&mut self) {
        if self.phase != Phase::Running {
            return;
        }
        self.ldp.gather_outcomes();
        let mut steps = 0;
        for _ in 0..OUTCOMES_PER_ROUND {
            let Some(has_changed) = (steps < SLICE).then(|| self.apply_outcome()).flatten() else {
                break;
            };
            steps += usize::from(has_changed);
        }
    }

    /// Applies one of LDP's outcomes, if any waits. Returns whether it changed the agreed terms.
    pub(super) fn apply_outcome(&mut self) -> Option<bool> {
        let (pseudowire, outcome) = self.ldp.next_outcome()?;
        let id = self.pseudowires.get(pseudowire).map(|pseudowire| pseudowire.monitor());
        let Some(pseudowire) = id.and_then(|id| self.pseudowires.of_mut(id)) else {
            return Some(false);
        };
        let (id, new) = (pseudowire.monitor(), outcome.ok().map(Signalled::from));
        let old = pseudowire.learned().signalled.as_deref().copied();
        pseudowire.trouble = outcome.err();
        let without_status = |round: Signalled| Signalled { status: Status::CLEAR, ..round };
        if old.map(without_status) != new.map(without_status) {
            self.set_signalled(id, new);
            return Some(true);
        }
        if old != new {
            pseudowire.learn(|learned| learned.signalled = new.map(Box::new));
            self.save_session(id);
        }
        self.agenda.push(if old == new { Queue::Bulk } else { Queue::Events }, id.number());
        Some(false)
    }

    /// `None` is a withdrawal.
    fn set_signalled(&mut self, id: MonitorId, round: Option<Signalled>) -> Option<()> {
        self.pseudowires.of_mut(id)?.learn(|learned| learned.signalled = round.map(Box::new));
        let terms = self.fit_terms(id, &self.monitors.get(id)?.config().clone());
        let continuity = self.monitors.set_terms(id, terms);
        // Handshakes are a millisecond apart, and closer once a second's worth are waiting.
        let now = self.now();
        let gap = if self.next_handshake - now < SECOND { MILLISECOND } else { 45 * MICROSECOND };
        self.next_handshake =
            self.next_handshake.max(now + 5 * MILLISECOND) + gap * u64::from(round.is_some());
        self.follow_terms(id, continuity, self.next_handshake);
        self.events.signalling(self.pseudowires.of(id)?, self.monitors.get(id)?);
        Some(())
    }

    /// The types that are chosen hold until the next call, as RFC 5885 §3.3 wants.
    pub fn signal(&mut self, request: &Signal) -> Result<()> {
        let monitor = self.monitors.find(&request.name)?;
        let (id, config, round) =
            (monitor.id(), monitor.config().clone(), read_round(monitor, request)?);
        self.write_session(id, |state| {
            state.learned.signalled = round.map(Box::new);
            state.learned.fit(&config);
        })?;
        self.set_signalled(id, round);
        Ok(())
    }
}

/// Returns `None` for a withdrawal.
fn read_round(monitor: &Monitor, request: &Signal) -> Result<Option<Signalled>> {
    let (config, name) = (monitor.config(), &request.name);
    let unsuited = || format!("{name:?} has fixed types; give it advertised in place of cc and cv");
    let (negotiation, channel) =
        config.negotiation().zip(monitor.channel()).with_context(unsuited)?;
    ensure!(negotiation.ldp_mtu.is_none(), "{name:?} is signalled by our own LDP");
    let read = |given: &Option<Advertisement>| {
        given.as_ref().map(|given| capabilities(given, channel.carrier())).transpose()
    };
    let advertised = read(&request.advertised)?.unwrap_or(negotiation.advertised);
    config.check_advertised(advertised).map_err(|message| anyhow!("advertised: {message}"))?;
    ensure!(
        request.remote_label.is_none_or(|label| Label::unreserved(label).is_some()),
        "remote_label must be from 16 to {}",
        Label::MAX
    );
    let received = read(&request.received)?;
    let lacks_label = config.encapsulation.labels().is_some_and(|labels| labels.remote.is_none())
        && request.remote_label.is_none();
    ensure!(
        received.is_none() || !lacks_label,
        "{name:?} has no remote_label in the file, so the request must give one"
    );
    Ok(received.map(|received| Signalled {
        advertised,
        received,
        remote_label: request.remote_label,
        control_word: request.control_word,
        status: Status(request.status.unwrap_or(0)),
        flow_label: None,
        requested_vlan: None,
    }))
}

fn capabilities(given: &Advertisement, carrier: Carrier) -> Result<Capabilities> {
    match given {
        Advertisement::Masks(masks) => Ok(*masks),
        Advertisement::Bytes(text) => {
            let bytes = unhex(text)
                .with_context(|| format!("{text:?} is not hex; write it like 0c040110"))?;
            carrier.parse_capabilities(&bytes).map_err(|message| anyhow!("{text:?}: {message}"))
        }
    }
}
