//! The `bpf` system call, for what aya does not offer.

use std::ffi::CString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::Path;

use super::check;

const BPF_MAP_CREATE: i32 = 0;
const BPF_MAP_UPDATE_ELEM: i32 = 2;
const BPF_MAP_DELETE_ELEM: i32 = 3;
const BPF_OBJ_PIN: i32 = 6;
const BPF_OBJ_GET: i32 = 7;

/// Runs a command whose attributes are given as words.
pub(super) fn bpf(command: i32, attributes: &[u32]) -> io::Result<i64> {
    // SAFETY: the kernel reads no more than the size given, and takes the rest as zero.
    check(unsafe {
        libc::syscall(libc::SYS_bpf, command, attributes.as_ptr(), size_of_val(attributes))
    })
}

pub(super) fn bpf_fd(command: i32, attributes: &[u32]) -> io::Result<OwnedFd> {
    // SAFETY: the commands used with this function return a new descriptor.
    bpf(command, attributes).map(|fd| unsafe { OwnedFd::from_raw_fd(fd as i32) })
}

/// An address as two words, low first.
pub(super) fn words<T>(pointer: *const T) -> [u32; 2] {
    let address = pointer.expose_provenance() as u64;
    [address as u32, (address >> 32) as u32]
}

/// An object's name, cut to what the kernel keeps.
pub(super) fn name_words(name: &str) -> [u32; 4] {
    let mut bytes = [0; 16];
    bytes[..15].iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from);
    std::array::from_fn(|word| u32::from_ne_bytes(bytes.as_chunks().0[word]))
}

/// `shape` is the type, the sizes of a key and a value, and the number of entries.
pub(super) fn create_map(name: &str, shape: [u32; 4]) -> io::Result<OwnedFd> {
    bpf_fd(BPF_MAP_CREATE, &[&shape[..], &[0; 3], &name_words(name)].concat())
}

/// `value` has the size of the map's values.
pub(super) fn update_map(map: BorrowedFd<'_>, key: u32, value: &[u32]) -> io::Result<()> {
    let ([a, b], [c, d]) = (words(&raw const key), words(value.as_ptr()));
    bpf(BPF_MAP_UPDATE_ELEM, &[map.as_raw_fd() as u32, 0, a, b, c, d]).map(drop)
}

pub(super) fn delete_from_map(map: BorrowedFd<'_>, key: u32) -> io::Result<()> {
    let [a, b] = words(&raw const key);
    bpf(BPF_MAP_DELETE_ELEM, &[map.as_raw_fd() as u32, 0, a, b]).map(drop)
}

pub(super) fn pin(object: BorrowedFd<'_>, path: &Path) -> io::Result<()> {
    with_path(path, |[low, high]| {
        bpf(BPF_OBJ_PIN, &[low, high, object.as_raw_fd() as u32]).map(drop)
    })
}

/// Opens a pinned map, program or link.
pub(super) fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    with_path(path, |words| bpf_fd(BPF_OBJ_GET, &words))
}

/// Gives `call` the path's address as two words, low first.
fn with_path<T>(path: &Path, call: impl FnOnce([u32; 2]) -> io::Result<T>) -> io::Result<T> {
    let path = CString::new(path.as_os_str().as_encoded_bytes())?;
    call(words(path.as_ptr()))
}

/// A number that the kernel shows about an object, such as `prog_id`.
pub(super) fn info(object: BorrowedFd<'_>, field: &str) -> Option<u32> {
    let text = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", object.as_raw_fd())).ok()?;
    text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))?.trim().parse().ok()
}
