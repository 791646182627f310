//! Makes sure that customers' frames cross each device whole. A redirect that a device cannot
//! take fails silently, and offloads leave a frame's tag or checksum where XDP does not see it.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use nix::unistd::{SysconfVar, sysconf};
use tracing::info;

use crate::dataplane::{self, Mode, Offloads, now};
use crate::netlink::{Link, Namespaces, XdpFeatures};
use crate::proto::time::Instant;

/// Their XDP takes no redirects. Only for kernels that do not say.
const DRIVERS_WITHOUT_REDIRECTS: [&str; 3] = ["mlx4_en", "nfp", "nicvf"];
/// They send a redirect on the queue that has the CPU's number, and drop it if there is none.
const DRIVERS_WITH_A_QUEUE_FOR_EACH_CPU: [&str; 2] = ["i40e", "mlx5_core"];
/// Above this, drivers may split a frame over several buffers.
const ONE_BUFFER_MTU: u32 = 3000;
/// Devices looked at again in each call of [`Redirects::recheck`].
const RECHECKS: usize = 16;

/// A device that customers' frames cross.
#[derive(Clone, Debug, PartialEq)]
pub struct Usage {
    pub link: Link,
    pub mode: Mode,
    pub is_circuit: bool,
    /// It is in `prepared_veths`.
    pub is_prepared: bool,
}

/// What a redirect to a device may be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Target {
    pub mtu: u32,
    pub takes_fragments: bool,
}

#[derive(Clone, PartialEq)]
struct Abilities {
    /// The lower one of a veth's two ends.
    mtu: u32,
    /// Why it takes no redirects from a driver's XDP.
    refusal: Option<String>,
    takes_fragments: bool,
}

struct Review {
    usage: Usage,
    at: Instant,
    found: Result<Abilities, String>,
}

#[derive(Default)]
pub struct Redirects {
    reviews: BTreeMap<u32, Review>,
    /// Generic XDP sends to any device, and in one buffer.
    has_native_source: bool,
    namespaces: Namespaces,
}

impl Redirects {
    /// Reviews the devices that are new or have changed, and forgets those not given.
    pub fn update(&mut self, usages: impl IntoIterator<Item = Usage>) {
        let mut before = std::mem::take(&mut self.reviews);
        for usage in usages {
            let kept = before.remove(&usage.link.index).filter(|old| old.usage == usage);
            let review = kept.unwrap_or_else(|| Review::new(usage, &mut self.namespaces));
            self.reviews.insert(review.usage.link.index, review);
        }
        self.has_native_source =
            self.reviews.values().any(|review| review.usage.mode == Mode::Driver);
    }

    /// Nothing tells us of a change in another namespace. True if there was one.
    pub fn recheck(&mut self) -> bool {
        let mut oldest: Vec<&mut Review> = self.reviews.values_mut().collect();
        oldest.sort_by_key(|review| review.at);
        oldest.into_iter().take(RECHECKS).fold(false, |any, review| {
            let new = Review::new(review.usage.clone(), &mut self.namespaces);
            any | (std::mem::replace(review, new).found != review.found)
        })
    }

    pub fn usages(&self) -> impl Iterator<Item = &Usage> {
        self.reviews.values().map(|review| &review.usage)
    }

    /// Why frames would be lost in driver mode, and not in generic mode.
    pub fn need_for_generic_mode(&self) -> Option<String> {
        let has_jumbo = self.usages().any(|u| u.is_circuit && u.link.mtu > ONE_BUFFER_MTU);
        self.reviews.values().filter(|_| self.has_native_source).find_map(|review| {
            let (name, found) = (&review.usage.link.name, review.found.as_ref().ok()?);
            let of_jumbo = || format!("{name} takes no jumbo frames from a driver's XDP");
            found.refusal.clone().or((has_jumbo && !found.takes_fragments).then(of_jumbo))
        })
    }

    /// `None` if no customer's frames cross the device.
    pub fn target(&self, ifindex: u32) -> Option<Result<Target, String>> {
        let review = self.reviews.get(&ifindex)?;
        Some(review.found.clone().and_then(|Abilities { mtu, refusal, takes_fragments }| {
            match refusal.filter(|_| self.has_native_source) {
                Some(why) => {
                    Err(format!("{why}; set xdp_mode = \"generic\", then stop and start vccvd"))
                }
                None => {
                    Ok(Target { mtu, takes_fragments: takes_fragments || !self.has_native_source })
                }
            }
        }))
    }
}

impl Review {
    fn new(usage: Usage, namespaces: &mut Namespaces) -> Self {
        let found = prepare(&usage, namespaces).map_err(|error| format!("{error:#}"));
        Self { usage, at: now(), found }
    }
}

fn prepare(usage: &Usage, namespaces: &mut Namespaces) -> Result<Abilities> {
    let (Link { name, index, mtu, far_end, .. }, mut far_mtu) = (&usage.link, u32::MAX);
    let turn_off = |features: &[&str]| {
        Offloads::enforce(name, |feature| features.contains(&feature).then_some(false))
    };
    turn_off(&["rx-fcs", "rx-all"]).with_context(|| format!("{name} would alter frames"))?;
    if usage.is_circuit {
        // Where these are fixed, promiscuous mode gets round them.
        turn_off(&["rx-vlan-filter", "rx-vlan-stag-filter"]).ok();
        dataplane::stop_stripping_tags(name)
            .with_context(|| format!("{name} hides the customer's VLAN tags from XDP"))?;
    }
    if let Some(end) = far_end {
        let takes_redirects = XdpFeatures::read(*index).map(|features| features.takes_redirects);
        let is_refused =
            usage.link.running && usage.mode == Mode::Driver && takes_redirects == Some(false);
        let visit = namespaces.visit(*end, |far: Link| {
            // The kernel overlooks GRO that was turned on while the far end was down.
            if is_refused && !usage.is_prepared {
                Offloads::enforce(&far.name, |feature| (feature == "rx-gro").then_some(false))?;
            }
            let is_changed = !usage.is_prepared && Offloads::enforce(&far.name, far_end_offload)?;
            Ok((far, is_changed))
        });
        match visit {
            Ok((far, is_changed)) => {
                far_mtu = far.mtu;
                if is_changed {
                    info!("{name}: at its far end, turned GRO on and transmit offloads off");
                }
            }
            Err(_) if usage.is_prepared || (!usage.is_circuit && takes_redirects == Some(true)) => {
            }
            Err(error) => anyhow::bail!(
                "cannot set the offloads of {name}'s far end: {error:#}; run `ethtool -K DEVICE gro on tx off txvlan off tx-vlan-stag-hw-insert off` there, and list {name} in prepared_veths"
            ),
        }
    }
    let driver = dataplane::driver(name).unwrap_or_default();
    let features = match XdpFeatures::read(*index) {
        // GRO takes effect once both ends are up.
        Some(_) if far_end.is_some() && !usage.link.running => {
            XdpFeatures { takes_redirects: true, takes_fragments: true }
        }
        Some(features) => features,
        None => {
            let is_able =
                usage.mode == Mode::Driver && !DRIVERS_WITHOUT_REDIRECTS.contains(&&*driver);
            XdpFeatures { takes_redirects: far_end.is_some() || is_able, takes_fragments: false }
        }
    };
    let refusal = if features.takes_redirects {
        let queues = dataplane::channels(name).map(|channels| channels.tx);
        lack_of_queues(name, &driver, queues, sysconf(SysconfVar::_NPROCESSORS_ONLN)?.unwrap_or(1))
    } else {
        Some(format!("{name} takes no frames from a driver's XDP"))
    };
    Ok(Abilities { mtu: far_mtu.min(*mtu), refusal, takes_fragments: features.takes_fragments })
}

fn lack_of_queues(name: &str, driver: &str, queues: Option<u32>, cpus: i64) -> Option<String> {
    let is_short = DRIVERS_WITH_A_QUEUE_FOR_EACH_CPU.contains(&driver) && i64::from(queues?) < cpus;
    is_short.then(|| format!("{name} takes frames from a driver's XDP only with a queue for each CPU (`ethtool -L {name} combined {cpus}`)"))
}

/// A veth takes redirects only if its far end has GRO. What that end sends must be complete:
/// with its checksums, its tags in place, and in segments.
fn far_end_offload(feature: &str) -> Option<bool> {
    let is_unfinished = feature.starts_with("tx-checksum")
        || (feature.starts_with("tx-") && feature.ends_with("-hw-insert"))
        || (feature.starts_with("tx-") && feature.ends_with("-segmentation"))
        || feature == "tx-gso-list";
    if feature == "rx-gro" { Some(true) } else { is_unfinished.then_some(false) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_some_drivers_need_a_queue_for_each_cpu() {
        let lacks = |(driver, queues)| lack_of_queues("eth0", driver, Some(queues), 8).is_some();
        assert_eq!([("i40e", 4), ("i40e", 8), ("ice", 4)].map(lacks), [true, false, false]);
    }
}
