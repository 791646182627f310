//! The attachment circuit's state, and how faults map to status bits and BFD
//! diagnostics (RFC 6310 §6.1, RFC 7023).

use serde::{Deserialize, Serialize};

use crate::wire::bfd::Diag;
use crate::wire::status::Status;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Circuit {
    #[default]
    Up,
    Down,
    RxFault,
    TxFault,
}

impl Circuit {
    pub fn status(self) -> Status {
        match self {
            Self::Up => Status::CLEAR,
            Self::Down => Status::AC_RECEIVE | Status::AC_TRANSMIT,
            Self::RxFault => Status::AC_RECEIVE,
            Self::TxFault => Status::AC_TRANSMIT,
        }
    }

    pub fn from_status(status: Status) -> Self {
        [Self::Up, Self::RxFault, Self::TxFault, Self::Down][(status.0 >> 1 & 3) as usize]
    }
}

/// A forward defect outranks a reverse one.
pub fn to_diag(status: Status) -> Diag {
    if status.is_forward_defect() {
        Diag::FORWARD_DEFECT
    } else if status.is_reverse_defect() {
        Diag::REVERSE_DEFECT
    } else {
        Diag::NONE
    }
}

/// A diagnostic says only the direction, so it reads as a fault of the circuit.
pub fn from_diag(diag: Diag) -> Status {
    match diag {
        Diag::FORWARD_DEFECT => Status::AC_RECEIVE,
        Diag::REVERSE_DEFECT => Status::AC_TRANSMIT,
        _ => Status::CLEAR,
    }
}
