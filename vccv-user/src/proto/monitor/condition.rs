//! Gathers what BFD and the control plane know about a path, and has it assessed.

use super::Monitor;
use crate::proto::assessment::{Assessment, Evidence, Finding, assess};
use crate::proto::bfd::{DownCause, Role, Session};
use crate::proto::circuit;
use crate::proto::defects::{Defect, Defects};
use crate::wire::bfd::{Diag, State};
use crate::wire::status::Status;

/// Why a session has no path at all. BFD does not wait its detection time for these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoPath {
    NoRoute,
    /// The host no longer has an IP peer's local address.
    NoAddress,
}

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
    /// Periodic pings run, and the path does not count as working before one is answered.
    pub awaits_pings: bool,
    /// The interface is down, or the next hop is not known.
    pub link_down: bool,
    pub no_path: Option<NoPath>,
    pub admin_down_fails: bool,
    /// Our end keeps the pseudowire in standby (RFC 6870).
    pub standby: bool,
}

/// Every change in this is an event.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    pub state: State,
    pub diag: Diag,
    pub defects: Defects,
    /// Our own checks find that nothing gets through to us.
    pub deaf: bool,
    /// It works, and neither end keeps it in standby.
    pub in_service: bool,
    pub circuit: Status,
    pub peer_status: Status,
    pub assessment: Assessment,
    /// BFD or periodic pings check the path.
    pub monitored: bool,
    /// At either end.
    pub standby: bool,
    /// Of the BFD session.
    pub has_been_up: bool,
    pub no_path: Option<NoPath>,
}

impl Condition {
    /// It is in service only because nothing checks it.
    pub(crate) fn is_unmonitored(&self) -> bool {
        self.in_service && !self.monitored
    }
}

fn finding(session: &Session) -> Finding {
    match (session.state(), session.history().cause) {
        (State::AdminDown, _) | (_, DownCause::PeerShutDown) => Finding::ShutDown,
        _ if session.profile().role == Role::Off => Finding::Absent,
        (_, DownCause::Interrupted | DownCause::Refused) => Finding::Failed,
        (State::Up, DownCause::None) => Finding::Passed,
        (_, DownCause::None) => Finding::Pending,
    }
}

impl Monitor {
    pub fn inputs(&self) -> Inputs {
        self.inputs
    }

    pub fn set_inputs(&mut self, inputs: Inputs) {
        self.inputs = inputs;
        let diag = if self.carries_status { circuit::to_diag(inputs.circuit) } else { Diag::NONE };
        self.sessions().for_each(|session| session.set_status_diag(diag));
        self.apply_alarms();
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
        let pings = match inputs.reachable {
            _ if state == State::AdminDown => Finding::ShutDown,
            Some(true) => Finding::Passed,
            Some(false) => Finding::Failed,
            None if inputs.awaits_pings => Finding::Pending,
            None => Finding::Absent,
        };
        let assessment = assess(&Evidence {
            bfd: self.bfd_finding(),
            pings,
            only_sends: bfd.profile().role == Role::Head,
            has_defects: !defects.is_empty(),
            status: inputs.circuit | peer_status,
            unsignalled: inputs.unsignalled,
            link_down: inputs.link_down || inputs.no_path.is_some(),
            admin_down_fails: inputs.admin_down_fails,
        });
        let standby = inputs.standby || peer_status.has(Status::STANDBY);
        Condition {
            state,
            diag: bfd.diag(),
            defects,
            deaf,
            in_service: assessment == Assessment::Working && !standby,
            circuit: inputs.circuit,
            peer_status,
            assessment,
            monitored: has_bfd || inputs.awaits_pings || inputs.reachable.is_some(),
            standby,
            has_been_up: bfd.history().has_been_up,
            no_path: inputs.no_path,
        }
    }

    /// In independent mode, the worse of the two directions.
    fn bfd_finding(&self) -> Finding {
        let both = [finding(&self.bfd), finding(self.sender())];
        let worst = [Finding::Failed, Finding::ShutDown, Finding::Pending];
        worst.into_iter().find(|finding| both.contains(finding)).unwrap_or(both[0])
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
        let (role, cause) = (self.bfd.profile().role, self.bfd.history().cause);
        // RFC 6428 §3.7.4.1: it ends with Up, and not with the first packet.
        let is_interrupted = cause == DownCause::Interrupted
            || (role == Role::Tail && cause == DownCause::Refused)
            || mep.alarms.has_server_fault();
        let defects = Defects::default()
            .with(Defect::LossOfContinuity, is_interrupted && role != Role::Head)
            .with(Defect::Misconnectivity, mep.alarms.is_misconnected())
            .with(Defect::UnexpectedPeriod, mep.alarms.has_wrong_period())
            .with(Defect::Rdi, signals_defect(self.sender()));
        // The peer is not Up, and does not say why.
        defects.with(Defect::Transmit, defects.is_empty() && self.bfd_finding() == Finding::Failed)
    }
}
