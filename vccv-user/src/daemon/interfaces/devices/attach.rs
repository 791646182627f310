//! Attaches the program to the interfaces' devices, each in the mode that it needs.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, ensure};
use tracing::warn;

use super::attachments::exceeded_mtu;
use super::bonds::Turns;
use super::redirects::Usage;
use super::{Devices, Purpose, Wanted};
use crate::config;
use crate::dataplane::{Mode, XdpMode};
use crate::netlink::Link;

/// An interface, during one pass.
pub(super) struct SettingUp {
    pub purpose: Purpose,
    pub links: Vec<Link>,
    pub fault: Option<String>,
}

impl SettingUp {
    pub fn new(wanted: &Wanted) -> Self {
        let (links, fault) = (wanted.links.clone().unwrap_or_default(), wanted.links.clone().err());
        Self { purpose: wanted.purpose, links, fault }
    }

    /// An error becomes the fault of the link's interface.
    async fn each_link(interfaces: &mut [Self], mut work: impl AsyncFnMut(&Link) -> Result<()>) {
        for Self { links, fault, .. } in interfaces {
            for link in links {
                if let Err(error) = work(link).await {
                    *fault = Some(format!("{error:#}"));
                }
            }
        }
    }
}

impl Devices {
    /// Attaches in the mode that lets customers' frames cross. Changing a mode can reset a link,
    /// so that is done only to devices that no such frames cross yet, or if they would be lost.
    pub(super) async fn attach(&mut self, interfaces: &mut [SettingUp], settings: &config::Daemon) {
        let crossed: HashSet<u32> = self.redirects.usages().map(|usage| usage.link.index).collect();
        let may_be_generic = settings.xdp_mode == XdpMode::Auto && !settings.zero_copy;
        let (mut new, mut turns): (HashSet<u32>, _) = (HashSet::new(), Turns::default());
        let mut has_fallen_back = false;
        SettingUp::each_link(interfaces, async |link| {
            let is_unfit = may_be_generic && exceeded_mtu(link, &self.program).is_some();
            if is_unfit && self.attachments.mode(link.index).is_none() {
                self.attachments.use_generic_mode(link, &mut turns).await?;
            }
            let is_new = self.attachments.attach(link, settings.xdp_mode, &mut turns).await?;
            // Until start-up is over, an attachment may be another daemon's.
            let is_unused = self.attachments.is_published() && !crossed.contains(&link.index);
            new.extend((is_new || is_unused).then_some(link.index));
            let is_native = self.attachments.mode(link.index) == Some(Mode::Driver);
            let is_ours = is_new || self.attachments.is_published();
            let Some(most) = exceeded_mtu(link, &self.program).filter(|_| is_native && is_ours) else {
                return Ok(());
            };
            ensure!(
                may_be_generic,
                "its driver's XDP loses frames above MTU {most}; lower the MTU, or set xdp_mode = \"auto\" without zero_copy"
            );
            has_fallen_back |= crossed.contains(&link.index);
            self.attachments.use_generic_mode(link, &mut turns).await
        })
        .await;
        self.review_redirects(interfaces, settings);
        let native = self.redirects.usages().filter(|usage| usage.mode == Mode::Driver);
        let native: HashSet<u32> = native.map(|usage| usage.link.index).collect();
        let may_change = may_be_generic && (has_fallen_back || native.is_subset(&new));
        let Some(why) = self.redirects.need_for_generic_mode().filter(|_| may_change) else {
            return;
        };
        warn!("{why}; forwarding in generic mode, which is slower");
        SettingUp::each_link(interfaces, async |link| match self.attachments.mode(link.index) {
            Some(Mode::Driver) if native.contains(&link.index) => {
                self.attachments.use_generic_mode(link, &mut turns).await
            }
            _ => Ok(()),
        })
        .await;
        self.review_redirects(interfaces, settings);
    }

    fn review_redirects(&mut self, interfaces: &[SettingUp], settings: &config::Daemon) {
        let prepared: HashSet<&String> = settings.prepared_veths.iter().collect();
        let mut usages: BTreeMap<u32, Usage> = BTreeMap::new();
        for interface in interfaces.iter().filter(|interface| interface.purpose.forwards) {
            for link in &interface.links {
                let Some(mode) = self.attachments.mode(link.index) else { continue };
                let is_prepared = prepared.contains(&link.name);
                let usage = Usage { link: link.clone(), mode, is_circuit: false, is_prepared };
                usages.entry(link.index).or_insert(usage).is_circuit |=
                    interface.purpose.is_circuit;
            }
        }
        self.redirects.update(usages.into_values());
    }
}
