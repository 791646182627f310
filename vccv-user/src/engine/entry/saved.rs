//! A session's state in the pinned `sessions` map, and resuming from another process's.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{Entry, Turn};
use crate::engine::{EngineIo, Predecessor, Shared};
use crate::proto::bfd::{Memory, Remote, Role, SLOW_INTERVAL};
use crate::proto::mep::Alarms;
use crate::proto::time::{Instant, MICROSECOND};
use crate::wire::bfd::{Control, Diag, State};

/// The latest time at which a peer may still have a session of the previous process Up.
fn credible_until(previous: &Shared, number: u32, memory: &Memory, multiplier: u8) -> Instant {
    let detection_time = u64::from(memory.tx_in_force.max(memory.remote.min_rx))
        * u64::from(multiplier)
        * MICROSECOND;
    let engine = number
        .checked_rem(previous.settings.engine_count.load(Relaxed))
        .and_then(|i| previous.pulses.get(i as usize));
    Instant(engine.map_or(0, |pulse| pulse.alive_until_ns.load(Relaxed)))
        + previous.settings.restart_grace_ns.load(Relaxed)
        + detection_time
}

impl Entry {
    pub(in crate::engine) fn save(&self, shared: &Shared) {
        let (slot, memory) = (shared.slot(self.session), self.monitor.bfd.memory());
        let (saved, remote, source) = (slot.saved(), memory.remote, self.monitor.source());
        let source_state = source.map_or(0, |source| source.state() as u8);
        for (word, value) in [
            (&saved.local_discriminator, self.monitor.bfd.discriminator()),
            (&saved.remote_discriminator, remote.discriminator),
            (
                &saved.local,
                u32::from_le_bytes([
                    memory.state as u8,
                    memory.diag.code(),
                    memory.silent.into(),
                    source_state,
                ]),
            ),
            (
                &saved.remote,
                u32::from_le_bytes([
                    remote.state as u8,
                    remote.diag.code(),
                    remote.multiplier,
                    remote.demand.into(),
                ]),
            ),
            (&saved.remote_min_tx_us, remote.min_tx),
            (&saved.remote_min_rx_us, remote.min_rx),
            (&saved.tx_in_force_us, self.monitor.sender().timers().tx_in_force()),
            (&saved.rx_in_force_us, memory.rx_in_force),
            (&saved.source_port, self.source_port.into()),
            (&saved.sink_discriminator, source.map_or(0, |source| source.remote().discriminator)),
        ] {
            word.store(value, Relaxed);
        }
        if let Some(mep) = &self.monitor.mep {
            saved
                .alarms
                .iter()
                .zip(mep.alarms.to_words())
                .for_each(|(word, value)| word.store(value, Relaxed));
        }
        self.save_sequence(shared);
        saved.identity.store(self.identity, Release);
    }

    pub(super) fn save_sequence(&self, shared: &Shared) {
        let sequence = self.monitor.auth.as_ref().map_or(0, |auth| auth.next_sequence);
        shared.slot(self.session).saved().auth_sequence.store(sequence, Relaxed);
    }

    pub(in crate::engine) fn resume(
        &mut self,
        predecessor: &Predecessor,
        turn: &mut Turn<'_, impl EngineIo>,
    ) {
        let previous = predecessor.arrays();
        let is_present = |&number: &u32| (number as usize) < previous.capacity();
        let Some(number) = self.predecessor.take().filter(is_present) else { return };
        let old = previous.slot(number);
        let saved = old.saved();
        if saved.identity.load(Acquire) != self.identity {
            return;
        }
        let [state, diag, silent, source_state] = saved.local.load(Relaxed).to_le_bytes();
        let [remote_state, remote_diag, multiplier, demand] =
            saved.remote.load(Relaxed).to_le_bytes();
        let remote = Remote {
            discriminator: saved.remote_discriminator.load(Relaxed),
            state: State::from_bits(remote_state),
            diag: Diag::from_bits(remote_diag),
            demand: demand != 0,
            multiplier,
            min_tx: saved.remote_min_tx_us.load(Relaxed),
            min_rx: saved.remote_min_rx_us.load(Relaxed),
        };
        let (tx_in_force, rx_in_force) =
            (saved.tx_in_force_us.load(Relaxed).max(1000), saved.rx_in_force_us.load(Relaxed));
        let mut memory = Memory {
            state: State::from_bits(state),
            diag: Diag::from_bits(diag),
            silent: silent != 0,
            remote,
            tx_in_force,
            rx_in_force,
        };
        let slot = turn.shared.slot(self.session);
        let (ours, down_count, tx_packets) =
            (slot.saved(), saved.down_count.load(Relaxed), saved.tx_packets.load(Relaxed));
        slot.set_since(Instant(saved.since_ns.load(Relaxed)));
        ours.down_count.store(down_count, Relaxed);
        // Absorbed packets were counted in the `heartbeats` map.
        ours.rx_packets.store(saved.rx_packets.load(Relaxed).wrapping_add(old.absorbed()), Relaxed);
        ours.tx_packets.store(tx_packets, Relaxed);
        turn.stats.down_count += u64::from(down_count);
        turn.stats.tx_packets += tx_packets;
        if let Some(auth) = &mut self.monitor.auth {
            auth.next_sequence = saved.auth_sequence.load(Relaxed);
        }
        let has_lapsed =
            turn.now > credible_until(previous, number, &memory, self.configured.multiplier);
        let is_enabled = self.monitor.bfd.state() != State::AdminDown;
        let alarms = Alarms::from_words(saved.alarms.each_ref().map(|word| word.load(Relaxed)));
        // A daemon that was killed while it said goodbye leaves an AdminDown that nobody asked for.
        if (has_lapsed && is_enabled) || is_enabled == (memory.state == State::AdminDown) {
            self.monitor.resume_alarms(alarms);
            if memory.state == State::Up {
                slot.count_down();
                turn.stats.down_count += 1;
            }
            slot.set_since(turn.now);
            return self.publish(turn, 0);
        }

        let last_tx = Instant(previous.stand_ins[number as usize].last_sent_ns.load(Relaxed));
        if let Some(source) = self.monitor.mep.as_mut().and_then(|mep| mep.source.as_mut()) {
            let sink = Remote {
                discriminator: saved.sink_discriminator.load(Relaxed),
                state: State::Up,
                multiplier: 3,
                min_tx: SLOW_INTERVAL,
                ..Remote::UNKNOWN
            };
            source.resume(
                turn.now,
                last_tx,
                Memory {
                    state: State::from_bits(source_state),
                    silent: false,
                    remote: sink,
                    rx_in_force: 0,
                    ..memory
                },
            );
            memory.tx_in_force = SLOW_INTERVAL;
        }
        self.monitor.bfd.resume(turn.now, last_tx, memory);
        self.monitor.resume_alarms(alarms);
        if self.monitor.bfd.profile().role != Role::Off {
            // Carrying on is no change, and so no event.
            turn.stats.count(&self.reported, -1);
            self.reported = self.monitor.condition();
            turn.stats.count(&self.reported, 1);
        }
        let words = previous.heartbeats[number as usize]
            .expected
            .each_ref()
            .map(|word| word.load(Relaxed).to_ne_bytes());
        let expected =
            Control::parse(words.as_flattened()).ok().filter(|_| self.monitor.auth.is_none());
        self.set_expected(expected, turn);
        slot.set_last_sent(last_tx);
        self.publish(turn, 0);
    }
}
