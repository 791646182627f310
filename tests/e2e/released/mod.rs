//! What earlier versions wrote, and upgrades from them.

mod baselines;
mod configuration;
mod upgrade;
