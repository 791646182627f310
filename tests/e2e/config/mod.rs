//! Configuration files, and changes to a running daemon.

mod examples;
mod reload;
