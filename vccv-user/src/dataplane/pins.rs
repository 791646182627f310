//! The folder of pinned maps.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};

use super::Program;
use super::program::MAPS;

const USUAL_MOUNT: &str = "/sys/fs/bpf";

/// Dropping it removes the pins.
pub struct Pins {
    dir: PathBuf,
    /// Keeps a second daemon from replacing our pins.
    _lock: File,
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
        let lock = File::open(dir).context("cannot open it")?;
        lock.try_lock().context("another vccvd uses it; give each its own pin_dir")?;
        Ok(Self { dir: dir.to_owned(), _lock: lock })
    }

    pub fn publish(&self, program: &mut Program) -> Result<()> {
        for name in MAPS {
            let path = self.dir.join(name);
            fs::remove_file(&path).ok();
            program.pin(name, &path).with_context(|| format!("cannot pin {}", path.display()))?;
        }
        Ok(())
    }
}

impl Drop for Pins {
    fn drop(&mut self) {
        for name in MAPS {
            fs::remove_file(self.dir.join(name)).ok();
        }
        // A bpffs of the folder's own goes too, unless somebody else has pins in it.
        let is_ours = self.dir.parent().is_some_and(|parent| !is_bpffs(parent))
            && self.dir != Path::new(USUAL_MOUNT);
        let is_builtin =
            |entry: fs::DirEntry| entry.path().extension().is_some_and(|e| e == "debug");
        if is_ours && fs::read_dir(&self.dir).is_ok_and(|entries| entries.flatten().all(is_builtin))
        {
            umount2(&self.dir, MntFlags::MNT_DETACH).ok();
        }
        fs::remove_dir(&self.dir).ok();
    }
}

fn is_bpffs(path: &Path) -> bool {
    statfs(path).is_ok_and(|fs| fs.filesystem_type() == BPF_FS_MAGIC)
}
