//! What operators and their programs see: `vccvctl`, events, metrics and captures.

mod capture;
mod decode;
mod doctor;
mod events;
mod metrics;
mod top;
mod vccvctl;
