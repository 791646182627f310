//! The defects of an MPLS-TP maintenance end point that BFD itself does not
//! know: mis-connectivity, link down and lock, and unexpected period
//! (RFC 6428 §3.7.2 and §3.7.4, RFC 6427 §5.3, RFC 6371 §5.1.1.3).

use vccv_common::shared::MISCONNECTIVITY_HOLD_NS;

use super::time::{Instant, MICROSECOND, SECOND};
use crate::wire::bfd::{Control, Diag};
use crate::wire::fault;
use crate::wire::mep_id::MepId;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identifiers {
    /// Sent in a CV message once a second, if present.
    pub local: Option<MepId>,
    pub remote: Option<MepId>,
}

/// The five ways of RFC 6428 §3.7.2. The engine sees one session at a time, so
/// a discriminator that is unknown and one that is another session's are alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misconnection {
    Encapsulation,
    Source(MepId),
    Discriminator(u32),
    Authentication,
}

/// Each defect lasts until its time, which is `None` while it is absent.
#[derive(Clone, Debug, Default)]
pub struct Alarms {
    misconnected: Option<Instant>,
    wrong_period: Option<Instant>,
    /// A link down indication and a lock report, each with its reporter.
    faults: [Option<(Instant, Option<[u8; 8]>)>; 2],
    /// The most telling cause of the present or latest mis-connectivity.
    pub cause: Option<Misconnection>,
}

impl Alarms {
    /// As the `alarms` of the `sessions` map.
    pub fn to_words(&self) -> [u64; 6] {
        let time = |until: Option<Instant>| until.map_or(0, |until| until.0);
        let [[a, b], [c, d]] = self.faults.map(|fault| {
            fault.map_or([0; 2], |(until, reporter)| {
                [until.0, reporter.map_or(0, u64::from_be_bytes)]
            })
        });
        [time(self.misconnected), time(self.wrong_period), a, b, c, d]
    }

    pub fn from_words([misconnected, wrong_period, a, b, c, d]: [u64; 6]) -> Self {
        let time = |word: u64| (word != 0).then_some(Instant(word));
        let faults = [(a, b), (c, d)].map(|(until, reporter)| {
            Some((time(until)?, (reporter != 0).then_some(reporter.to_be_bytes())))
        });
        Self {
            misconnected: time(misconnected),
            wrong_period: time(wrong_period),
            faults,
            cause: None,
        }
    }

    pub fn is_misconnected(&self) -> bool {
        self.misconnected.is_some()
    }

    pub fn has_wrong_period(&self) -> bool {
        self.wrong_period.is_some()
    }

    pub fn has_server_fault(&self) -> bool {
        self.faults.iter().any(Option::is_some)
    }

    /// The diagnostic with which these defects hold the session Down.
    pub fn diag(&self) -> Option<Diag> {
        let by_rank = [
            (self.is_misconnected(), Diag::MISCONNECTIVITY),
            (self.has_server_fault(), Diag::PATH_DOWN),
            (self.has_wrong_period(), Diag::TIME_EXPIRED),
        ];
        by_rank.into_iter().find_map(|(present, diag)| present.then_some(diag))
    }

    pub fn handle_misconnection(&mut self, now: Instant, cause: Misconnection) {
        // A MEP-ID names the unexpected peer, so its CC packets do not overwrite that.
        let is_named =
            self.is_misconnected() && matches!(self.cause, Some(Misconnection::Source(_)));
        if !is_named || matches!(cause, Misconnection::Source(_)) {
            self.cause = Some(cause);
        }
        self.misconnected = Some(now + MISCONNECTIVITY_HOLD_NS);
    }

    /// The defect ends 3.5 of the longest wrong period after that period's last packet.
    pub fn handle_wrong_period(&mut self, now: Instant, packet: &Control) {
        let until = now + u64::from(packet.desired_min_tx.max(1000)) * MICROSECOND / 2 * 7;
        self.wrong_period = self.wrong_period.max(Some(until));
    }

    pub fn handle_fault(&mut self, now: Instant, message: &fault::Message) {
        let state = &mut self.faults[message.kind as usize];
        if message.removed {
            state.take_if(|(_, reporter)| *reporter == message.interface);
        } else if message.link_down || message.kind == fault::Kind::Lock {
            *state = Some((
                now + u64::from(message.refresh_seconds) * SECOND / 2 * 7,
                message.interface,
            ));
        }
    }

    pub fn deadline(&self) -> Instant {
        let faults = self.faults.map(|fault| fault.map(|(until, _)| until));
        [self.misconnected, self.wrong_period]
            .into_iter()
            .chain(faults)
            .flatten()
            .min()
            .unwrap_or(Instant::NEVER)
    }

    pub fn handle_time(&mut self, now: Instant) {
        self.misconnected.take_if(|until| *until <= now);
        self.wrong_period.take_if(|until| *until <= now);
        for fault in &mut self.faults {
            fault.take_if(|(until, _)| *until <= now);
        }
    }
}
