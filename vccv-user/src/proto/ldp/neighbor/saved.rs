//! An operational session, as one process hands it to the next. This is a stored format:
//! a later release must read it. Mappings are kept as they are on the wire.

use std::collections::HashMap;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::{Adjacency, Neighbor, Phase, Settings, TIME_TO_ANSWER, TIME_TO_MAP_AGAIN};
use crate::proto::ldp::binding::{Binding, CBit, Mapping, about, element};
use crate::proto::ldp::bindings::Bindings;
use crate::proto::time::{Instant, Nanos};
use crate::wire::fec::PwId;
use crate::wire::ldp::{self, Element, Kind, LdpId, MAX_PDU, Message, Pdu, PwElement};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SavedNeighbor {
    /// Ours.
    lsr_id: Ipv4Addr,
    transport: Ipv4Addr,
    configuration: u32,
    peer_lsr_id: Ipv4Addr,
    peer_label_space: u16,
    peer_transport: Ipv4Addr,
    peer_configuration: Option<u32>,
    hello_hold_ns: Nanos,
    keepalive_ns: Nanos,
    since_ns: u64,
    max_pdu: usize,
    last_message_id: u32,
    has_stale: bool,
    /// The start of a PDU that is not all there yet, in hex.
    received: String,
    bindings: Vec<SavedBinding>,
}

/// Each text is a PDU of one message, in hex.
#[derive(Debug, Serialize, Deserialize)]
struct SavedBinding {
    /// A Label Request with our name for the pseudowire.
    fec: String,
    sent: Option<String>,
    remote: Option<String>,
    offer: Option<String>,
    released: Option<u32>,
    c_bit: CBit,
    releases_due: u32,
    has_type_error: bool,
    withdraws: bool,
}

fn encode(message: Message) -> String {
    hex::encode(ldp::emit(LdpId { lsr: Ipv4Addr::UNSPECIFIED, space: 0 }, &[message], MAX_PDU))
}

fn decode(text: &str) -> Option<(PwElement, Message)> {
    let bytes = hex::decode(text).ok()?;
    let mut message = Pdu::take(&mut &bytes[..]).ok()??.messages().pop()?.ok()?;
    let Element::Pseudowire(element) = message.fec.take()? else { return None };
    Some((element, message))
}

impl SavedBinding {
    fn new((id, binding): (&PwId, &Binding)) -> Self {
        let [sent, remote, offer] = [&binding.sent, &binding.remote, &binding.offer(id)]
            .map(|mapping| mapping.as_ref().map(|mapping| encode(mapping.to_message())));
        let Binding { c_bit, released, releases_due, has_type_error, withdraws, .. } = *binding;
        let fec = encode(about(Kind::Request, element(id, 0, false), None, None));
        Self { fec, sent, remote, offer, c_bit, released, releases_due, has_type_error, withdraws }
    }

    fn restore(&self) -> Option<(PwId, Binding)> {
        let mapping = |text: &Option<String>| {
            let Some(text) = text else { return Some(None) };
            let (element, message) = decode(text)?;
            Some(Some(Mapping { label: message.label?, element, status: message.pw_status? }))
        };
        let Self { c_bit, released, releases_due, has_type_error, withdraws, .. } = *self;
        let (sent, remote) = (mapping(&self.sent)?, mapping(&self.remote)?);
        let binding = Binding {
            sent,
            remote,
            previous_offer: mapping(&self.offer)?,
            c_bit,
            released,
            releases_due,
            has_type_error,
            withdraws,
            ..Binding::default()
        };
        Some((decode(&self.fec)?.0.id?, binding))
    }
}

impl Neighbor {
    /// `None` unless the session is up. [`Self::poll`] must have returned `None` since any change.
    pub(crate) fn save(&self) -> Option<SavedNeighbor> {
        let adjacency = self.adjacency.filter(|_| self.phase == Phase::Operational)?;
        Some(SavedNeighbor {
            lsr_id: self.settings.lsr_id,
            transport: self.settings.transport,
            configuration: self.configuration,
            peer_lsr_id: adjacency.id.lsr,
            peer_label_space: adjacency.id.space,
            peer_transport: adjacency.transport,
            peer_configuration: adjacency.configuration,
            hello_hold_ns: adjacency.hold,
            keepalive_ns: self.keepalive,
            since_ns: self.since.0,
            max_pdu: self.max_pdu,
            last_message_id: self.last_id,
            has_stale: self.bindings.has_stale(),
            received: hex::encode(&self.received),
            bindings: self.bindings.iter().map(SavedBinding::new).collect(),
        })
    }

    /// The caller then sets every pseudowire, and calls [`Self::withdraw_unconfigured`].
    pub(crate) fn restore(
        settings: Settings,
        now: Instant,
        saved: &SavedNeighbor,
    ) -> Result<Self, &'static str> {
        const DAMAGED: &str = "its saved state is damaged";
        if (saved.lsr_id, saved.transport) != (settings.lsr_id, settings.transport) {
            return Err("our lsr_id or transport_address has changed");
        }
        let bindings: Option<HashMap<PwId, Binding>> =
            saved.bindings.iter().map(SavedBinding::restore).collect();
        let new = Self::new(settings, now, saved.configuration);
        Ok(Self {
            adjacency: Some(Adjacency {
                id: LdpId { lsr: saved.peer_lsr_id, space: saved.peer_label_space },
                transport: saved.peer_transport,
                hold: saved.hello_hold_ns,
                expires: now + saved.hello_hold_ns,
                configuration: saved.peer_configuration,
            }),
            phase: Phase::Operational,
            since: Instant(saved.since_ns),
            keepalive: saved.keepalive_ns,
            max_pdu: saved.max_pdu,
            expires: now + saved.keepalive_ns,
            next_keepalive: now,
            release_due: now + TIME_TO_MAP_AGAIN,
            answers_end: now + TIME_TO_ANSWER,
            stale_until: if saved.has_stale { new.stale_until } else { Instant::NEVER },
            received: hex::decode(&saved.received).map_err(|_| DAMAGED)?[..].into(),
            last_id: saved.last_message_id,
            bindings: Bindings::restore(bindings.ok_or(DAMAGED)?),
            ..new
        })
    }

    pub(crate) fn withdraw_unconfigured(&mut self) {
        self.bindings.sweep();
    }
}
