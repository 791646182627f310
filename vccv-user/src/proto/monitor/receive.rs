//! Reception, in the order of RFC 5880 §6.8.6. For MPLS-TP, some of the reasons
//! to discard a packet are mis-connectivity as well.

use vccv_common::tag::Message;

use super::Monitor;
use crate::proto::bfd::{Discard, Role, Session};
use crate::proto::mep::Misconnection;
use crate::proto::time::Instant;
use crate::wire::bfd::{Control, State};
use crate::wire::fault;
use crate::wire::mep_id::MepId;

impl Monitor {
    /// Returns the packet if it was a control packet for `self.bfd`.
    pub fn handle_message(
        &mut self,
        now: Instant,
        message: Message,
        payload: &[u8],
    ) -> Result<Option<Control>, Discard> {
        self.handle_timed_message(now, None, message, payload)
    }

    /// `arrival` is when it reached this host, if that is known.
    pub(crate) fn handle_timed_message(
        &mut self,
        now: Instant,
        arrival: Option<Instant>,
        message: Message,
        payload: &[u8],
    ) -> Result<Option<Control>, Discard> {
        let result = match message {
            Message::Bfd => self.handle_control(now, arrival, payload),
            Message::Verification => self.handle_verification(now, payload).map(|()| None),
            Message::Fault => self.handle_fault(now, payload).map(|()| None),
            _ => {
                Err(self.misconnect(now, Misconnection::Encapsulation, Discard::WrongEncapsulation))
            }
        };
        if self.mep.is_some() {
            self.apply_alarms();
        }
        result
    }

    fn misconnect(&mut self, now: Instant, cause: Misconnection, discard: Discard) -> Discard {
        if let Some(mep) = &mut self.mep
            && self.bfd.profile().role != Role::Head
        {
            mep.alarms.handle_misconnection(now, cause);
        }
        discard
    }

    /// In independent mode two sessions share the path. Until discriminators are
    /// known, a packet that asks for no packets is a source's, and so for our sink.
    fn addressee(&mut self, packet: &Control) -> (&mut Session, bool) {
        let is_for = |source: &Session| match packet.your_discriminator {
            0 => packet.required_min_rx != 0,
            discriminator => discriminator == source.discriminator(),
        };
        match self.mep.as_mut().and_then(|mep| mep.source.as_mut()) {
            Some(source) if is_for(source) => (source, false),
            _ => (&mut self.bfd, true),
        }
    }

    /// Checks the discriminators and the authentication.
    fn admit(&mut self, now: Instant, packet: &Control, payload: &[u8]) -> Result<(), Discard> {
        match self.addressee(packet).0.check(packet) {
            Err(discard @ Discard::WrongDiscriminator) => {
                return Err(self.misconnect(
                    now,
                    Misconnection::Discriminator(packet.your_discriminator),
                    discard,
                ));
            }
            result => result?,
        }
        if self.addressee(packet).0.is_from_unexpected_peer(packet) {
            return Err(Discard::WrongDiscriminator);
        }
        let verified = match (&mut self.auth, packet.authenticated) {
            (None, false) => Ok(()),
            (None, true) => Err(Discard::UnexpectedAuth),
            (Some(_), false) => Err(Discard::MissingAuth),
            (Some(auth), true) => auth.verify(now, packet, &payload[..usize::from(packet.length)]),
        };
        match verified {
            // A packet that was merely late or repeated is not from an unexpected peer.
            Ok(()) | Err(Discard::AuthSequence) => verified,
            Err(discard) => Err(self.misconnect(now, Misconnection::Authentication, discard)),
        }
    }

    fn handle_control(
        &mut self,
        now: Instant,
        arrival: Option<Instant>,
        payload: &[u8],
    ) -> Result<Option<Control>, Discard> {
        let packet = Control::parse(payload)?;
        let is_overtaken = self.addressee(&packet).0.is_overtaken(arrival);
        match self.admit(now, &packet, payload) {
            // It is as good as lost, which BFD bears.
            Ok(()) | Err(Discard::AuthSequence) if is_overtaken => return Ok(None),
            result => result?,
        }
        let (session, is_main) = self.addressee(&packet);
        if session.is_unexpected_period(&packet)
            && let Some(mep) = &mut self.mep
        {
            mep.alarms.handle_wrong_period(now, &packet);
            self.apply_alarms();
        }
        let was_up = self.bfd.state() == State::Up;
        let session = self.addressee(&packet).0;
        session.note_arrival(arrival);
        session.handle_packet(now, &packet);
        // A source shares the sequence numbers of its sink, which may have timed out.
        let detection_time = session.detection_time().max(self.bfd.detection_time());
        if let Some(auth) = &mut self.auth {
            // §6.8.1: after twice the detection time in silence, any sequence number will do.
            auth.known_until = now + 2 * detection_time;
        }
        if !was_up
            && self.bfd.state() == State::Up
            && let Some(source) = self.mep.as_mut().and_then(|mep| mep.source.as_mut())
        {
            // Until now, the far sink could not have been heard.
            source.handle_repeat(now);
        }
        Ok(is_main.then_some(packet))
    }

    /// RFC 6428 §3.6: the state, diagnostic, Poll and Final of a CV message mean nothing.
    fn handle_verification(&mut self, now: Instant, payload: &[u8]) -> Result<(), Discard> {
        let packet = Control::parse(payload)?;
        let id = MepId::parse(&payload[usize::from(packet.length)..]).ok_or(Discard::BadLength)?;
        if self.mep.as_ref().is_none_or(|mep| mep.ids.remote != Some(id)) {
            return Err(self.misconnect(now, Misconnection::Source(id), Discard::WrongMepId));
        }
        self.admit(now, &Control { state: State::Down, ..packet }, payload)?;
        // Before Up, they would hide that no CC packet gets through.
        if self.bfd.state() == State::Up {
            self.bfd.handle_repeat(now);
        }
        Ok(())
    }

    fn handle_fault(&mut self, now: Instant, payload: &[u8]) -> Result<(), Discard> {
        let message = fault::Message::parse(payload).ok_or(Discard::BadFault)?;
        self.mep.iter_mut().for_each(|mep| mep.alarms.handle_fault(now, &message));
        Ok(())
    }
}
