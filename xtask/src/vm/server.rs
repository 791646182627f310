//! The disk of a Debian 12 server with systemd, as an operator would install the package on.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{debian_mirror, folder};
use crate::shell::{output, privileged};

const PACKAGES: &str = "systemd,systemd-sysv,udev,dbus,kmod,iproute2,ethtool,iputils-ping";

/// Makes it once. A run changes only a copy.
pub fn disk() -> Result<PathBuf> {
    let disk = folder().join("server.ext4");
    if disk.exists() {
        return Ok(disk);
    }
    eprintln!("xtask: installing Debian 12 in {} (about a minute)", disk.display());
    let (root, partial) = (folder().join("server"), disk.with_extension("partial"));
    fs::create_dir_all(folder())?;
    fs::File::create(&partial)?.set_len(1 << 30)?;
    // In a mount namespace of its own, so that no mount under the folder outlasts a failure.
    let script = r#"mkdir -p "$0"; mount -t tmpfs -o mode=755 none "$0"
        mmdebstrap --quiet --variant=apt --aptopt='Acquire::Check-Valid-Until "false"' --include="$2" bookworm "$0" "$3"
        mkdir "$0/host"; mkfs.ext4 -q -F -E nodiscard -d "$0" "$1""#;
    let mut command = privileged("unshare")?;
    command.args(["--mount", "sh", "-ec", script]).args([&root, &partial]);
    output(command.arg(PACKAGES).arg(debian_mirror()?))?;
    fs::rename(partial, &disk)?;
    Ok(disk)
}

/// The end of the initramfs's script. It starts systemd, which runs `command` as a service.
pub fn boot(stage: &Path, command: &str) -> Result<&'static str> {
    let unit = "[Unit]\nRequires=basic.target dbus.service\nAfter=basic.target dbus.service\n\
                SuccessAction=poweroff-immediate\nFailureAction=poweroff-immediate\n\
                [Service]\nType=oneshot\nExecStart=/bin/sh /tests.sh\nStandardOutput=tty\nStandardError=tty\n";
    fs::write(stage.join("tests.service"), unit)?;
    fs::write(stage.join("tests.sh"), command)?;
    Ok("/busybox mkdir -p /dev /server; /busybox mount -t devtmpfs none /dev\n\
        /busybox mount -t ext4 /dev/vda /server; /busybox mount --move /host /server/host\n\
        /busybox cp /tests.sh /server; /busybox cp /tests.service /server/etc/systemd/system\n\
        exec /busybox switch_root /server /lib/systemd/systemd --unit=tests.service --show-status=no\n")
}
