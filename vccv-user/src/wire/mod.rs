//! Wire formats, one a file. Parsers check lengths and never panic.

pub mod bfd;
pub mod ethernet;
pub mod ip;
pub mod mpls;
