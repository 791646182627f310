//! What earlier versions wrote, and upgrades from them.

mod baselines;
mod configuration;
mod names;
mod network;
mod socket;
mod state_files;
mod upgrade;
