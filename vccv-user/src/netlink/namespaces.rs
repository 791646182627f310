//! Reaches the far end of a veth, which may be in another network namespace.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns};
use nix::sys::statfs::{NSFS_MAGIC, statfs};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::link::{FarEnd, Link};
use super::requests::{Requests, attribute, with_attribute};

/// From `linux/net_namespace.h`.
const NETNSA_NSID: u16 = 1;
const NETNSA_FD: u16 = 3;
/// Between two searches for a namespace that was not found.
const SEARCH_PAUSE: Duration = Duration::from_secs(10);

/// Keeps paths and no descriptors, which would keep a namespace from ending.
#[derive(Default)]
pub struct Namespaces {
    /// By the number that the kernel gives each in ours.
    paths: HashMap<i32, PathBuf>,
    missed_at: HashMap<i32, Instant>,
}

impl Namespaces {
    /// Runs `work` in the far end's namespace.
    pub fn visit<T: Send>(
        &mut self,
        end: FarEnd,
        work: impl FnOnce(Link) -> Result<T> + Send,
    ) -> Result<T> {
        let Some(id) = end.namespace else { return work(Link::read(end.index)?) };
        let namespace = self.open(id).context("cannot find its network namespace")?;
        std::thread::scope(|scope| {
            let visit = || {
                setns(&namespace, CloneFlags::CLONE_NEWNET)
                    .context("cannot enter its network namespace, which takes CAP_SYS_ADMIN")?;
                work(Link::read(end.index)?)
            };
            let thread = std::thread::Builder::new().stack_size(256 << 10);
            thread.spawn_scoped(scope, visit)?.join().map_err(|_| anyhow!("the visit failed"))?
        })
    }

    fn open(&mut self, id: i32) -> Option<File> {
        let mut requests = Requests::open(NETLINK_ROUTE).ok()?;
        let mut open = |path: &Path| {
            statfs(path).ok().filter(|fs| fs.filesystem_type() == NSFS_MAGIC)?;
            let file = File::open(path).ok()?;
            let request = with_attribute(&[0; 4], NETNSA_FD, &file.as_raw_fd().to_ne_bytes());
            let answer = requests.ask_one(libc::RTM_GETNSID, &request)?;
            Some((i32::from_ne_bytes(attribute(&answer, NETNSA_NSID)?), file))
        };
        let known = self.paths.get(&id).and_then(|path| open(path));
        if let Some((_, file)) = known.filter(|&(found, _)| found == id) {
            return Some(file);
        }
        self.missed_at.retain(|_, at| at.elapsed() < SEARCH_PAUSE);
        if self.missed_at.contains_key(&id) {
            return None;
        }
        self.paths = candidates().filter_map(|path| Some((open(&path)?.0, path))).collect();
        let found = self.paths.get(&id).and_then(|path| open(path));
        self.missed_at.extend(found.is_none().then(|| (id, Instant::now())));
        found.filter(|&(found, _)| found == id).map(|(_, file)| file)
    }
}

/// One path to each namespace that has a name, has a process, or is held open by one.
fn candidates() -> impl Iterator<Item = PathBuf> {
    let list = |dir: PathBuf| fs::read_dir(dir).into_iter().flatten().flatten().map(|e| e.path());
    let is_namespace = |path: &PathBuf| {
        fs::read_link(path).is_ok_and(|target| target.to_string_lossy().starts_with("net:["))
    };
    let named = ["/run/netns", "/run/docker/netns"].into_iter().map(PathBuf::from).flat_map(list);
    let inhabited = list("/proc".into()).map(|process| process.join("ns/net"));
    let held = list("/proc".into()).flat_map(move |process| list(process.join("fd")));
    let mut seen: HashSet<u64> = HashSet::new();
    let all = named.chain(inhabited).chain(held.filter(is_namespace));
    all.filter(move |path| fs::metadata(path).is_ok_and(|file| seen.insert(file.ino())))
}
