//! The classifier's tables in ordinary memory.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use vccv_common::classify::Tables;
use vccv_common::maps::{Channel, L2tpKey, L2tpSession, LabelKey, PeerKey};
use vccv_common::shared::{FEATURE_L2TP, FEATURE_TP_LSP, MODE_BLOCK};

use crate::engine::Shared;
use crate::proto::encap::Match;

pub struct HostTables {
    shared: Shared,
    entries: HashMap<Match, Match>,
    pub tunnel_labels: HashSet<u32>,
}

impl HostTables {
    /// `shared` says which sessions are blocked.
    pub fn new(shared: Shared) -> Self {
        Self { shared, entries: HashMap::new(), tunnel_labels: HashSet::new() }
    }

    pub fn insert(&mut self, entry: Match) {
        self.entries.insert(entry.key(), entry);
    }

    pub fn remove(&mut self, entry: Match) {
        self.entries.remove(&entry.key());
    }
}

impl Tables for HostTables {
    fn label(&self, key: &LabelKey) -> Option<Channel> {
        let Match::Label(_, channel) = self.entries.get(&Match::Label(*key, Channel::default()))?
        else {
            return None;
        };
        Some(*channel)
    }

    fn is_local_tunnel(&self, label: u32) -> bool {
        self.tunnel_labels.contains(&label)
    }

    fn ip_peer(&self, key: &PeerKey) -> Option<u32> {
        let Match::Peer(_, session) = self.entries.get(&Match::Peer(*key, 0))? else { return None };
        Some(*session)
    }

    fn l2tp_session(&self, key: &L2tpKey) -> Option<&L2tpSession> {
        let Match::L2tp(_, session) =
            self.entries.get(&Match::L2tp(*key, L2tpSession::default()))?
        else {
            return None;
        };
        Some(session)
    }

    fn features(&self) -> u32 {
        FEATURE_L2TP | FEATURE_TP_LSP
    }

    fn is_any_blocked(&self) -> bool {
        self.shared.settings.blocked_paths.load(Relaxed) != 0
    }

    fn is_blocked(&self, session: u32) -> bool {
        self.shared
            .heartbeats
            .get(session as usize)
            .is_some_and(|h| h.mode.load(Relaxed) & MODE_BLOCK != 0)
    }

    fn is_local_mac(&self, _: &[u8; 6]) -> bool {
        true
    }
}
