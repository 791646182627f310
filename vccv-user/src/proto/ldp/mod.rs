//! LDP for pseudowires, and for nothing else: targeted hellos, the session
//! (RFC 5036 §2.5), and label mappings with the VCCV parameter (RFC 8077).

mod binding;
mod bindings;
mod discovery;
mod neighbor;

pub(crate) use binding::Options;
pub use binding::{Agreement, Local, Outcome, Trouble};
pub(crate) use discovery::TargetedHello;
pub(crate) use neighbor::SavedNeighbor;
pub use neighbor::{Action, Neighbor, Phase, Settings};

#[cfg(test)]
mod tests;
