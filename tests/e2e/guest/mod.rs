//! Drivers and kernel features that a host may lack. `cargo xtask test --vm` runs these.

mod bonds;
mod bursts;
mod l2tp;
mod labelled_routes;
mod server;
mod tc_far_pe;
mod vlan_devices;
mod vrfs;
mod wire;
