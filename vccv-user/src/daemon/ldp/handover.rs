//! Hands the LDP sessions that are up to a successor, so that no router notices a restart.
//!
//! Each connection goes as a descriptor named `ldp ADDRESS`. One more, named `ldp`, is a
//! file in memory with the sessions' state as JSON.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, OwnedFd};

use anyhow::{Context, Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};
use tokio::net::TcpStream;
use tracing::warn;

use super::connection::Stream;
use super::{Ldp, Peer};
use crate::config;
use crate::dataplane::now;
use crate::proto::ldp::{Neighbor, Phase, SavedNeighbor};
use crate::proto::time::{Nanos, SECOND};

const STATE: &str = "ldp";
/// Time for new sessions to come up, after a handover of version 1.
const UPGRADE_GRACE: Nanos = 5 * SECOND;

#[derive(Serialize, Deserialize)]
struct SavedPeer {
    neighbor: SavedNeighbor,
    /// What the kernel has not taken yet, in hex.
    unsent: String,
    /// A connection keeps the TCP MD5 key that it was made with.
    key_digest: Option<String>,
    vrf: Option<String>,
}

fn key_digest(config: &config::Ldp, address: Ipv4Addr) -> Option<String> {
    config.passwords.get(&address).map(|key| hex::encode(Sha1::digest(key)))
}

fn connection_name(address: Ipv4Addr) -> String {
    format!("{STATE} {address}")
}

impl Ldp {
    /// Stops speaking until [`Self::resume`], and returns the descriptors for the successor.
    pub fn suspend(&self) -> Result<Vec<(String, OwnedFd)>> {
        let (Some(config), Some(sockets)) = (&self.config, &self.sockets) else {
            return Ok(Vec::new());
        };
        let sockets = &mut *sockets.borrow_mut();
        self.send_hellos_now();
        self.drive(sockets);
        self.is_suspended.set(true);
        let mut named: Vec<(String, OwnedFd)> = Vec::new();
        let mut saved: BTreeMap<Ipv4Addr, SavedPeer> = BTreeMap::new();
        for (&address, peer) in self.peers.borrow().iter() {
            let Some((neighbor, stream)) = peer.neighbor.save().zip(sockets.stream(address)) else {
                continue;
            };
            named.push((connection_name(address), stream.socket().as_fd().try_clone_to_owned()?));
            let (unsent, key_digest) = (hex::encode(stream.unsent()), key_digest(config, address));
            saved.insert(
                address,
                SavedPeer { neighbor, unsent, key_digest, vrf: config.vrf.clone() },
            );
        }
        let mut file = File::from(memfd_create(STATE, MFdFlags::MFD_CLOEXEC)?);
        file.write_all(&serde_json::to_vec(&saved)?)?;
        file.rewind()?;
        named.push((STATE.into(), file.into()));
        Ok(named)
    }

    /// After a handover that failed.
    pub fn resume(&self) {
        self.is_suspended.set(false);
        self.has_work.notify_one();
    }

    /// Takes what [`Self::suspend`] gave. A session that cannot carry on starts afresh.
    pub fn take_over(&self, mut named: HashMap<String, OwnedFd>) {
        let Some(file) = named.remove(STATE) else {
            return self.upgrade_grace.set(Some(now() + UPGRADE_GRACE));
        };
        let read = || {
            let mut bytes: Vec<u8> = Vec::new();
            File::from(file).read_to_end(&mut bytes)?;
            anyhow::Ok(serde_json::from_slice::<BTreeMap<Ipv4Addr, SavedPeer>>(&bytes)?)
        };
        let all = read().inspect_err(|error| warn!("LDP sessions start afresh: {error:#}"));
        for (address, saved) in all.unwrap_or_default() {
            if let Err(error) =
                self.restore(address, &saved, named.remove(&connection_name(address)))
            {
                warn!("the LDP session with {address} does not carry on: {error:#}");
            }
        }
    }

    fn restore(&self, address: Ipv4Addr, saved: &SavedPeer, fd: Option<OwnedFd>) -> Result<()> {
        let (config, sockets) =
            self.config.as_ref().zip(self.sockets.as_ref()).context("LDP is off")?;
        ensure!(saved.key_digest == key_digest(config, address), "its key has changed");
        ensure!(saved.vrf == config.vrf, "its VRF has changed");
        let neighbor = Neighbor::restore(config.settings, now(), &saved.neighbor)
            .map_err(anyhow::Error::msg)?;
        let socket = TcpStream::from_std(fd.context("its connection was not sent")?.into())?;
        sockets.borrow_mut().adopt(address, Stream::new(socket, &hex::decode(&saved.unsent)?));
        let peer = Peer { neighbor, pseudowires: HashMap::new(), logged: Phase::Operational };
        self.peers.borrow_mut().insert(address, peer);
        self.handle_new_sessions();
        Ok(())
    }
}
