//! What earlier versions wrote, and upgrades from them.

mod configuration;
mod upgrade;
