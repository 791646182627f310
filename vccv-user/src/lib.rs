//! The types of `vccvd`'s control socket, and a client for it.
//!
//! ```no_run
//! use vccv_user::api::{Request, Stats};
//!
//! let socket = std::path::Path::new("/run/vccv/vccvd.sock");
//! let stats: Stats = vccv_user::Reply::request(socket, &Request::Stats)?.parse()?;
//! println!("{} of {} sessions are up", stats.sessions_up, stats.sessions);
//! # anyhow::Ok(())
//! ```
//!
//! The modules that are hidden here are the inside of `vccvd` and `vccvctl`.
//! `docs/architecture.md` has their map.

pub mod api;
mod compat;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod ctl;
#[doc(hidden)]
pub mod daemon;
#[doc(hidden)]
#[allow(unsafe_code)]
pub mod dataplane;
#[doc(hidden)]
pub mod engine;
mod netlink;
#[doc(hidden)]
pub mod proto;
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub mod wire;

#[doc(hidden)]
pub use compat::doctor;
#[doc(inline)]
pub use ctl::Reply;
