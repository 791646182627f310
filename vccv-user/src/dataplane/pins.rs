//! The folder of pinned maps and links. Pins outlive the daemon, so that the XDP
//! program can stand in for it and a successor can carry on.

use std::fs::{self, DirBuilder, File};
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::program::{FORWARDING, MAPS};
use super::syscall::{info, open_pin, pin};
use super::{Attachment, Dispatcher, Mode, PreviousMaps, Program, dispatcher};

const USUAL_MOUNT: &str = "/sys/fs/bpf";

pub struct Pins {
    pub dir: PathBuf,
    /// The locked folder, which keeps a second daemon away from our pins.
    pub lock: File,
    /// The forwarding map was there before us.
    pub had_forwarding: bool,
}

impl Pins {
    /// Makes the folder, mounting a bpffs if it is not on one.
    pub fn open(dir: &Path) -> Result<Self> {
        let make =
            || DirBuilder::new().recursive(true).mode(0o700).create(dir).context("cannot make it");
        if !dir.ancestors().find(|path| path.exists()).is_some_and(is_bpffs) {
            let point = if dir.starts_with(USUAL_MOUNT) {
                Path::new(USUAL_MOUNT)
            } else {
                make().map(|()| dir)?
            };
            ensure!(
                fs::read_dir(point)?.next().is_none(),
                "it is not on a bpffs, and mounting one would hide its files"
            );
            mount(
                Some("bpf"),
                point,
                Some("bpf"),
                MsFlags::MS_NOSUID | MsFlags::MS_NODEV,
                Some("mode=700"),
            )
            .with_context(|| {
                format!("it is not on a bpffs, and mounting one on {} failed", point.display())
            })?;
        }
        make()?;
        Self::lock(dir)
    }

    /// For a folder that exists.
    pub fn lock(dir: &Path) -> Result<Self> {
        let lock = File::open(dir).context("cannot open it")?;
        ensure!(is_bpffs(dir), "it is not on a bpffs");
        lock.try_lock().ok().context("a running vccvd uses it")?;
        Ok(Self { dir: dir.to_owned(), lock, had_forwarding: dir.join(FORWARDING).exists() })
    }

    /// What a dead daemon left, if anything.
    pub fn previous_maps(&self) -> Option<Result<PreviousMaps>> {
        let is_present = MAPS.iter().any(|name| self.dir.join(name).exists());
        is_present.then(|| PreviousMaps::open(|name| Ok(open_pin(&self.dir.join(name))?)))
    }

    /// Every pinned link whose device still exists. The other pins are removed.
    pub fn links(&self) -> Vec<(u32, Attachment)> {
        let adopt = |entry: fs::DirEntry| {
            let name =
                entry.file_name().into_string().ok().filter(|name| name.starts_with("link-"))?;
            let mode =
                if name.ends_with(Mode::Driver.name()) { Mode::Driver } else { Mode::Generic };
            let link = open_pin(&entry.path()).ok().and_then(|fd| Attachment::adopt(fd, mode));
            link.or_else(|| fs::remove_file(entry.path()).ok().and(None))
        };
        fs::read_dir(&self.dir).into_iter().flatten().flatten().filter_map(adopt).collect()
    }

    fn link_path(&self, ifindex: u32, attachment: &Attachment) -> PathBuf {
        self.dir.join(format!("link-{ifindex}-{}", attachment.mode.name()))
    }

    pub fn pin_link(&self, ifindex: u32, attachment: &Attachment) -> Result<()> {
        self.unpin_link(ifindex, attachment);
        pin(attachment.link.as_fd(), &self.link_path(ifindex, attachment))
            .context("cannot pin the XDP link")
    }

    pub fn unpin_link(&self, ifindex: u32, attachment: &Attachment) {
        fs::remove_file(self.link_path(ifindex, attachment)).ok();
    }

    pub(crate) fn dispatcher(&self) -> Option<Dispatcher> {
        Dispatcher::adopt(|name| open_pin(&self.dir.join(name)).ok())
    }

    /// One that is pinned already stays so without a gap, in which a crash would empty its map.
    pub(crate) fn pin_dispatcher(&self, dispatcher: &Dispatcher) -> Result<()> {
        let id = |dispatcher: &Dispatcher| info(dispatcher.fd(), "prog_id");
        if self.dispatcher().is_some_and(|old| id(&old).is_some() && id(&old) == id(dispatcher)) {
            return Ok(());
        }
        self.unpin_dispatcher();
        let pin_part = |(name, fd)| pin(fd, &self.dir.join(name));
        dispatcher
            .descriptors()
            .into_iter()
            .try_for_each(pin_part)
            .context("cannot pin the dispatcher")
    }

    fn unpin_dispatcher(&self) {
        dispatcher::NAMES.iter().for_each(|name| drop(fs::remove_file(self.dir.join(name))));
    }

    pub fn publish(&self, program: &mut Program) -> Result<()> {
        // Old pins go first, so that a crash cannot leave maps of two daemons side by side.
        self.unpin_maps();
        for name in MAPS {
            let path = self.dir.join(name);
            program.pin(name, &path).with_context(|| format!("cannot pin {}", path.display()))?;
        }
        Ok(())
    }

    fn unpin_maps(&self) -> usize {
        MAPS.iter().filter(|name| fs::remove_file(self.dir.join(name)).is_ok()).count()
    }

    /// Removes the maps' pins, and the folder if that empties it. Returns how many there were.
    pub fn withdraw(&self, keep_forwarding: bool) -> usize {
        self.unpin_dispatcher();
        let count = self.unpin_maps()
            + usize::from(!keep_forwarding && fs::remove_file(self.dir.join(FORWARDING)).is_ok());
        // A bpffs of the folder's own goes too, unless it still has pins.
        let is_own_mount = self.dir.parent().is_some_and(|parent| !is_bpffs(parent))
            && self.dir != Path::new(USUAL_MOUNT);
        let is_builtin =
            |entry: fs::DirEntry| entry.path().extension().is_some_and(|e| e == "debug");
        if is_own_mount
            && fs::read_dir(&self.dir).is_ok_and(|entries| entries.flatten().all(is_builtin))
        {
            umount2(&self.dir, MntFlags::MNT_DETACH).ok();
        }
        fs::remove_dir(&self.dir).ok();
        count
    }
}

fn is_bpffs(path: &Path) -> bool {
    statfs(path).is_ok_and(|fs| fs.filesystem_type() == BPF_FS_MAGIC)
}
