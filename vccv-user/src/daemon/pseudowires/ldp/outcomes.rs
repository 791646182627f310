//! The outcomes of signalling that wait to be applied.

use std::collections::{HashMap, VecDeque};

use crate::daemon::pseudowires::PseudowireId;
use crate::proto::ldp::Outcome;

/// A pseudowire's later outcome replaces its earlier one, so a label that is withdrawn and mapped
/// again at once disturbs nothing.
#[derive(Default)]
pub(super) struct Outcomes {
    latest: HashMap<PseudowireId, Outcome>,
    order: VecDeque<PseudowireId>,
}

impl Outcomes {
    pub fn is_empty(&self) -> bool {
        self.latest.is_empty()
    }

    pub fn push(&mut self, id: PseudowireId, outcome: Outcome) {
        if self.latest.insert(id, outcome).is_none() {
            self.order.push_back(id);
        }
    }

    pub fn forget(&mut self, id: PseudowireId) {
        self.latest.remove(&id);
    }

    pub fn pop(&mut self) -> Option<(PseudowireId, Outcome)> {
        let found = std::iter::from_fn(|| self.order.pop_front())
            .find_map(|id| self.latest.remove_entry(&id));
        if found.is_none() {
            // A session's start has an outcome for every pseudowire, and the room is not needed again.
            *self = Self::default();
        }
        found
    }
}
