//! Reads the kernel's links, neighbours, addresses and routes, follows their changes, and makes
//! the few changes that we ask for.

mod addresses;
mod changes;
mod far_pe;
mod link;
mod mtu;
mod namespaces;
mod port;
mod requests;
mod routes;
#[cfg(test)]
pub mod samples;
mod subscription;
mod tables;
mod trigger_pairs;
mod update;
mod xdp_features;

pub use changes::{Flag, KernelChange};
pub use far_pe::{FarPe, RoutedHop};
pub use link::{Link, LinkKind};
pub(crate) use mtu::detach;
pub use namespaces::Namespaces;
pub use port::Port;
#[cfg(test)]
pub use routes::Route;
#[cfg(test)]
pub use routes::RouteHop;
pub use routes::{Destination, RouteChanges, RouteSource, Routes};
pub use subscription::Subscription;
pub use tables::{Changed, Hop, Neighbour, Tables};
pub use trigger_pairs::TriggerPairs;
pub use update::Update;
pub use xdp_features::XdpFeatures;
