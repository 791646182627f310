//! Restarts and crashes.

mod handover;
mod live_state;
mod stand_ins;
mod stored_state;
