//! Finds the devices on which the XDP program's answers would vanish: a veth sends from its
//! driver's XDP only while its far end has GRO, or XDP in driver mode.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use tracing::{info, warn};

use crate::dataplane::{Offloads, Program};
use crate::netlink::{Link, Namespaces, XdpFeatures};

/// Devices looked at again in each call of [`StandIns::recheck`].
const RECHECKS: usize = 16;
/// A far end that is starting too gets this many looks before the log complains.
const QUIET_LOOKS: u32 = 3;

#[derive(Clone, Copy, PartialEq)]
enum Answers {
    Leave,
    Vanish,
    /// XDP tries, but nobody should count on it.
    Unknown,
}

struct Veth {
    link: Link,
    is_prepared: bool,
    answers: Answers,
    /// How many looks in a row have found these answers, so that the log can wait for a few.
    looks: u32,
    looked_at: Instant,
}

#[derive(Default)]
pub struct StandIns {
    veths: BTreeMap<u32, Veth>,
    namespaces: Namespaces,
}

impl StandIns {
    /// `links` are the devices that sessions send on in driver mode.
    pub fn update<'a>(
        &mut self,
        links: impl Iterator<Item = &'a Link>,
        prepared: &[String],
        program: &mut Program,
    ) -> Result<()> {
        let mut before = std::mem::take(&mut self.veths);
        for link in links.filter(|link| link.far_end.is_some()) {
            let (answers, looks, looked_at) = before
                .remove(&link.index)
                .map_or((Answers::Leave, 0, Instant::now()), |v| (v.answers, v.looks, v.looked_at));
            let is_prepared = prepared.contains(&link.name);
            let mut veth = Veth { link: link.clone(), is_prepared, answers, looks, looked_at };
            if looks == 0 {
                veth.look(&mut self.namespaces, program)?;
            }
            self.veths.insert(link.index, veth);
        }
        before.into_keys().try_for_each(|ifindex| program.set_stand_in_barred(ifindex, false))
    }

    /// Nothing tells us of a change in another namespace.
    pub fn recheck(&mut self, program: &mut Program) -> Result<()> {
        let mut oldest: Vec<&mut Veth> = self.veths.values_mut().collect();
        oldest.sort_by_key(|veth| veth.looked_at);
        oldest.into_iter().take(RECHECKS).try_for_each(|v| v.look(&mut self.namespaces, program))
    }

    /// Whether a stand-in cannot be trusted on this device.
    pub fn is_doubtful(&self, ifindex: u32) -> bool {
        self.veths.get(&ifindex).is_some_and(|veth| veth.answers != Answers::Leave)
    }

    pub fn note(&self, ifindex: u32) -> Option<&'static str> {
        self.veths.get(&ifindex)?.answers.note()
    }
}

impl Answers {
    fn note(self) -> Option<&'static str> {
        match self {
            Self::Leave => None,
            Self::Vanish => Some(
                "XDP cannot stand in, so a crash would flap sessions; run `ethtool -K DEVICE gro on` at the veth's far end",
            ),
            Self::Unknown => Some(
                "XDP can stand in only if the veth's far end has GRO, which vccvd cannot see; turn it on there, and list the veth in prepared_veths",
            ),
        }
    }
}

impl Veth {
    fn look(&mut self, namespaces: &mut Namespaces, program: &mut Program) -> Result<()> {
        let (name, answers) = (&self.link.name, self.find(namespaces));
        self.looked_at = Instant::now();
        if answers != self.answers {
            program.set_stand_in_barred(self.link.index, answers == Answers::Vanish)?;
            if answers == Answers::Leave && self.looks >= QUIET_LOOKS {
                info!("{name}: XDP can stand in now");
            }
            (self.answers, self.looks) = (answers, 0);
        }
        self.looks = self.looks.saturating_add(1);
        if let (Some(note), QUIET_LOOKS) = (answers.note(), self.looks) {
            warn!("{name}: {note}");
        }
        Ok(())
    }

    fn find(&self, namespaces: &mut Namespaces) -> Answers {
        let reported = XdpFeatures::read(self.link.index).map(|features| features.takes_redirects);
        let Some(end) = self.link.far_end.filter(|_| self.link.running && reported != Some(true))
        else {
            return Answers::Leave;
        };
        // The kernel's report overlooks GRO that was turned on while the far end was down.
        let seen = namespaces.visit(end, |far: Link| {
            Ok(far.has_driver_xdp || Offloads::read(&far.name)?.is_on("rx-gro"))
        });
        match (seen.ok(), reported) {
            (Some(true), _) => Answers::Leave,
            (None, _) if self.is_prepared => Answers::Leave,
            (None, None) => Answers::Unknown,
            _ => Answers::Vanish,
        }
    }
}
