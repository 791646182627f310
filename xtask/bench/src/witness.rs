//! Gaps and detection times of a few sessions, taken from the wire, so that every
//! contender is measured in the same way.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::Result;
use vccv_lab::{Lab, RawSocket, Side};
use vccv_user::wire::bfd::{Control, Diag, State};

pub struct Witness {
    tap: RawSocket,
    /// By the sender's discriminator: when it last said Up, and to whom.
    last_up: HashMap<u32, (Duration, u32)>,
    pub largest_gap: Duration,
    /// From the last packet that reached a session to its first Down packet.
    pub detections: Vec<Duration>,
}

impl Witness {
    pub fn new(lab: &Lab) -> Result<Self> {
        let mut tap = RawSocket::open(&lab.wire, Side::B.name())?;
        tap.both_ways = true;
        Ok(Self {
            tap,
            last_up: HashMap::new(),
            largest_gap: Duration::ZERO,
            detections: Vec::new(),
        })
    }

    /// Takes in what has crossed the wire so far.
    pub fn read(&mut self) -> Result<()> {
        for (time, frame) in self.tap.collect(Duration::ZERO)? {
            // After one label and the ACH, or after IPv4 and UDP.
            let at = if frame[12] == 0x88 { 22 } else { 42 };
            let Some(Ok(packet)) = frame.get(at..).map(Control::parse) else { continue };
            if packet.state == State::Up {
                let before =
                    self.last_up.insert(packet.my_discriminator, (time, packet.your_discriminator));
                self.largest_gap = self
                    .largest_gap
                    .max(before.map_or(Duration::ZERO, |(then, _)| time.saturating_sub(then)));
            } else if let Some((_, peer)) = self.last_up.remove(&packet.my_discriminator)
                && packet.diag == Diag::TIME_EXPIRED
                && let Some((heard, _)) = self.last_up.remove(&peer)
            {
                self.detections.push(time.saturating_sub(heard));
            }
        }
        Ok(())
    }
}
