//! The control socket's file.

use std::fs::{self, DirBuilder};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::stat::{Mode, umask};

/// Only our own user may connect. A file left by a dead daemon is replaced.
pub fn bind(path: &Path) -> Result<UnixListener> {
    let name = path.display();
    if let Ok(metadata) = fs::symlink_metadata(path) {
        ensure!(
            metadata.file_type().is_socket(),
            "socket: {name} exists and is not a socket; choose another path"
        );
        ensure!(
            UnixStream::connect(path).is_err(),
            "socket: another vccvd is running on {name}; stop it, or choose another path"
        );
        fs::remove_file(path).ok();
    }
    let make_dir = |dir: &Path| DirBuilder::new().recursive(true).mode(0o755).create(dir);
    let socket = path.parent().map_or(Ok(()), make_dir).and_then(|()| {
        let before = umask(Mode::from_bits_truncate(0o177));
        let socket = UnixListener::bind(path);
        umask(before);
        socket
    });
    let remedy = || {
        format!(
            "socket: cannot listen on {name}; run as root, or choose a path that this user may write"
        )
    };
    socket.with_context(remedy)
}
