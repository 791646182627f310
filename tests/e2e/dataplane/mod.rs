//! The XDP program, its maps and its sockets.

mod classifier;
mod near_misses;
mod pins;
mod sockets;
