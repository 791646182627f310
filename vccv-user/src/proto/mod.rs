//! Protocol logic. Nothing here does I/O, reads a clock or has a global random source.

pub mod bfd;
pub mod defects;
pub mod encap;
pub mod time;
pub mod vccv;
