//! One pseudowire's two label mappings (RFC 8077 §6.3, §7.2).

use std::fmt;

use vccv_common::codes::{CC_ACH, CC_GAL, CV_BFD_ACH, CV_BFD_ACH_STATUS};

use crate::wire::capability::Capabilities;
use crate::wire::fec::PwId;
use crate::wire::ldp::{Element, Interface, Kind, Message, PwElement, StatusTlv, code};
use crate::wire::status::Status;

/// Our end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Local {
    pub label: u32,
    pub pw_type: u16,
    pub prefers_control_word: bool,
    pub mtu: u16,
    pub capabilities: Capabilities,
    pub status: Status,
}

impl Local {
    /// An advertisement must suit the C bit (RFC 7708 §6, RFC 5885 §3.3).
    fn offer(&self, control_word: bool) -> Capabilities {
        let Capabilities { cc, cv, extended_cv } = self.capabilities;
        let offer = if control_word {
            Capabilities { cc: cc & !CC_GAL, cv, extended_cv }
        } else {
            Capabilities {
                cc: cc & !CC_ACH,
                cv: cv & !(CV_BFD_ACH | CV_BFD_ACH_STATUS),
                extended_cv: 0,
            }
        };
        if offer.cc == 0 { Capabilities::default() } else { offer }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Remote {
    pub label: u32,
    pub element: PwElement,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Agreement {
    pub remote_label: u32,
    pub control_word: bool,
    pub advertised: Capabilities,
    pub received: Capabilities,
    pub status: Status,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    NoSession,
    NoMapping,
    ControlWord,
    /// We withdrew our label, because the peer takes status in no other way.
    Withdrawn,
    Released(u32),
    TypeError,
    Mtu {
        ours: u16,
        theirs: u16,
    },
    PwType {
        ours: u16,
        theirs: u16,
    },
    ReservedLabel(u32),
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NoSession => f.write_str("the LDP session is not up; `vccvctl ldp` says why"),
            Self::NoMapping => f.write_str("the peer has no label out for it"),
            Self::ControlWord => f.write_str("waiting for the peer to do without a control word"),
            Self::Withdrawn => f.write_str("our label is withdrawn to signal a local fault"),
            Self::Released(status) => {
                write!(f, "the peer released our label: {}", code::words(status))
            }
            Self::TypeError => f.write_str(
                "the peer advertises CC type 4 with type 1 or a control word (RFC 7708 §6)",
            ),
            Self::Mtu { ours, theirs } => write!(f, "the peer's MTU is {theirs}, and ours {ours}"),
            Self::PwType { ours, theirs } => {
                write!(f, "the peer's pseudowire type is {theirs}, and ours {ours}")
            }
            Self::ReservedLabel(label) => write!(f, "the peer's label, {label}, is reserved"),
        }
    }
}

pub type Outcome = Result<Agreement, Trouble>;

#[derive(Default)]
pub(super) struct Binding {
    pub local: Option<Local>,
    pub remote: Option<Remote>,
    /// The mapping that the peer holds, with its C bit.
    pub sent: Option<(Local, bool)>,
    /// Our withdrawals that the peer has yet to answer.
    pub releases_due: u32,
    /// Why the peer gave our label back, until it shows interest again.
    pub released: Option<u32>,
    pub has_type_error: bool,
    /// The peer's mapping had no status TLV, so faults are signalled by withdrawal.
    pub withdraws: bool,
    /// The last agreement still stands, though its session has ended.
    pub is_stale: bool,
    pub reported: Option<Outcome>,
}

pub(super) fn element(id: &PwId, pw_type: u16, control_word: bool) -> PwElement {
    let generalized = matches!(id, PwId::Fec129 { .. });
    PwElement {
        generalized,
        control_word,
        pw_type,
        id: Some(id.clone()),
        group: None,
        interface: Interface::default(),
    }
}

pub(super) fn about(
    kind: Kind,
    element: PwElement,
    label: Option<u32>,
    status: Option<u32>,
) -> Message {
    let fec = Some(Element::Pseudowire(PwElement { interface: Interface::default(), ..element }));
    Message { fec, label, status: status.map(StatusTlv::new), ..Message::new(kind) }
}

impl Binding {
    /// A fault that BFD finds cannot count: withdrawing would stop the BFD that must see it end.
    fn is_withheld(&self, local: &Local) -> bool {
        self.withdraws && local.status.0 & !Status::PSN_RECEIVE.0 != 0
    }

    /// Sends whatever brings the peer's view of our mapping up to date.
    pub fn advance(&mut self, id: &PwId, out: &mut Vec<Message>) {
        let wanted = self.local.filter(|local| !self.is_withheld(local) && self.released.is_none());
        let peer_allows = self.remote.as_ref().is_none_or(|remote| remote.element.control_word);
        if let Some((sent, control_word)) = self.sent {
            let is_same =
                wanted.is_some_and(|wanted| Local { status: sent.status, ..wanted } == sent);
            let is_wrong_c_bit = is_same && control_word && !peer_allows;
            if !is_same || is_wrong_c_bit {
                let status = is_wrong_c_bit.then_some(code::WRONG_C_BIT);
                out.push(about(
                    Kind::Withdraw,
                    element(id, sent.pw_type, control_word),
                    Some(sent.label),
                    status,
                ));
                self.releases_due += u32::from(!is_wrong_c_bit);
                self.sent = None;
            }
            // §7.3: the peer may have gone without a control word only for our sake.
            if wanted
                .is_some_and(|wanted| wanted.prefers_control_word && !sent.prefers_control_word)
                && let Some(remote) = self.remote.take_if(|_| !peer_allows)
            {
                out.push(about(Kind::Release, remote.element, Some(remote.label), None));
                out.push(about(Kind::Request, element(id, sent.pw_type, true), None, None));
                return self.advance(id, out);
            }
        }
        match (wanted, &mut self.sent) {
            (Some(local), None) => {
                let control_word = local.prefers_control_word && peer_allows;
                self.sent = Some((local, control_word));
                out.push(mapping(id, &local, control_word));
            }
            (Some(local), Some((sent, control_word)))
                if local.status != sent.status && !self.withdraws =>
            {
                sent.status = local.status;
                let notification = about(
                    Kind::Notification,
                    element(id, local.pw_type, *control_word),
                    None,
                    Some(code::PW_STATUS),
                );
                out.push(Message { pw_status: Some(local.status), ..notification });
            }
            _ => {}
        }
    }

    pub fn outcome(&self, local: &Local) -> Outcome {
        let (_, control_word) = match (self.sent, self.released) {
            (Some(sent), _) => sent,
            (None, Some(status)) => return Err(Trouble::Released(status)),
            (None, None) if self.is_withheld(local) => return Err(Trouble::Withdrawn),
            (None, None) => return Err(Trouble::NoSession),
        };
        let remote = self.remote.as_ref().ok_or(if self.has_type_error {
            Trouble::TypeError
        } else {
            Trouble::NoMapping
        })?;
        let PwElement { pw_type, interface, .. } = remote.element;
        match interface.mtu {
            _ if pw_type != local.pw_type => {
                Err(Trouble::PwType { ours: local.pw_type, theirs: pw_type })
            }
            Some(theirs) if theirs != local.mtu => Err(Trouble::Mtu { ours: local.mtu, theirs }),
            _ if remote.element.control_word != control_word => Err(Trouble::ControlWord),
            _ if remote.label < 16 => Err(Trouble::ReservedLabel(remote.label)),
            _ => Ok(Agreement {
                remote_label: remote.label,
                control_word,
                advertised: local.offer(control_word),
                received: interface.capabilities,
                status: remote.status,
            }),
        }
    }
}

pub(super) fn mapping(id: &PwId, local: &Local, control_word: bool) -> Message {
    let interface = Interface { mtu: Some(local.mtu), capabilities: local.offer(control_word) };
    let fec = Some(Element::Pseudowire(PwElement {
        interface,
        ..element(id, local.pw_type, control_word)
    }));
    Message {
        fec,
        label: Some(local.label),
        pw_status: Some(local.status),
        ..Message::new(Kind::Mapping)
    }
}
