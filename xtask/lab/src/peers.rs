//! BIRD and FRR's bfdd, from Debian's packages, as outside BFD speakers.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::{Lab, Namespace, Process, Side, output, wait};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Make {
    Bird,
    Frr,
}

pub struct Neighbour {
    pub interface: &'static str,
    pub local: String,
    pub remote: String,
}

#[derive(Default)]
pub struct Options<'a> {
    /// FRR takes whole milliseconds, from 10.
    pub interval_us: u32,
    /// More settings for BIRD's interface block.
    pub bird: &'a str,
    /// A command that runs the daemon, such as `taskset`.
    pub wrapper: &'a [&'a str],
}

pub struct Peer {
    pub process: Process,
    make: Make,
    dir: PathBuf,
    _zebra: Option<Process>,
}

impl Peer {
    pub fn start(
        make: Make,
        lab: &Lab,
        side: Side,
        neighbours: &[Neighbour],
        options: &Options<'_>,
    ) -> Result<Self> {
        let dir = shared_dir(lab, &format!("{make:?}-{}", side.name()))?;
        let (namespace, us) = (lab.side(side), options.interval_us);
        let (process, zebra) = match make {
            Make::Bird => {
                let line = |n: &Neighbour| {
                    format!("neighbor {} dev \"{}\" local {};\n", n.remote, n.interface, n.local)
                };
                let config = format!(
                    "log stderr all;\nrouter id {};\nprotocol device {{}}\nprotocol bfd {{\ndebug {{ events }};\n\
                     interface \"*\" {{ interval {us} us; multiplier 3; {} }};\n{}}}\n",
                    side.ipv4(),
                    options.bird,
                    neighbours.iter().map(line).collect::<String>()
                );
                fs::write(dir.join("bird.conf"), config)?;
                let mut command = wrapped(namespace, options.wrapper, "bird");
                command
                    .args(["-f", "-c"])
                    .arg(dir.join("bird.conf"))
                    .arg("-s")
                    .arg(dir.join("bird.ctl"));
                (Process::spawn(&mut command, &dir.join("bird.log"))?, None)
            }
            Make::Frr => {
                let ms = us / 1000;
                let block = |n: &Neighbour| {
                    format!(
                        " peer {} local-address {} interface {}\n  receive-interval {ms}\n  transmit-interval {ms}\n exit\n",
                        n.remote, n.local, n.interface
                    )
                };
                let zebra = frr_daemon(namespace, &dir, "zebra", "", options.wrapper)?;
                let config = format!(
                    "debug bfd peer\nbfd\n{}",
                    neighbours.iter().map(block).collect::<String>()
                );
                (frr_daemon(namespace, &dir, "bfdd", &config, options.wrapper)?, Some(zebra))
            }
        };
        Ok(Self { process, make, dir, _zebra: zebra })
    }

    /// The number of sessions that are Up, by the peer's own account.
    pub fn up(&self) -> Result<usize> {
        Ok(match self.make {
            Make::Bird => {
                let mut command = Command::new("timeout");
                command.args(["15", "/usr/sbin/birdc"]);
                let table = output(
                    command.arg("-s").arg(self.dir.join("bird.ctl")).arg("show bfd sessions"),
                )?;
                table.lines().filter(|line| line.split_whitespace().nth(2) == Some("Up")).count()
            }
            Make::Frr => {
                self.frr_list("show bfd peers json")?.iter().filter(|p| p["status"] == "up").count()
            }
        })
    }

    /// How often a session has left Up, by the peer's own account.
    pub fn downs(&self) -> Result<u64> {
        // From the log, because asking a loaded daemon can itself cause a down.
        let mark = if self.make == Make::Bird { "changed state from Up" } else { "up -> down" };
        Ok(self.process.log().matches(mark).count() as u64)
    }

    fn frr_list(&self, command: &str) -> Result<Vec<Value>> {
        serde_json::from_str(&vtysh(&self.dir, &[command])?).context("cannot read FRR's answer")
    }
}

/// A folder that FRR's own user may write.
pub fn shared_dir(lab: &Lab, name: &str) -> Result<PathBuf> {
    let dir = lab.file(name);
    fs::remove_dir_all(&dir).ok();
    fs::create_dir(&dir)?;
    fs::set_permissions(&dir, Permissions::from_mode(0o777))?;
    Ok(dir)
}

/// Both makes open a socket for each session.
fn wrapped(namespace: &Namespace, wrapper: &[&str], program: &str) -> Command {
    use nix::sys::resource::{Resource, getrlimit};
    let most = getrlimit(Resource::RLIMIT_NOFILE).map_or(4096, |(_, hard)| hard.min(65_536));
    let mut command = namespace.command("prlimit");
    command.arg(format!("--nofile={most}")).args(wrapper).arg(program);
    command
}

pub fn frr_daemon(
    namespace: &Namespace,
    dir: &Path,
    name: &str,
    config: &str,
    wrapper: &[&str],
) -> Result<Process> {
    let file = |end: &str| dir.join(format!("{name}.{end}"));
    fs::write(file("conf"), config)?;
    let mut command = wrapped(namespace, wrapper, &format!("/usr/lib/frr/{name}"));
    command
        .args(["-P", "0", "--log", "stdout", "--vty_socket"])
        .arg(dir)
        .arg("-z")
        .arg(dir.join("zserv.api"));
    command.arg("-f").arg(file("conf")).arg("-i").arg(file("pid"));
    if name == "ldpd" {
        command.arg("--ctl_socket").arg(dir);
    } else if name == "bfdd" {
        command.arg("--bfdctl").arg(file("ctl"));
    }
    let process = Process::spawn(&mut command, &file("log"))?;
    wait::until(name, || Ok(file("vty").exists())).with_context(|| process.log())?;
    Ok(process)
}

pub fn vtysh(dir: &Path, commands: &[&str]) -> Result<String> {
    let mut vtysh = Command::new("timeout");
    vtysh.args(["15", "vtysh", "--vty_socket"]).arg(dir).env("VTYSH_HISTFILE", "/dev/null");
    output(vtysh.args(commands.iter().flat_map(|command| ["-c", command])))
}
