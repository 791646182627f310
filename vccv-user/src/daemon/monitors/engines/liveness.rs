//! Lets any thread find out whether the engine threads still go round their loops.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::channel::Waker;

/// A question that an engine answers in each round.
#[derive(Clone, Default)]
pub(super) struct Question(Arc<AtomicBool>);

impl Question {
    #[inline]
    pub fn answer(&self) {
        self.0.store(false, Relaxed);
    }
}

#[derive(Clone, Default)]
pub struct Liveness(pub(super) Vec<(Question, Waker)>);

impl Liveness {
    pub fn ask(&self) {
        for (question, waker) in &self.0 {
            question.0.store(true, Relaxed);
            waker.wake();
        }
    }

    /// Returns an engine that has not answered the last question.
    pub fn silent_engine(&self) -> Option<usize> {
        self.0.iter().position(|(question, _)| question.0.load(Relaxed))
    }
}
