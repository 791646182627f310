//! Detaches XDP from a driver whose MTU has risen past what its XDP can receive.

use anyhow::{Context, Result};
use nix::net::if_::if_nameindex;
use rtnetlink::LinkUnspec;
use tracing::warn;

use super::Link;
use super::requests::change_link;
use crate::dataplane::{self, Attachment, Mode, drivers};

fn set(index: u32, mtu: u32) -> Result<()> {
    change_link(libc::RTM_SETLINK, 0, &LinkUnspec::new_with_index(index).mtu(mtu).build())
}

/// Such a driver refuses even to let go of its program, and would go on running it unseen.
/// So its MTU is lowered for that moment.
pub fn detach(ifindex: u32, attachment: &Attachment) {
    let link = Link::read(ifindex).ok().filter(|_| attachment.mode == Mode::Driver);
    let limit = link.as_ref().and_then(|link| {
        drivers::unenforced_mtu(&dataplane::driver(&link.name)?, false)
            .filter(|&most| link.mtu > most)
    });
    let lowered = limit.map(|most| with_mtu(ifindex, most, || attachment.detach()));
    if let (Some(link), Some(Err(error))) = (link, lowered) {
        warn!("{}: {error:#}; check that its MTU is {}", link.name, link.mtu);
    }
    attachment.detach();
}

/// The kernel lowers the VLAN devices above it too, and those are put back as well.
fn with_mtu(ifindex: u32, mtu: u32, work: impl FnOnce()) -> Result<()> {
    let before: Vec<Link> = if_nameindex()?.iter().flat_map(|d| Link::read(d.index())).collect();
    set(ifindex, mtu).context("cannot lower the MTU to detach XDP")?;
    work();
    let mut lowered: Vec<&Link> = before.iter().filter(|link| link.mtu > mtu).collect();
    lowered.sort_by_key(|link| link.index != ifindex);
    // A device rises only after the one beneath it, and they are stacked at most this deep.
    for _ in 0..3 {
        lowered.retain(|link| {
            Link::read(link.index).is_ok_and(|now| now.mtu == mtu)
                && set(link.index, link.mtu).is_err()
        });
    }
    lowered
        .first()
        .map_or(Ok(()), |link| set(link.index, link.mtu).context("cannot raise the MTU again"))
}
