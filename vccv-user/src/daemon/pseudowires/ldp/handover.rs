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
use super::sockets::Sockets;
use super::{Peer, Speakers};
use crate::config;
use crate::proto::ldp::{Neighbor, Phase, SavedNeighbor};
use crate::proto::time::{Instant, Nanos, SECOND};

const STATE: &str = "ldp";
/// New sessions get this long to come up, after a handover of version 1.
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

impl Speakers {
    /// Returns the descriptors for a successor. Nothing may be read or sent afterwards, unless the
    /// successor fails.
    pub fn hand_over(
        &mut self,
        now: Instant,
        sockets: &mut Sockets,
    ) -> Result<Vec<(String, OwnedFd)>> {
        let Some(config) = &self.config else { return Ok(Vec::new()) };
        let mut named: Vec<(String, OwnedFd)> = Vec::new();
        let mut saved: BTreeMap<Ipv4Addr, SavedPeer> = BTreeMap::new();
        for (&address, peer) in &mut self.peers {
            peer.neighbor.send_hello_now();
            peer.speak(now, address, sockets);
            self.touched.insert(address);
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

    /// Takes what [`Self::hand_over`] gave. A session that cannot carry on starts afresh.
    pub fn take_over(
        &mut self,
        now: Instant,
        sockets: &mut Sockets,
        mut named: HashMap<String, OwnedFd>,
    ) {
        let Some(file) = named.remove(STATE) else {
            return self.upgrade_grace = Some(now + UPGRADE_GRACE);
        };
        let read = || {
            let mut bytes: Vec<u8> = Vec::new();
            File::from(file).read_to_end(&mut bytes)?;
            anyhow::Ok(serde_json::from_slice::<BTreeMap<Ipv4Addr, SavedPeer>>(&bytes)?)
        };
        let all = read().inspect_err(|error| warn!("LDP sessions start afresh: {error:#}"));
        for (address, saved) in all.unwrap_or_default() {
            if let Err(error) = self.restore(
                now,
                sockets,
                (address, &saved),
                named.remove(&connection_name(address)),
            ) {
                warn!("the LDP session with {address} does not carry on: {error:#}");
            }
        }
    }

    fn restore(
        &mut self,
        now: Instant,
        sockets: &mut Sockets,
        (address, saved): (Ipv4Addr, &SavedPeer),
        fd: Option<OwnedFd>,
    ) -> Result<()> {
        let config = self.config.as_ref().context("LDP is off")?;
        ensure!(saved.key_digest == key_digest(config, address), "its key has changed");
        ensure!(saved.vrf == config.vrf, "its VRF has changed");
        let neighbor =
            Neighbor::restore(config.settings, now, &saved.neighbor).map_err(anyhow::Error::msg)?;
        let socket = TcpStream::from_std(fd.context("its connection was not sent")?.into())?;
        sockets.adopt(address, Stream::new(socket, &hex::decode(&saved.unsent)?));
        let pseudowires =
            self.peers.remove(&address).map(|peer| peer.pseudowires).unwrap_or_default();
        self.peers.insert(address, Peer { neighbor, pseudowires, logged: Phase::Operational });
        self.touched.insert(address);
        Ok(())
    }
}
