//! End-to-end tests of the real binaries and the compiled XDP object. Those that
//! need root are ignored by plain `cargo test`; `cargo xtask test` runs them all.

mod support;

mod clients;
mod config;
mod daemon;
mod dataplane;
mod guest;
mod interfaces;
mod interop;
mod monitors;
mod packaging;
mod paths;
mod project;
mod pseudowires;
mod released;
mod restart;
mod services;
