//! What the XDP program and userspace must agree on: code points, map layouts,
//! and the classifier, which compiles for both.
#![no_std]

pub mod classify;
pub mod codes;
pub mod counters;
pub mod maps;
pub mod shared;
pub mod tag;
