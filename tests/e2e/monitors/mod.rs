//! The checks: BFD, pings and MEPs.

mod authentication;
mod engine_tuning;
mod floods;
mod mismatches;
mod mpls_tp;
mod pings;
