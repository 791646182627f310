//! Finds QEMU, or unpacks Debian's into the target folder. Installing it is no option:
//! apt would remove a `qemu-utils` that came from backports.

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use anyhow::Result;

use crate::shell::{find, output, privileged, run, target_dir};

const PROGRAM: &str = "qemu-system-x86_64";

/// Unpacks the package, with whatever it needs and this machine lacks.
fn unpack(root: &Path) -> Result<()> {
    eprintln!("xtask: unpacking qemu-system-x86, which is not installed, in {}", root.display());
    run(privileged("apt-get")?.args(["update", "-qq"]))?;
    let simulate = ["install", "--simulate", "--no-install-recommends", "qemu-system-x86"];
    let plan = output(Command::new("apt-get").args(simulate))?;
    let packages = plan.lines().filter_map(|line| line.strip_prefix("Inst ")?.split(' ').next());
    let partial = root.with_extension("partial");
    fs::remove_dir_all(&partial).ok();
    fs::create_dir_all(&partial)?;
    let script =
        r#"apt-get download -qq "$@"; for deb in *.deb; do dpkg-deb -x "$deb" .; rm "$deb"; done"#;
    run(Command::new("sh").args(["-ec", script, "sh"]).args(packages).current_dir(&partial))?;
    Ok(fs::rename(partial, root)?)
}

/// QEMU's command, which is ended after `seconds`.
pub fn command(seconds: u32) -> Result<Command> {
    let mut command = Command::new("timeout");
    command.args(["--foreground", &seconds.to_string()]);
    if let Some(installed) = find(PROGRAM) {
        command.arg(installed);
        return Ok(command);
    }
    let root = target_dir().join("vm/qemu");
    if !root.exists() {
        unpack(&root)?;
    }
    let libraries = ["usr/lib", "lib"]
        .map(|dir| root.join(dir).join(format!("{}-linux-gnu", env::consts::ARCH)));
    command
        .env("QEMU_MODULE_DIR", libraries[0].join("qemu"))
        .env("LD_LIBRARY_PATH", env::join_paths(libraries)?)
        .arg(root.join("usr/bin").join(PROGRAM));
    for firmware in ["usr/share/qemu", "usr/share/seabios", "/usr/share/seabios"] {
        command.arg("-L").arg(root.join(firmware));
    }
    Ok(command)
}
