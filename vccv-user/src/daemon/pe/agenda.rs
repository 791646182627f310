//! Which sessions must be looked at, and in what order. Each round serves a bounded number from
//! each queue, so no amount of bulk work delays an urgent session by more than a round.

use std::collections::{BTreeSet, HashMap, VecDeque};

use crate::proto::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// The session's port, its peer or its operator has spoken.
    Urgent,
    /// The session's next hop has changed, and its frames must follow before anything else is done.
    Reroutes,
    /// The session's engine has reported, or its timer is due.
    Events,
    /// The session is one of many that a change concerns.
    Bulk,
}

/// What is noted about a session, besides the queues that it is in.
#[derive(Clone, Copy)]
pub enum Mark {
    /// Its entries in the classifier and its route in the engine are out of date.
    Rewire = 4,
    /// A plan has changed it, or has added it, and has yet to settle its service and its circuit.
    Changed,
    Added,
    /// An order that changes its condition is waiting to be sent, or is being carried out.
    Ordered,
    OrderSent,
}

#[derive(Default)]
pub struct Agenda {
    /// Each session has one bit for each queue and for each mark.
    bits: Vec<u16>,
    queues: [VecDeque<u32>; 4],
    timers: BTreeSet<(Instant, u32)>,
    due: HashMap<u32, Instant>,
    ordered: Vec<u32>,
    sent: Vec<u32>,
    /// These sessions are urgent once the PE may act again.
    deferred: BTreeSet<u32>,
}

impl Agenda {
    /// Returns whether the bit was set before.
    fn set(&mut self, number: u32, bit: u16, is_set: bool) -> bool {
        let index = number as usize;
        self.bits.resize(self.bits.len().max(index + 1), 0);
        let before = self.bits[index];
        self.bits[index] = before & !(1 << bit) | u16::from(is_set) << bit;
        before >> bit & 1 == 1
    }

    fn get(&self, number: u32, bit: u16) -> bool {
        self.bits.get(number as usize).is_some_and(|bits| bits >> bit & 1 == 1)
    }

    pub fn push(&mut self, queue: Queue, number: u32) {
        if !self.set(number, queue as u16, true) {
            self.queues[queue as usize].push_back(number);
        }
    }

    pub fn pop(&mut self, queue: Queue) -> Option<u32> {
        let number = self.queues[queue as usize].pop_front()?;
        self.set(number, queue as u16, false);
        Some(number)
    }

    pub fn is_queued(&self, queue: Queue, number: u32) -> bool {
        self.get(number, queue as u16)
    }

    pub fn is_empty(&self, queue: Queue) -> bool {
        self.queues[queue as usize].is_empty()
    }

    pub fn is_idle(&self) -> bool {
        self.queues.iter().all(VecDeque::is_empty)
            && self.ordered.is_empty()
            && self.sent.is_empty()
    }

    pub fn mark(&mut self, mark: Mark, number: u32) {
        if !self.set(number, mark as u16, true) && matches!(mark, Mark::Ordered) {
            self.ordered.push(number);
        }
    }

    /// Returns whether the session had the mark.
    pub fn unmark(&mut self, mark: Mark, number: u32) -> bool {
        self.set(number, mark as u16, false)
    }

    pub fn has(&self, marks: &[Mark], number: u32) -> bool {
        marks.iter().any(|&mark| self.get(number, mark as u16))
    }

    /// Replaces the session's timer.
    pub fn schedule(&mut self, number: u32, at: Instant) {
        if let Some(old) = self.due.remove(&number) {
            self.timers.remove(&(old, number));
        }
        if at != Instant::NEVER {
            self.due.insert(number, at);
            self.timers.insert((at, number));
        }
    }

    pub fn defer(&mut self, number: u32) {
        self.deferred.insert(number);
    }

    pub fn release_deferred(&mut self) {
        std::mem::take(&mut self.deferred).into_iter().for_each(|it| self.push(Queue::Urgent, it));
    }

    /// Queues the sessions whose orders the last round sent, and at most `most` whose timers are due.
    pub fn begin_round(&mut self, now: Instant, most: usize) {
        for number in std::mem::take(&mut self.sent) {
            self.unmark(Mark::OrderSent, number);
            self.push(Queue::Events, number);
        }
        for _ in 0..most {
            let Some(&(_, number)) = self.timers.first().filter(|&&(at, _)| at <= now) else {
                break;
            };
            self.schedule(number, Instant::NEVER);
            self.push(Queue::Events, number);
        }
    }

    /// Returns when the next round is due.
    pub fn end_round(&mut self) -> Instant {
        for number in std::mem::take(&mut self.ordered) {
            self.unmark(Mark::Ordered, number);
            self.set(number, Mark::OrderSent as u16, true);
            self.sent.push(number);
        }
        let timer = self.timers.first().map_or(Instant::NEVER, |&(at, _)| at);
        if self.is_idle() { timer } else { Instant(0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_session_is_in_a_queue_once_and_has_one_timer() {
        let mut agenda = Agenda::default();
        [(0, 5), (0, 9), (1, 7)]
            .into_iter()
            .for_each(|(number, at)| agenda.schedule(number, Instant(at)));
        agenda.push(Queue::Events, 1);
        agenda.begin_round(Instant(8), 10);
        assert_eq!([(); 2].map(|()| agenda.pop(Queue::Events)), [Some(1), None]);
        assert_eq!(agenda.end_round(), Instant(9));
    }

    #[test]
    fn an_order_is_awaited_until_the_round_after_it_is_sent() {
        let (mut agenda, marks) = (Agenda::default(), [Mark::Ordered, Mark::OrderSent]);
        agenda.mark(Mark::Ordered, 3);
        agenda.begin_round(Instant(0), 10);
        assert_eq!((agenda.end_round(), agenda.has(&marks, 3)), (Instant(0), true));
        agenda.begin_round(Instant(0), 10);
        assert_eq!((agenda.pop(Queue::Events), agenda.has(&marks, 3)), (Some(3), false));
    }
}
