//! Labs of network namespaces that run the real programs, for the end-to-end
//! tests, the demo, the soak and the benchmark. Everything is cleaned up on drop.

pub mod baselines;
pub mod configs;
pub mod contender;
pub mod customer;
pub mod failover;
mod lab;
mod netns;
pub mod peers;
mod process;
mod raw;
pub mod routed;
pub mod traffic;
pub mod usage;
mod vccvd;
pub mod veth;
pub mod wait;

pub use lab::{Lab, Side};
pub use netns::{Namespace, on_own_thread};
pub use process::{Process, binary, install, output};
pub use raw::RawSocket;
pub use vccvd::{Vccvd, Watch};
