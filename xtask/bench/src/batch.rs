//! An `ip` that is already running, so that a command costs no start of a process.

use std::io::{BufWriter, Write};
use std::process::{Child, ChildStdin, Stdio};

use anyhow::{Context, Result, ensure};
use vccv_lab::Namespace;

pub struct Batch(Child, BufWriter<ChildStdin>);

impl Batch {
    pub fn start(namespace: &Namespace) -> Result<Self> {
        let mut child =
            namespace.command("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn()?;
        let input = BufWriter::new(child.stdin.take().context("no pipe")?);
        Ok(Self(child, input))
    }

    /// The command may wait in a buffer until a later one is sent.
    pub fn queue(&mut self, command: &str) -> Result<()> {
        Ok(writeln!(self.1, "{command}")?)
    }

    /// Hands the command over at once, and does not wait for it to be carried out.
    pub fn send(&mut self, command: &str) -> Result<()> {
        self.queue(command)?;
        Ok(self.1.flush()?)
    }

    pub fn finish(self) -> Result<()> {
        let Self(mut child, input) = self;
        drop(input.into_inner()?);
        ensure!(child.wait()?.success(), "ip failed");
        Ok(())
    }
}
