//! Why a packet that reached the engine was not accepted.

use crate::proto::drops::reasons;
use crate::wire::bfd::Error;

reasons! {
    Discard:
    UnknownSession => "unknown_session",
    BadChecksum => "bad_checksum",
    BadVersion => "bad_version",
    BadLength => "bad_length",
    ZeroMultiplier => "zero_multiplier",
    Multipoint => "multipoint_bit",
    ZeroDiscriminator => "zero_my_discriminator",
    WrongDiscriminator => "wrong_your_discriminator",
    UpWithoutDiscriminator => "zero_your_discriminator",
    UnexpectedAuth => "auth_unexpected",
    MissingAuth => "auth_missing",
    AuthType => "auth_wrong_type",
    AuthKeyId => "auth_unknown_key",
    AuthSequence => "auth_sequence",
    AuthFailed => "auth_failed",
    WrongEncapsulation => "wrong_encapsulation",
    WrongMepId => "wrong_mep_id",
    BadFault => "bad_fault_message",
    ControlPlaneBusy => "control_plane_busy",
}

impl From<Error> for Discard {
    fn from(error: Error) -> Self {
        match error {
            Error::Version => Self::BadVersion,
            Error::Truncated | Error::Length => Self::BadLength,
        }
    }
}
