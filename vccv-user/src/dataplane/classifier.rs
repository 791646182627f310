//! The maps that say which frames are ours. They have descriptors of their own, because the
//! devices' thread has the program.

use anyhow::Result;
use aya::Ebpf;
use aya::maps::{Array, HashMap, Map, MapData};
use vccv_common::maps::*;

use super::mapped::reopen;
use super::program::{FORWARDING, Plain, put_named};
use crate::proto::encap::Match;

/// The maps that the control plane programs the classifier with: the kernel's, or a simulation's.
pub trait ClassifierMaps {
    fn set_match(&mut self, entry: Match, present: bool) -> Result<()>;
    fn set_tunnel_label(&mut self, label: u32, present: bool) -> Result<()>;
    fn set_core_port(&mut self, ingress: Ingress, present: bool) -> Result<()>;
    fn set_local_mac(&mut self, mac: [u8; 6], present: bool) -> Result<()>;
    /// The `forwarding` map is for other programs' classifiers.
    fn set_forwarding(&mut self, key: u32, value: Option<Forwarding>) -> Result<()>;
    fn forwarding_keys(&self) -> Result<Vec<u32>>;
}

type Table<K, V> = HashMap<MapData, Plain<K>, Plain<V>>;

pub struct KernelClassifier {
    labels: Table<LabelKey, Channel>,
    label_cache: Array<MapData, Plain<CachedLabel>>,
    ip_peers: Table<PeerKey, u32>,
    l2tp_sessions: Table<L2tpKey, L2tpSession>,
    tunnel_labels: Table<u32, u32>,
    core_ports: Table<Ingress, u32>,
    local_macs: Table<[u8; 6], u32>,
    forwarding: Table<u32, Forwarding>,
}

impl KernelClassifier {
    pub(super) fn new(ebpf: &Ebpf) -> Result<Self> {
        let table = |name: &str| reopen(ebpf, name).map(Map::HashMap);
        Ok(Self {
            labels: table("labels")?.try_into()?,
            label_cache: Map::Array(reopen(ebpf, "label_cache")?).try_into()?,
            ip_peers: table("ip_peers")?.try_into()?,
            l2tp_sessions: table("l2tp_sessions")?.try_into()?,
            tunnel_labels: table("tunnel_labels")?.try_into()?,
            core_ports: table("core_ports")?.try_into()?,
            local_macs: table("local_macs")?.try_into()?,
            forwarding: table(FORWARDING)?.try_into()?,
        })
    }

    fn cache_label(&mut self, key: LabelKey, channel: Option<Channel>) -> Result<()> {
        let index = key.label % LABEL_CACHE_LEN as u32;
        let old = self.label_cache.get(&index, 0)?.0;
        if old.key != key && old.key.label != 0 {
            return Ok(());
        }
        // A write is not atomic, so the rest changes only while the label matches nothing.
        let hidden =
            |entry: CachedLabel| CachedLabel { key: LabelKey { label: 0, ..entry.key }, ..entry };
        let new = channel.map(|channel| CachedLabel { key, channel });
        for step in
            [(old.key == key).then(|| hidden(old)), new.map(hidden), new].into_iter().flatten()
        {
            self.label_cache.set(index, Plain(step), 0)?;
        }
        Ok(())
    }
}

impl ClassifierMaps for KernelClassifier {
    fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
        match entry {
            Match::Label(key, channel) => {
                put_named("labels", &mut self.labels, key, present.then_some(channel))?;
                self.cache_label(key, present.then_some(channel))
            }
            Match::Peer(key, session) => {
                put_named("ip_peers", &mut self.ip_peers, key, present.then_some(session))
            }
            Match::L2tp(key, session) => {
                put_named("l2tp_sessions", &mut self.l2tp_sessions, key, present.then_some(session))
            }
        }
    }

    fn set_tunnel_label(&mut self, label: u32, present: bool) -> Result<()> {
        put_named("tunnel_labels", &mut self.tunnel_labels, label, present.then_some(1))
    }

    fn set_core_port(&mut self, ingress: Ingress, present: bool) -> Result<()> {
        put_named("core_ports", &mut self.core_ports, ingress, present.then_some(1))
    }

    fn set_local_mac(&mut self, mac: [u8; 6], present: bool) -> Result<()> {
        put_named("local_macs", &mut self.local_macs, mac, present.then_some(1))
    }

    fn set_forwarding(&mut self, key: u32, value: Option<Forwarding>) -> Result<()> {
        put_named(FORWARDING, &mut self.forwarding, key, value)
    }

    fn forwarding_keys(&self) -> Result<Vec<u32>> {
        self.forwarding.keys().map(|key| Ok(key?.0)).collect()
    }
}
