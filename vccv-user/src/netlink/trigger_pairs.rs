//! The veth pairs on which a daemon's engines trigger their bursts. They outlast the process.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::net::if_::{if_nameindex, if_nametoindex};
use rtnetlink::packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use rtnetlink::packet_route::link::{InfoData, InfoVeth};
use rtnetlink::{LinkMessageBuilder, LinkUnspec, LinkVeth};
use sha1::{Digest, Sha1};

use super::Link;
use super::requests::change_link;

/// Enough for a trigger, and too little for IPv6, so the kernel sends nothing of its own.
const MTU: u32 = 576;

/// Named after the daemon's pin folder, so that a successor and `cleanup` find them.
pub struct TriggerPairs {
    prefix: String,
}

impl TriggerPairs {
    pub fn of(pin_dir: &Path) -> Self {
        let dir: PathBuf =
            std::path::absolute(pin_dir).unwrap_or(pin_dir.into()).components().collect();
        let digest = Sha1::digest(dir.as_os_str().as_encoded_bytes());
        Self { prefix: format!("vccv{}-", hex::encode(&digest[..3])) }
    }

    fn names(&self, engine: usize) -> [String; 2] {
        ['a', 'b'].map(|end| format!("{}{engine}{end}", self.prefix))
    }

    /// Makes an engine's pair if it is missing, and sets it up. Returns the two ifindexes.
    pub fn ensure(&self, engine: usize) -> Result<[u32; 2]> {
        let [a, b] = self.names(engine);
        if if_nametoindex(&*a).is_err() {
            let end = |name: &str| LinkUnspec::new_with_name(name).mtu(MTU).build();
            let pair = LinkMessageBuilder::<LinkVeth>::new(&a, &b)
                .mtu(MTU)
                .set_info_data(InfoData::Veth(InfoVeth::Peer(end(&b))));
            change_link(libc::RTM_NEWLINK, NLM_F_CREATE | NLM_F_EXCL, &pair.build())
                .with_context(|| format!("cannot make the veth pair {a}"))?;
        }
        let links = [Link::read(if_nametoindex(&*a)?)?, Link::read(if_nametoindex(&*b)?)?];
        let is_pair = links[0].far_end.is_some_and(|end| end.index == links[1].index);
        ensure!(is_pair, "{a} and {b} are not a veth pair; delete them");
        for link in links.iter().filter(|link| !link.enabled) {
            change_link(libc::RTM_SETLINK, 0, &LinkUnspec::new_with_index(link.index).up().build())
                .with_context(|| format!("cannot set {} up", link.name))?;
        }
        Ok(links.map(|link| link.index))
    }

    /// Deletes the pairs of the engines from `first` on. Returns how many there were.
    pub fn remove(&self, first: usize) -> Result<usize> {
        let mut count = 0;
        for device in if_nameindex()?.iter() {
            let name = device.name().to_string_lossy();
            let number = name.strip_prefix(&self.prefix).and_then(|rest| rest.strip_suffix('a'));
            if number.and_then(|n| n.parse::<usize>().ok()).is_some_and(|engine| engine >= first) {
                change_link(
                    libc::RTM_DELLINK,
                    0,
                    &LinkUnspec::new_with_index(device.index()).build(),
                )
                .with_context(|| format!("cannot delete {name}"))?;
                count += 1;
            }
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_fit_a_device_and_depend_only_on_the_folder() {
        let names = |dir: &str| TriggerPairs::of(dir.as_ref()).names(63);
        assert_eq!(names("/sys/fs/bpf/vccv"), names("/sys/fs//bpf/vccv/"));
        assert_ne!(names("/sys/fs/bpf/vccv"), names("/sys/fs/bpf/other"));
        assert!(names("/").iter().all(|name| name.len() < libc::IFNAMSIZ));
    }
}
