//! A network namespace without a name. It ends with its last user, so even a
//! killed run leaves none behind.

use std::ffi::OsStr;
use std::fmt::Display;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::{env, thread};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};

use crate::output;

pub struct Namespace(File);

/// For work that changes its thread for good.
pub fn on_own_thread<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| scope.spawn(work).join()).map_err(|_| anyhow!("a lab thread panicked"))?
}

impl Namespace {
    pub fn new() -> Result<Self> {
        let namespace = on_own_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace; this needs root")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        })?;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// The namespace that this process runs in.
    pub fn current() -> Result<Self> {
        Ok(Self(File::open("/proc/self/ns/net")?))
    }

    pub fn ifindex(&self, interface: &str) -> Result<u32> {
        self.enter(|| {
            nix::net::if_::if_nametoindex(interface)
                .with_context(|| format!("no interface {interface}"))
        })
    }

    /// What `ip ... netns` and `nsenter` take.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// A command that runs inside, and is killed if the calling thread ends first.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("setpriv");
        command
            .args(["--pdeathsig", "KILL", "nsenter"])
            .arg(format!("--net={}", self.path()))
            .arg(program);
        command.env("PATH", env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
        command
    }

    /// Runs a command line whose words are separated by spaces.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        output(self.command(words.next().context("empty command")?).args(words))
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, script: &str) -> Result<String> {
        let mut input = tempfile::tempfile()?;
        writeln!(input, "{script}")?;
        input.rewind()?;
        output(self.command("ip").args(["-batch", "-"]).stdin(input))
    }

    /// Writes a device's setting under `/sys/class/net`.
    pub fn set_on(&self, device: &str, setting: &str, value: impl Display) -> Result<()> {
        // sysfs shows the devices of the namespace that mounted it.
        let script = format!(
            "mount -t sysfs sysfs /sys && echo {value} > /sys/class/net/{device}/{setting}"
        );
        output(self.command("unshare").args(["--mount", "sh", "-c", &script]))
            .with_context(|| format!("cannot set {setting} on {device}"))
            .map(drop)
    }

    /// Writes a setting under `/proc/sys/net`.
    pub fn set(&self, setting: &str, value: u32) -> Result<()> {
        self.enter(|| Ok(std::fs::write(format!("/proc/sys/net/{setting}"), value.to_string())?))
    }

    /// Runs `work` inside. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        on_own_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            work()
        })
    }
}
