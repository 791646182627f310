//! Keeps a session's state in the pinned `sessions` and `peers` maps.

use std::sync::atomic::Ordering::{Relaxed, Release};

use super::Entry;
use crate::engine::Shared;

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
        let ([a, b], [c, d]) =
            (self.monitor.bfd.history().to_bytes(), self.monitor.sender().history().to_bytes());
        slot.peer().history.store(u32::from_le_bytes([a, b, c, d]), Relaxed);
        let sink = self.monitor.sender().remote();
        slot.peer()
            .sink
            .store(u32::from_le_bytes([sink.state as u8, sink.diag.code(), 0, 0]), Relaxed);
        self.save_sequence(shared);
        self.save_peer_sequence(shared);
        saved.identity.store(self.identity, Release);
    }

    pub(super) fn save_sequence(&self, shared: &Shared) {
        let sequence = self.monitor.auth.as_ref().map_or(0, |auth| auth.next_sequence);
        shared.slot(self.session).saved().auth_sequence.store(sequence, Relaxed);
    }

    #[inline]
    pub(super) fn save_peer_sequence(&self, shared: &Shared) {
        let (sequence, known_until) =
            self.monitor.auth.as_ref().map(|auth| auth.window()).unwrap_or_default();
        let peer = shared.slot(self.session).peer();
        peer.auth_sequence.store(sequence, Relaxed);
        peer.auth_known_until_ns.store(known_until.0, Relaxed);
    }
}
