//! Restarts and crashes.

mod handover;
mod stand_ins;
mod stored_state;
