//! The XDP program's maps in ordinary memory, and the program's own order of work on them.

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Result, ensure};
use vccv_common::classify::{Disposition, Tables, classify};
use vccv_common::counters::Totals;
use vccv_common::forward::{self, Circuit, CircuitKey, Circuits, NextHop, from_circuit, from_core};
use vccv_common::maps::{Channel, Forwarding, Ingress, L2tpKey, L2tpSession, LabelKey, PeerKey};
use vccv_common::shared::{FEATURE_CORE, FEATURE_FORWARD};
use vccv_common::tag::Tag;

use super::packet::Buffer;
use crate::dataplane::{
    Capacity, CircuitEntry, ClassifierMaps, ForwarderMaps, MAX_LOCAL_MACS, PreviousCircuits,
    Shared, SharedSelection,
};
use crate::proto::encap::Match;
use crate::proto::protection::Selection;
use crate::proto::time::Instant;
use crate::sim::HostTables;

pub struct Contents {
    sessions: HostTables,
    core_ports: HashSet<Ingress>,
    local_macs: HashSet<[u8; 6]>,
    pub forwarding: BTreeMap<u32, Forwarding>,
    port_kinds: HashMap<u32, u32>,
    circuit_ports: HashMap<CircuitKey, u32>,
    pseudowires: HashMap<u32, u32>,
    next_hops: HashMap<u32, NextHop>,
    counts: HashMap<u32, Totals>,
    /// Every write to the classifier's tables, with whether the entry is present afterwards.
    pub writes: Vec<(Match, bool)>,
    /// Adding to the classifier's tables fails, as it does when the kernel has no memory.
    pub is_refusing: bool,
}

#[derive(Clone)]
pub struct Maps {
    pub shared: Shared,
    circuits: &'static [CircuitEntry],
    pub contents: Rc<RefCell<Contents>>,
}

/// What the XDP program does with a frame.
pub enum Action {
    Pass,
    Drop,
    Send(u32, Vec<u8>),
    Engine(Tag, Vec<u8>),
}

impl Maps {
    pub fn new(capacity: Capacity) -> Self {
        let shared = Shared::in_memory(capacity.sessions);
        let circuits = std::iter::repeat_with(CircuitEntry::default).take(capacity.circuits);
        let contents = Contents {
            sessions: HostTables::new(shared),
            core_ports: HashSet::new(),
            local_macs: HashSet::new(),
            forwarding: BTreeMap::new(),
            port_kinds: HashMap::new(),
            circuit_ports: HashMap::new(),
            pseudowires: HashMap::new(),
            next_hops: HashMap::new(),
            counts: HashMap::new(),
            writes: Vec::new(),
            is_refusing: false,
        };
        Self {
            shared,
            circuits: Vec::from_iter(circuits).leak(),
            contents: Rc::new(contents.into()),
        }
    }

    pub fn run(&self, now: Instant, ifindex: u32, frame: Vec<u8>) -> Action {
        let (contents, mut frame) = (&*self.contents.borrow(), Buffer(frame));
        let view = View { maps: self, contents, circuits: OnceCell::new(), now };
        let forwards = view.features() & FEATURE_FORWARD != 0;
        let mut forwarded = forwards.then(|| from_circuit(&mut frame, ifindex, &view)).flatten();
        if forwarded.is_none() {
            match classify(&frame, ifindex, &view) {
                Disposition::Oam(tag) => return Action::Engine(tag, frame.0),
                Disposition::Drop { .. } => return Action::Drop,
                Disposition::Pass if forwards => forwarded = from_core(&mut frame, ifindex, &view),
                Disposition::Pass => {}
            }
        }
        match forwarded.map(|forwarded| forwarded.outcome) {
            Some(Ok(sent)) => Action::Send(sent.device, frame.0),
            Some(Err(_)) => Action::Drop,
            None => Action::Pass,
        }
    }
}

fn set_member<T: Eq + std::hash::Hash>(set: &mut HashSet<T>, item: T, present: bool) -> Result<()> {
    set.remove(&item);
    set.extend(present.then_some(item));
    Ok(())
}

fn put<K: Eq + std::hash::Hash, V>(
    map: &mut HashMap<K, V>,
    key: K,
    value: Option<V>,
) -> Result<()> {
    map.remove(&key);
    map.extend(value.map(|value| (key, value)));
    Ok(())
}

impl ClassifierMaps for Maps {
    fn set_match(&mut self, entry: Match, present: bool) -> Result<()> {
        let contents = &mut *self.contents.borrow_mut();
        ensure!(!(present && contents.is_refusing), "cannot update the labels map");
        contents.writes.push((entry, present));
        if present {
            contents.sessions.insert(entry)
        } else {
            contents.sessions.remove(entry)
        }
        Ok(())
    }

    fn set_tunnel_label(&mut self, label: u32, present: bool) -> Result<()> {
        set_member(&mut self.contents.borrow_mut().sessions.tunnel_labels, label, present)
    }

    fn set_core_port(&mut self, ingress: Ingress, present: bool) -> Result<()> {
        set_member(&mut self.contents.borrow_mut().core_ports, ingress, present)
    }

    fn set_local_mac(&mut self, mac: [u8; 6], present: bool) -> Result<()> {
        let macs = &mut self.contents.borrow_mut().local_macs;
        ensure!(!present || macs.len() < MAX_LOCAL_MACS, "the local_macs map is full");
        set_member(macs, mac, present)
    }

    fn set_forwarding(&mut self, key: u32, value: Option<Forwarding>) -> Result<()> {
        let forwarding = &mut self.contents.borrow_mut().forwarding;
        forwarding.remove(&key);
        forwarding.extend(value.map(|value| (key, value)));
        Ok(())
    }

    fn forwarding_keys(&self) -> Result<Vec<u32>> {
        Ok(self.contents.borrow().forwarding.keys().copied().collect())
    }
}

impl ForwarderMaps for Maps {
    fn circuits(&self) -> &'static [CircuitEntry] {
        self.circuits
    }

    fn next_hop_capacity(&self) -> u32 {
        4 * self.circuits.len() as u32
    }

    fn set_port_kinds(&mut self, index: u32, kinds: u32) -> Result<()> {
        put(&mut self.contents.borrow_mut().port_kinds, index, Some(kinds))
    }

    fn set_circuit_port(&mut self, key: CircuitKey, circuit: Option<u32>) -> Result<()> {
        put(&mut self.contents.borrow_mut().circuit_ports, key, circuit)
    }

    fn set_pseudowire(&mut self, session: u32, pseudowire: Option<u32>) -> Result<()> {
        put(&mut self.contents.borrow_mut().pseudowires, session, pseudowire)
    }

    fn set_next_hop(&mut self, number: u32, hop: NextHop) -> Result<()> {
        put(&mut self.contents.borrow_mut().next_hops, number, Some(hop))
    }

    fn counts(&self, pseudowire: u32) -> Result<Totals> {
        Ok(self.contents.borrow().counts.get(&pseudowire).copied().unwrap_or_default())
    }

    fn set_counts(&mut self, pseudowire: u32, totals: Totals) -> Result<()> {
        put(&mut self.contents.borrow_mut().counts, pseudowire, Some(totals))
    }

    fn add_counts(&mut self, pseudowire: u32, earlier: Totals) -> Result<()> {
        let sum = ForwarderMaps::counts(self, pseudowire)?.merged(earlier, u64::wrapping_add);
        self.set_counts(pseudowire, sum)
    }
}

impl PreviousCircuits for Maps {
    fn numbers(&self) -> HashMap<u64, u32> {
        self.contents.borrow().counts.iter().map(|(&number, it)| (it.identity, number)).collect()
    }

    fn selection(&self, circuit: u32) -> Result<Selection> {
        Ok(SharedSelection(&self.circuits[circuit as usize].selection).get())
    }

    fn counts(&self, pseudowire: u32) -> Result<Totals> {
        ForwarderMaps::counts(self, pseudowire)
    }
}

/// The maps as one frame sees them.
struct View<'a> {
    maps: &'a Maps,
    contents: &'a Contents,
    circuits: OnceCell<Vec<Circuit>>,
    now: Instant,
}

fn read_circuit(entry: &CircuitEntry) -> Circuit {
    let load = |word: &AtomicU32| word.load(Relaxed);
    let [sends, receives, selected, ..] = entry.selection.load(Relaxed).to_ne_bytes();
    Circuit {
        selection: forward::Selection { sends, receives, selected, ..Default::default() },
        device: load(&entry.device),
        mtu: load(&entry.mtu),
        tag: load(&entry.tag),
        flags: load(&entry.flags),
        pseudowires: entry.pseudowires.each_ref().map(|slot| forward::Pseudowire {
            local_label: load(&slot.local_label),
            remote_label: load(&slot.remote_label),
            next_hop: load(&slot.next_hop),
            flags: load(&slot.flags),
            proof_ms: load(&slot.proof_ms),
        }),
    }
}

impl View<'_> {
    fn is_core(&self, ingress: &Ingress) -> bool {
        self.features() & FEATURE_CORE != 0 && self.contents.core_ports.contains(ingress)
    }
}

impl Tables for View<'_> {
    fn label(&self, key: &LabelKey) -> Option<Channel> {
        let on_core =
            self.is_core(&key.ingress).then_some(LabelKey { ingress: Ingress::CORE, ..*key });
        on_core.iter().chain([key]).find_map(|key| self.contents.sessions.label(key))
    }

    fn is_local_tunnel(&self, label: u32) -> bool {
        self.contents.sessions.is_local_tunnel(label)
    }

    fn ip_peer(&self, key: &PeerKey) -> Option<u32> {
        self.contents.sessions.ip_peer(key)
    }

    fn l2tp_session(&self, key: &L2tpKey) -> Option<&L2tpSession> {
        let on_core =
            self.is_core(&key.ingress).then_some(L2tpKey { ingress: Ingress::CORE, ..*key });
        [*key].into_iter().chain(on_core).find_map(|key| self.contents.sessions.l2tp_session(&key))
    }

    fn features(&self) -> u32 {
        self.maps.shared.settings.features.load(Relaxed)
    }

    fn is_any_blocked(&self) -> bool {
        self.contents.sessions.is_any_blocked()
    }

    fn is_blocked(&self, session: u32) -> bool {
        self.contents.sessions.is_blocked(session)
    }

    fn is_local_mac(&self, mac: &[u8; 6]) -> bool {
        self.contents.local_macs.contains(mac)
    }
}

impl Circuits for View<'_> {
    fn port_kinds(&self, ifindex: u32) -> u32 {
        self.contents.port_kinds.get(&ifindex).copied().unwrap_or(0)
    }

    fn circuit_at(&self, key: &CircuitKey) -> Option<u32> {
        self.contents.circuit_ports.get(key).copied()
    }

    /// A hint is checked before it counts, so any will do.
    fn circuit_hint(&self, _: u32) -> Option<u32> {
        Some(0)
    }

    fn circuit(&self, number: u32) -> Option<&Circuit> {
        let read = || self.maps.circuits.iter().map(read_circuit).collect();
        self.circuits.get_or_init(read).get(number as usize)
    }

    fn pseudowire_of(&self, session: u32) -> Option<u32> {
        self.contents.pseudowires.get(&session).copied()
    }

    fn next_hop(&self, number: u32) -> Option<&NextHop> {
        self.contents.next_hops.get(&number)
    }

    fn now_ns(&self) -> u64 {
        self.now.0
    }

    /// No simulated daemon stays dead for long enough.
    fn are_labels_stale(&self) -> bool {
        false
    }
}
