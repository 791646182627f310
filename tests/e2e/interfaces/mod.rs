//! Devices: attachment, links, queues and the ways to transmit.

mod attachment;
mod bursts;
mod chaining;
mod links;
mod queues;
