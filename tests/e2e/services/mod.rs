//! Customers' circuits, their frames and their protection.

mod circuit_devices;
mod failure_actions;
mod forwarding;
mod lan_example;
mod protection;
mod routed;
mod signalled;
mod status;
