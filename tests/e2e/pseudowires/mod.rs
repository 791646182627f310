//! Encapsulations, signalling and status.

mod capabilities;
mod circuit_status;
mod encapsulations;
mod l2tp;
mod ldp;
mod usability;
