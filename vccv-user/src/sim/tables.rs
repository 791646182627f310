//! The classifier's tables in ordinary memory.

use std::collections::{HashMap, HashSet};

use vccv_common::classify::Tables;
use vccv_common::maps::{Channel, LabelKey, PeerKey};

use crate::proto::encap::Match;

#[derive(Default)]
pub struct HostTables {
    entries: HashMap<Match, Match>,
    pub tunnel_labels: HashSet<u32>,
}

impl HostTables {
    pub fn insert(&mut self, entry: Match) {
        self.entries.insert(entry.key(), entry);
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
}
