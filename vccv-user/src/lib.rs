//! The userspace of vccv. `docs/architecture.md` has the map.

pub mod api;
pub mod config;
pub mod ctl;
pub mod daemon;
#[allow(unsafe_code)]
pub mod dataplane;
pub mod doctor;
pub mod engine;
pub mod proto;
pub mod sim;
pub mod wire;
