//! Unpacks the QEMU of Debian's backports into the target folder. Debian 12's own has no igb,
//! and installing another would replace packages that may be in use.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::Result;

use super::{debian_mirror, folder};
use crate::shell::{output, run};

const PROGRAM: &str = "qemu-system-x86_64";

/// Unpacks the package, with whatever it needs and this machine lacks.
fn unpack(root: &Path) -> Result<()> {
    eprintln!("xtask: unpacking qemu-system-x86 in {}", root.display());
    let partial = root.with_extension("partial");
    fs::remove_dir_all(&partial).ok();
    let apt = partial.join("apt");
    fs::create_dir_all(apt.join("lists/partial"))?;
    let mirror = debian_mirror()?;
    let sources =
        ["bookworm", "bookworm-backports"].map(|suite| format!("deb {mirror} {suite} main\n"));
    fs::write(apt.join("sources.list"), sources.concat())?;
    // With lists of its own, so that the machine's stay as they are.
    let apt_get = || {
        let (mut command, apt) = (Command::new("apt-get"), apt.display());
        command.current_dir(&partial).args([
            &format!("-oDir::Etc::SourceList={apt}/sources.list"),
            &format!("-oDir::State::Lists={apt}/lists"),
            &format!("-oDir::Cache={apt}"),
            "-oDir::Etc::SourceParts=-",
            "-oAPT::Sandbox::User=",
        ]);
        command
    };
    output(apt_get().arg("update"))?;
    let simulate = ["install", "--simulate", "--reinstall", "--no-install-recommends"];
    let wanted = [
        "-tbookworm-backports",
        "qemu-system-x86",
        "qemu-system-common",
        "qemu-system-data",
        "seabios",
    ];
    let plan = output(apt_get().args(simulate).args(wanted))?;
    let package = |line: &str| {
        let (name, rest) = line.strip_prefix("Inst ")?.split_once(' ')?;
        Some(format!("{name}={}", rest.split_once('(')?.1.split(' ').next()?))
    };
    output(apt_get().arg("download").args(plan.lines().filter_map(package)))?;
    let script = r#"for deb in *.deb; do dpkg-deb -x "$deb" .; done; rm -r *.deb apt"#;
    run(Command::new("sh").args(["-ec", script]).current_dir(&partial))?;
    Ok(fs::rename(partial, root)?)
}

/// QEMU's command, which is ended after `seconds`.
pub fn command(seconds: u32) -> Result<Command> {
    let mut command = Command::new("timeout");
    command.args(["--foreground", &seconds.to_string()]);
    let root = folder().join("qemu-backports");
    if !root.exists() {
        unpack(&root)?;
    }
    let libraries = ["usr/lib", "lib"]
        .map(|dir| root.join(dir).join(format!("{}-linux-gnu", env::consts::ARCH)));
    command
        .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
        .env("LD_LIBRARY_PATH", env::join_paths(libraries)?)
        .arg(root.join("usr/bin").join(PROGRAM));
    for firmware in ["usr/share/qemu", "usr/share/seabios"] {
        command.arg("-L").arg(root.join(firmware));
    }
    Ok(command)
}
