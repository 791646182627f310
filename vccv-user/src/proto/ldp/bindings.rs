//! All the pseudowires with one neighbour, and the label messages about them.

use std::collections::HashMap;

use vccv_common::codes::{CC_ACH, CC_GAL};

use super::binding::{Binding, Local, Mapping, Options, Outcome, Trouble, about, element};
use crate::wire::fec::PwId;
use crate::wire::ldp::{Element, Interface, Kind, Message, PwElement, StatusTlv, code};

/// Bounds what a peer can make us remember about pseudowires that we do not have.
const MAX_BINDINGS: usize = 600_000;

/// Keyed by our own name for each pseudowire.
#[derive(Default)]
pub(super) struct Bindings {
    all: HashMap<PwId, Binding>,
    is_operational: bool,
    pub out: Vec<Message>,
    pub changes: Vec<(PwId, Outcome)>,
}

impl Bindings {
    /// For a session that is up. Nothing is sent until they are set, or [`Self::sweep`] is called.
    pub fn restore(all: HashMap<PwId, Binding>) -> Self {
        Self { all, is_operational: true, ..Self::default() }
    }

    /// Withdraws the restored mappings whose pseudowires are no longer configured.
    pub fn sweep(&mut self) {
        self.update_all(
            |binding| binding.previous_offer.is_some(),
            |binding| (binding.previous_offer, binding.released) = (None, None),
        );
    }

    pub fn iter(&self) -> impl Iterator<Item = (&PwId, &Binding)> {
        self.all.iter()
    }

    /// The numbers of pseudowires that are configured, and that are agreed.
    pub fn counts(&self) -> (usize, usize) {
        let configured = self.all.values().filter(|binding| binding.local.is_some());
        (
            configured.clone().count(),
            configured
                .filter(|binding| {
                    binding.local.is_some_and(|local| binding.outcome(&local).is_ok())
                })
                .count(),
        )
    }

    /// `is_stale`: an agreement from before a restart stands for now.
    pub fn set(&mut self, id: &PwId, local: Option<Local>, options: Options, is_stale: bool) {
        let binding = self.all.entry(id.clone()).or_default();
        if binding.local.is_none() {
            (binding.is_stale, binding.reported) = (is_stale, None);
        }
        let before = binding.offer(id).or(binding.previous_offer.take());
        (binding.local, binding.options) = (local, options);
        let terms = |offer: Mapping| (offer.terms(), offer.element.control_word);
        if before.map(terms) != binding.offer(id).map(terms) {
            binding.released = None;
        }
        self.update(id, |_| {});
    }

    /// Changes a binding, then sends and reports what follows from that.
    fn update(&mut self, id: &PwId, change: impl FnOnce(&mut Binding)) {
        let Some(binding) = self.all.get_mut(id) else { return };
        change(binding);
        if self.is_operational {
            binding.advance(id, &mut self.out);
        }
        let Some(local) = binding.local else {
            if binding.remote.is_none() && binding.releases_due == 0 {
                self.all.remove(id);
            }
            return;
        };
        let outcome = binding.outcome(&local);
        let is_undecided =
            matches!(outcome, Err(Trouble::NoSession | Trouble::NoMapping | Trouble::ControlWord));
        binding.is_stale &= is_undecided && !binding.options.bfd_is_down;
        if !binding.is_stale && binding.reported.replace(outcome) != Some(outcome) {
            self.changes.push((id.clone(), outcome));
        }
    }

    fn update_all(&mut self, chosen: impl Fn(&Binding) -> bool, change: impl Fn(&mut Binding)) {
        let ids: Vec<PwId> = self
            .all
            .iter()
            .filter(|(_, binding)| chosen(binding))
            .map(|(id, _)| id.clone())
            .collect();
        ids.iter().for_each(|id| self.update(id, &change));
    }

    pub fn handle_session_up(&mut self) {
        self.is_operational = true;
        self.update_all(|_| true, |_| {});
    }

    /// With `keep`, agreements whose BFD is Up stand until [`Self::end_staleness`].
    pub fn handle_session_down(&mut self, keep: bool) {
        self.is_operational = false;
        self.out.clear();
        self.update_all(
            |_| true,
            |binding| {
                let is_stale =
                    keep && (binding.is_stale || matches!(binding.reported, Some(Ok(_))));
                *binding = Binding {
                    local: binding.local,
                    options: binding.options,
                    reported: binding.reported,
                    is_stale,
                    ..Binding::default()
                };
            },
        );
    }

    /// RFC 8077 §7.2 wants no answer to a withdrawal for the C bit, but FRR maps again only
    /// after one. So this is for the peers that have had time to, and have not.
    pub fn release_withdrawn(&mut self) {
        for (id, binding) in &mut self.all {
            if let Some((label, local)) = binding.c_bit.unreleased_label.take().zip(binding.local) {
                let theirs = element(&id.reversed(), local.pw_type, true);
                self.out.push(about(Kind::Release, theirs, Some(label), None));
            }
        }
    }

    /// A peer that follows §7.2 never answers our withdrawals for the C bit.
    pub fn expect_no_answers(&mut self) {
        self.all.values_mut().for_each(|binding| binding.c_bit.may_be_released = false);
    }

    pub fn has_stale(&self) -> bool {
        self.all.values().any(|binding| binding.is_stale)
    }

    pub fn end_staleness(&mut self) {
        self.update_all(|binding| binding.is_stale, |binding| binding.is_stale = false);
    }

    pub fn handle_message(&mut self, message: Message) {
        let status = message.status.map(|status| status.code);
        let is_c_bit = status.is_some_and(|status| code::is(status, code::WRONG_C_BIT));
        if message.kind == Kind::Withdraw && !is_c_bit {
            let mut fec = message.fec.clone();
            if let Some(Element::Pseudowire(pw)) = &mut fec {
                pw.interface = Interface::default();
            }
            self.out.push(Message { fec, label: message.label, ..Message::new(Kind::Release) });
        }
        match (message.kind, &message.fec) {
            // FRR's answer to a request has lost all but the label. It means the mapping as it was.
            (Kind::Mapping, Some(Element::Pseudowire(PwElement { id: None, .. })))
                if message.request_id.is_some() =>
            {
                self.update_all(
                    |binding| binding.requested.as_ref().map(|old| old.label) == message.label,
                    |binding| binding.remote = binding.requested.take(),
                );
            }
            (Kind::Mapping, Some(Element::Pseudowire(element))) => {
                self.handle_mapping(element, &message)
            }
            (Kind::Request, _) => self.handle_request(&message),
            (Kind::Withdraw, Some(fec)) => self.update_theirs(fec, |binding| {
                let withdrawn = binding
                    .remote
                    .take_if(|remote| message.label.is_none_or(|label| label == remote.label));
                binding.is_stale &= is_c_bit;
                binding.c_bit.peer_withdrew = is_c_bit;
                binding.c_bit.unreleased_label =
                    message.label.or(withdrawn.map(|remote| remote.label)).filter(|_| is_c_bit);
                // A release that follows is the peer's own idea, as in RFC 8077 §7.3.
                binding.c_bit.may_be_released &= is_c_bit;
            }),
            (Kind::Notification, Some(fec)) if let Some(pw_status) = message.pw_status => {
                self.update_theirs(fec, |binding| {
                    binding.remote.iter_mut().for_each(|remote| remote.status = pw_status)
                });
            }
            (
                Kind::Release,
                Some(Element::Pseudowire(PwElement { id: Some(id), control_word, .. })),
            ) => self.update(id, |binding| binding.handle_release(*control_word, status)),
            (Kind::Release, Some(Element::Wildcard)) => {
                self.update_all(
                    |_| true,
                    |binding| (binding.sent, binding.released) = (None, Some(status.unwrap_or(0))),
                );
            }
            _ => {}
        }
    }

    /// Changes the bindings that the peer's FEC names, which may be a group or all.
    fn update_theirs(&mut self, fec: &Element, change: impl Fn(&mut Binding)) {
        match fec {
            Element::Pseudowire(PwElement { id: Some(id), .. }) => {
                self.update(&id.reversed(), change)
            }
            Element::Pseudowire(named) => {
                let is_member = |pw: &PwElement| {
                    pw.generalized == named.generalized
                        && pw.group.is_some()
                        && pw.group == named.group
                };
                self.update_all(
                    |binding| {
                        binding.remote.as_ref().is_some_and(|remote| is_member(&remote.element))
                    },
                    change,
                );
            }
            Element::Wildcard => self.update_all(|_| true, change),
            Element::Prefixes(_) => {}
        }
    }

    fn handle_mapping(&mut self, element: &PwElement, message: &Message) {
        let (Some(id), Some(label)) = (element.id.as_ref().map(PwId::reversed), message.label)
        else {
            return;
        };
        let is_configured = self.all.get(&id).is_some_and(|binding| binding.local.is_some());
        let cc = element.interface.capabilities.cc;
        let has_type_error = cc & CC_GAL != 0 && (element.control_word || cc & CC_ACH != 0);
        let refusal = match is_configured {
            false if element.generalized => Some(code::UNKNOWN_TAI),
            false if self.all.len() >= MAX_BINDINGS => Some(0),
            _ => has_type_error.then_some(code::VCCV_TYPE_ERROR),
        };
        self.out.extend(
            refusal.map(|status| about(Kind::Release, element.clone(), Some(label), Some(status))),
        );
        // A mapping for a pseudowire that we lack is kept, for when it is added.
        self.all.entry(id.clone()).or_default();
        self.update(&id, |binding| {
            binding.has_type_error = has_type_error;
            match refusal {
                None => binding.handle_mapping(label, element.clone(), message.pw_status),
                Some(_) => binding.remote = None,
            }
        });
    }

    fn handle_request(&mut self, message: &Message) {
        let mut answer = Message {
            status: Some(StatusTlv {
                code: code::NO_ROUTE,
                about: (message.id, Kind::Request as u16),
            }),
            ..Message::new(Kind::Notification)
        };
        // A requester may write a generalized FEC from its own side or from ours.
        if let Some(Element::Pseudowire(PwElement { id: Some(id), .. })) = &message.fec
            && let Some(id) =
                [id.reversed(), id.clone()].into_iter().find(|id| self.all.contains_key(id))
        {
            let before = self.out.len();
            self.update(&id, |binding| binding.released = None);
            if let Some(sent) = self.all.get(&id).and_then(|binding| binding.sent.as_ref()) {
                // The answer takes the place of a mapping that the update has just made.
                self.out.truncate(before);
                answer = Message { request_id: Some(message.id), ..sent.to_message() };
            }
        }
        self.out.push(answer);
    }
}
