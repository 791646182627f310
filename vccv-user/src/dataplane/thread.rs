//! Scheduling and sleeping, for an engine thread.

use std::os::fd::RawFd;
use std::{io, ptr};

use super::check;
use crate::proto::time::{Nanos, SECOND};

/// Gives the calling thread `SCHED_FIFO`.
pub fn set_realtime(priority: u8) -> io::Result<()> {
    // SAFETY: all zeros is a valid `sched_param`.
    let mut parameters: libc::sched_param = unsafe { std::mem::zeroed() };
    parameters.sched_priority = priority.into();
    // SAFETY: the parameters outlive the call.
    check(unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, libc::SCHED_FIFO, &parameters) })
        .map(drop)
}

/// Hands the memory that the allocator has cached back to the kernel.
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Sleeps until one of a set of descriptors is readable.
#[derive(Default)]
pub struct Poller(Vec<libc::pollfd>);

impl Poller {
    pub fn watch(&mut self, fds: impl Iterator<Item = RawFd>) {
        self.0.clear();
        self.0.extend(fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }));
    }

    /// Waits for the first descriptor alone, or for all. True if the first is readable.
    pub fn wait(&mut self, timeout: Nanos, for_all: bool) -> bool {
        let count = if for_all { self.0.len() } else { self.0.len().min(1) };
        let timeout =
            libc::timespec { tv_sec: (timeout / SECOND) as _, tv_nsec: (timeout % SECOND) as _ };
        // SAFETY: the array has the length given, and the timeout outlives the call.
        let ready = unsafe { libc::ppoll(self.0.as_mut_ptr(), count as _, &timeout, ptr::null()) };
        ready > 0 && self.0.first().is_some_and(|fd| fd.revents != 0)
    }
}
