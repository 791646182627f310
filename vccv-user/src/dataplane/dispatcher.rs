//! The small program that is attached to devices, and calls the real one.
//!
//! Some drivers reset the link even when one program replaces another. So daemons hand this one
//! on, and a restart changes only what it calls. It is assembled here because it has to be
//! loaded against an inherited map, and aya takes such a map only from a pin.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use anyhow::{Context, Result};

use super::Program;
use super::attachment::BPF_XDP;
use super::syscall::{bpf_fd, create_map, delete_from_map, name_words, update_map, words};

const BPF_PROG_LOAD: i32 = 5;
const BPF_PROG_TYPE_XDP: u32 = 6;
const BPF_MAP_TYPE_PROG_ARRAY: u32 = 3;
const BPF_F_XDP_HAS_FRAGS: u32 = 1 << 5;

/// Of the program and its map, among pins and among the descriptors of a restart.
pub(super) const NAMES: [&str; 2] = ["dispatcher", "dispatch"];
/// The map's entries: the program that is called, and one that is only tried for a fit.
const CALLED: u32 = 0;
const TRIED: u32 = 1;

pub(crate) struct Dispatcher {
    program: OwnedFd,
    /// The kernel empties it once it has no pin and no descriptor.
    map: OwnedFd,
}

impl Dispatcher {
    /// An earlier daemon's, if `open` has both its parts.
    pub fn adopt(mut open: impl FnMut(&str) -> Option<OwnedFd>) -> Option<Self> {
        Some(Self { program: open(NAMES[0])?, map: open(NAMES[1])? })
    }

    /// Keeps an inherited one if it can call `program`, though it does not do so yet. It cannot
    /// if only one of the two is marked for fragments.
    pub fn for_program(inherited: Option<Self>, program: &Program) -> Result<Self> {
        let fits = |old: &Self| {
            old.set(TRIED, program).is_ok() && delete_from_map(old.map.as_fd(), TRIED).is_ok()
        };
        let create = || {
            let map = create_map(NAMES[1], [BPF_MAP_TYPE_PROG_ARRAY, 4, 4, 2])?;
            let new = Self { program: load(map.as_fd(), program)?, map };
            new.call(program).map(|()| new)
        };
        inherited.filter(fits).map_or_else(create, Ok).context("cannot load the XDP dispatcher")
    }

    /// Switches every device at once, and misses no frame.
    pub fn call(&self, program: &Program) -> Result<()> {
        self.set(CALLED, program)
    }

    fn set(&self, index: u32, program: &Program) -> Result<()> {
        Ok(update_map(self.map.as_fd(), index, &[program.fd()?.as_raw_fd() as u32])?)
    }

    pub(super) fn fd(&self) -> BorrowedFd<'_> {
        self.program.as_fd()
    }

    pub fn descriptors(&self) -> [(&'static str, BorrowedFd<'_>); 2] {
        [(NAMES[0], self.program.as_fd()), (NAMES[1], self.map.as_fd())]
    }
}

fn load(map: BorrowedFd<'_>, called: &Program) -> io::Result<OwnedFd> {
    let instruction = |code: u64, to: u64, from: u64, value: u32| {
        code | to << 8 | from << 12 | u64::from(value) << 32
    };
    let code: [u64; 6] = [
        // r2 = the map, in two instructions
        instruction(0x18, 2, 1, map.as_raw_fd() as u32),
        0,
        // r3 = the index
        instruction(0xb7, 3, 0, CALLED),
        // bpf_tail_call(r1, r2, r3)
        instruction(0x85, 0, 0, 12),
        // r0 = XDP_PASS
        instruction(0xb7, 0, 0, 2),
        // exit
        instruction(0x95, 0, 0, 0),
    ];
    let mut attributes = [0; 18];
    attributes[..2].copy_from_slice(&[BPF_PROG_TYPE_XDP, code.len() as u32]);
    attributes[2..4].copy_from_slice(&words(code.as_ptr()));
    attributes[4..6].copy_from_slice(&words(c"Dual MIT/GPL".as_ptr()));
    attributes[11] = if called.takes_fragments() { BPF_F_XDP_HAS_FRAGS } else { 0 };
    attributes[12..16].copy_from_slice(&name_words("vccv_dispatcher"));
    attributes[17] = BPF_XDP;
    bpf_fd(BPF_PROG_LOAD, &attributes)
}
