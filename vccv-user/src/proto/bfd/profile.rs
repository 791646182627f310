//! The variations on the one state machine.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Role {
    /// RFC 5880, and RFC 6428's coordinated mode.
    #[default]
    Peer,
    /// The two halves of RFC 6428's independent mode (§3.7.5, figures 8 and 9).
    Source,
    Sink,
    /// The two ends of a one-way path (RFC 8562).
    Head,
    Tail,
    /// No BFD runs; the session can only be enabled and disabled.
    Off,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub role: Role,
    /// Sends nothing until the peer has.
    pub passive: bool,
    /// RFC 6428 §3.7: both timers start at one second, the peer's discriminator is
    /// remembered through a fault, and AdminDown lasts one detection time.
    pub transport: bool,
    /// The timers are as configured in every state, and are not negotiated.
    pub fixed_timers: bool,
}

impl Role {
    /// The value of a MEP's `role` key.
    pub(crate) fn mep_name(self) -> &'static str {
        match self {
            Self::Sink => "independent",
            Self::Head => "source",
            Self::Tail => "sink",
            _ => "coordinated",
        }
    }
}
