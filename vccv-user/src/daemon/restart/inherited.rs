//! What a daemon starts with: nothing, what a dead daemon left pinned, or what a
//! running one hands over.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use anyhow::{Context, Result, ensure};
use tracing::{info, warn};

use super::{HandoverSocket, listener};
use crate::config;
use crate::dataplane::{Attachment, Dispatcher, Mode, Pins, PreviousMaps};

pub struct Inherited {
    pub listener: UnixListener,
    pub pins: Option<Pins>,
    pub previous_maps: Option<PreviousMaps>,
    pub dispatcher: Option<Dispatcher>,
    /// Attachments that still run another program.
    pub links: Vec<(u32, Attachment)>,
}

/// The inode of our network namespace.
pub fn namespace() -> u64 {
    fs::metadata("/proc/self/ns/net").map_or(0, |metadata| metadata.ino())
}

fn open_pins(settings: &config::Daemon) -> Option<Pins> {
    let dir = &settings.pin_dir;
    Pins::open(dir)
        .inspect_err(|error| {
            warn!("pin_dir {}: {error:#}; running with unpinned maps", dir.display())
        })
        .ok()
}

impl Inherited {
    pub fn gather(settings: &config::Daemon) -> Result<Self> {
        let listener = listener::bind(&settings.socket)?;
        let pins = open_pins(settings);
        let mut links = pins.as_ref().map(Pins::links).unwrap_or_default();
        let mut previous_maps = pins.as_ref().and_then(Pins::previous_maps).and_then(|found| {
            found
                .inspect_err(|error| {
                    warn!(
                        "cannot use the state in {}: {error:#}; starting clean",
                        settings.pin_dir.display()
                    )
                })
                .ok()
        });
        if previous_maps.take_if(|maps| maps.namespace != namespace()).is_some() {
            warn!(
                "the state in {} is from another network namespace; starting clean",
                settings.pin_dir.display()
            );
            for ((ifindex, link), pins) in links.drain(..).zip(pins.iter().cycle()) {
                pins.unpin_link(ifindex, &link);
            }
        }
        if previous_maps.is_some() {
            info!("picking up from the daemon that ran before");
        }
        let dispatcher = pins.as_ref().and_then(Pins::dispatcher);
        Ok(Self { listener, pins, previous_maps, dispatcher, links })
    }

    pub fn receive(socket: &HandoverSocket, settings: &config::Daemon) -> Result<Self> {
        let mut fds = socket.receive_descriptors()?;
        let listener = UnixListener::from(
            fds.remove("listener").context("the running daemon sent no socket")?,
        );
        let is_same = |a: &fs::Metadata, b: &fs::Metadata| (a.dev(), a.ino()) == (b.dev(), b.ino());
        ensure!(
            listener.local_addr()?.as_pathname() == Some(&settings.socket),
            "socket cannot change in a restart; stop the daemon, and start it again"
        );
        let pins = match fds.remove("pins").map(File::from) {
            Some(lock) => {
                let is_unmoved = fs::metadata(&settings.pin_dir)
                    .is_ok_and(|new| lock.metadata().is_ok_and(|old| is_same(&old, &new)));
                ensure!(
                    is_unmoved,
                    "pin_dir cannot change in a restart; stop the daemon, and start it again"
                );
                Some(Pins { dir: settings.pin_dir.clone(), lock, had_forwarding: true })
            }
            None => open_pins(settings),
        };
        let previous_maps = PreviousMaps::open(|name| {
            fds.remove(&format!("map {name}")).context("it was not sent")
        });
        let previous_maps = previous_maps.context("cannot read the running daemon's state")?;
        let adopt = |(name, fd): (String, _)| {
            let mode = if name.strip_prefix("link ")?.ends_with(Mode::Driver.name()) {
                Mode::Driver
            } else {
                Mode::Generic
            };
            Attachment::adopt(fd, mode)
        };
        Ok(Self {
            listener,
            pins,
            previous_maps: Some(previous_maps),
            dispatcher: Dispatcher::adopt(|name| fds.remove(name)),
            links: fds.into_iter().filter_map(adopt).collect(),
        })
    }
}
