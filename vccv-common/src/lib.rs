//! What the XDP program and userspace must agree on: code points, map layouts,
//! the classifier and the forwarder, which compile for both.
#![no_std]

pub mod burst;
pub mod classify;
pub mod codes;
mod compat;
pub mod counters;
pub mod forward;
pub mod maps;
pub mod near_miss;
pub mod shared;
pub mod tag;
