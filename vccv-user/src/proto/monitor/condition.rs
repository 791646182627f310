//! One verdict on a path, from BFD, the local circuit and the peer's status.

use super::Monitor;
use crate::proto::bfd::{Role, Session};
use crate::proto::circuit;
use crate::proto::defects::{Defect, Defects};
use crate::wire::bfd::{Diag, State};
use crate::wire::status::Status;

/// What the control plane knows about a pseudowire.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Inputs {
    pub circuit: Status,
    /// From status messages or from signalling.
    pub peer: Status,
    /// The verdict of periodic pings, once there is one.
    pub reachable: Option<bool>,
    /// Signalling has not set the pseudowire up.
    pub unsignalled: bool,
}

/// Every change in this is an event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub state: State,
    pub diag: Diag,
    pub defects: Defects,
    /// Our own checks find that nothing gets through to us.
    pub deaf: bool,
    /// Every source agrees that the path can carry traffic.
    pub in_service: bool,
    pub circuit: Status,
    pub peer_status: Status,
}

impl Monitor {
    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    pub fn set_inputs(&mut self, inputs: Inputs) {
        self.inputs = inputs;
        let diag = if self.carries_status { circuit::to_diag(inputs.circuit) } else { Diag::NONE };
        self.sessions().for_each(|session| session.set_status_diag(diag));
    }

    pub fn condition(&self) -> Condition {
        let (bfd, inputs) = (&self.bfd, self.inputs);
        let has_bfd = bfd.profile().role != Role::Off;
        let state = match (bfd.state(), inputs.reachable) {
            (State::Down, Some(true)) if !has_bfd => State::Up,
            (state, _) => state,
        };
        let in_bfd = self.carries_status && state == State::Up;
        let peer_status = inputs.peer
            | if in_bfd { circuit::from_diag(bfd.remote().diag) } else { Status::CLEAR };
        let deaf = bfd.defects().has(Defect::Receive) || inputs.reachable == Some(false);
        // A receive defect outranks a transmit defect (RFC 6310 §6.2).
        let (cannot_hear, unheard) = if self.mep.is_some() {
            (false, false)
        } else {
            (deaf, bfd.defects().has(Defect::Transmit))
        };
        let receive = cannot_hear || peer_status.is_forward_defect();
        let transmit = !receive && (unheard || peer_status.is_reverse_defect());
        let defects = match state {
            State::AdminDown => Defects::default(),
            _ => self
                .transport_defects()
                .with(Defect::Receive, receive)
                .with(Defect::Transmit, transmit),
        };
        let is_up = state == State::Up || (!has_bfd && state != State::AdminDown);
        let all_clear = inputs.circuit | peer_status == Status::CLEAR
            && defects.is_empty()
            && !inputs.unsignalled;
        Condition {
            state,
            diag: bfd.diag(),
            defects,
            deaf,
            in_service: is_up && all_clear,
            circuit: inputs.circuit,
            peer_status,
        }
    }

    fn transport_defects(&self) -> Defects {
        let Some(mep) = &self.mep else { return Defects::default() };
        let signals_defect = |session: &Session| {
            let remote = session.remote();
            let is_heard = remote.discriminator != 0 && !session.is_silent();
            is_heard
                && remote.state == State::Down
                && [Diag::TIME_EXPIRED, Diag::PATH_DOWN, Diag::MISCONNECTIVITY]
                    .contains(&remote.diag)
        };
        let is_interrupted =
            self.bfd.defects().has(Defect::Receive) || mep.alarms.has_server_fault();
        Defects::default()
            .with(Defect::LossOfContinuity, is_interrupted && self.bfd.profile().role != Role::Head)
            .with(Defect::Misconnectivity, mep.alarms.is_misconnected())
            .with(Defect::UnexpectedPeriod, mep.alarms.has_wrong_period())
            .with(Defect::Rdi, signals_defect(self.sender()))
    }
}
