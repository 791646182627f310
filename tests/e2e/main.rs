//! End-to-end tests of the real binaries and the compiled XDP object. Those that
//! need root are ignored by plain `cargo test`; `cargo xtask test` runs them all.

mod support;

mod actions;
mod authentication;
mod bursts;
mod captures;
mod classifier;
mod cli;
mod dataplane;
mod decode;
mod diagnosis;
mod encapsulations;
mod forwarding;
mod forwarding_devices;
mod install;
mod interop;
mod l2tp;
mod layers;
mod lifecycle;
mod links;
mod manual;
mod mpls_tp;
mod near_misses;
mod observation;
mod pings;
mod protection;
mod queues;
mod released;
mod reload;
mod routers;
mod routing;
mod signalling;
mod sockets;
mod status;
mod survival;
mod upgrade;
mod verdict;
mod vm;
mod vm_forwarding;
mod vm_routing;
mod vm_server;
