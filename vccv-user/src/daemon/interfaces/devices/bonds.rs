//! Attaching or detaching can reset a link, so a bond's members take turns.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use crate::netlink::Link;

/// A link gets this long to train, and to be taken in again by LACP.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(10);
const STEP: Duration = Duration::from_millis(20);

/// The member of each bond that was last disturbed, as it was before.
#[derive(Default)]
pub struct Turns(HashMap<u32, Link>);

impl Turns {
    /// Call it before anything that may reset a link. It waits until the bond's previous member
    /// works again.
    pub async fn take(&mut self, ifindex: u32) {
        let Ok(link) = Link::read(ifindex) else { return };
        let (Some(bond), true) = (link.master, link.serves_bond) else { return };
        let name = link.name.clone();
        let Some(previous) = self.0.insert(bond, link).filter(|other| other.index != ifindex)
        else {
            return;
        };
        let is_away = || Link::read(previous.index).is_ok_and(|now| !now.serves_bond);
        let deadline = Instant::now() + REJOIN_TIMEOUT;
        // The bond may not have noticed a reset yet.
        tokio::time::sleep(STEP).await;
        if is_away() {
            info!("{name}: waiting for {} to rejoin their bond", previous.name);
        }
        while is_away() {
            if Instant::now() > deadline {
                return warn!("{name}: {} has not rejoined their bond; going on", previous.name);
            }
            tokio::time::sleep(STEP).await;
        }
    }
}
