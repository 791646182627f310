//! A running `vccvd`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::de::DeserializeOwned;
use vccv_user::api::{Event, Filter, Request, Restarted, Session, Sessions, StateChange, Stats};
use vccv_user::config::{DEFAULT_PIN_DIR, DEFAULT_SOCKET};
use vccv_user::ctl::Reply;

use crate::{Lab, Namespace, Process, Side, binary, output, wait};

pub struct Vccvd {
    pub process: Process,
    pub socket: PathBuf,
    pub config: PathBuf,
    pub pin_dir: PathBuf,
    /// The process that took over in a restart, which is no child of ours.
    successor: Option<u32>,
}

impl Vccvd {
    /// `config` continues a `[daemon]` table that sets the socket and the pin folder.
    pub fn start(lab: &Lab, side: Side, config: &str) -> Result<Self> {
        Self::spawn(lab, lab.side(side), side.name(), config, &[])?.ready()
    }

    /// Starts a daemon on each side, and waits until every session is Up.
    pub fn pair(lab: &Lab, config: impl Fn(Side) -> String) -> Result<[Self; 2]> {
        let spawn = |side: Side| Self::spawn(lab, lab.side(side), side.name(), &config(side), &[]);
        let (a, b) = (spawn(Side::A)?, spawn(Side::B)?);
        let pair = [a.ready()?, b.ready()?];
        pair.iter().try_for_each(Self::wait_all_up)?;
        Ok(pair)
    }

    /// Does not wait. `wrapper` is a command that runs the daemon, such as `taskset`.
    pub fn spawn(
        lab: &Lab,
        namespace: &Namespace,
        name: &str,
        config: &str,
        wrapper: &[&str],
    ) -> Result<Self> {
        let [socket, path, pin_dir, log] =
            ["sock", "toml", "pins", "log"].map(|end| lab.file(&format!("{name}.{end}")));
        write_config(&path, &socket, &pin_dir, config)?;
        // A link, so that a test can install another binary in its place.
        let program = Self::program(lab, name);
        if !program.exists() && fs::hard_link(binary("vccvd"), &program).is_err() {
            crate::install(&binary("vccvd"), &program)?;
        }
        let mut command = namespace.command("env");
        command.args(wrapper).arg(program).arg("--config").arg(&path);
        Ok(Self {
            process: Process::spawn(&mut command, &log)?,
            socket,
            config: path,
            pin_dir,
            successor: None,
        })
    }

    /// The file that the daemon of this name runs. If it is there before a start, it is kept.
    pub fn program(lab: &Lab, name: &str) -> PathBuf {
        lab.file(&format!("{name}.vccvd"))
    }

    /// The one that the package's unit runs. `journal` writes its log.
    pub fn of_service(journal: Process) -> Self {
        let (socket, pin_dir) = (DEFAULT_SOCKET.into(), DEFAULT_PIN_DIR.into());
        let config = "/etc/vccv/vccvd.toml".into();
        Self { process: journal, socket, config, pin_dir, successor: None }
    }

    /// Replaces the configuration file, as `start` wrote it.
    pub fn rewrite(&self, config: &str) -> Result<()> {
        write_config(&self.config, &self.socket, &self.pin_dir, config)
    }

    pub fn pid(&self) -> u32 {
        self.successor.unwrap_or(self.process.pid())
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.pid() as i32), signal)?)
    }

    /// Returns once the successor serves requests.
    pub fn restart(&mut self) -> Result<()> {
        self.successor = Some(self.request::<Restarted>(&Request::Restart)?.pid);
        ensure!(Some(self.stats()?.pid) == self.successor, "the old daemon still answers");
        Ok(())
    }

    /// Ends the daemon with a signal, and waits until it has gone.
    pub fn end(&mut self, signal: Signal) -> Result<()> {
        self.signal(signal)?;
        self.process.wait()?;
        let Some(pid) = self.successor.take() else { return Ok(()) };
        let is_gone = || {
            fs::read_dir(format!("/proc/{pid}/task")).map_or(true, |tasks| {
                tasks.count() == 1
                    && fs::read_to_string(format!("/proc/{pid}/stat"))
                        .map_or(true, |stat| stat.contains(") Z "))
            })
        };
        wait::until("the daemon to exit", || Ok(is_gone()))
    }

    pub fn ready(mut self) -> Result<Self> {
        wait::within(Duration::from_secs(60), "vccvd to start", || {
            Ok(self.process.has_exited() || self.stats().is_ok())
        })?;
        ensure!(!self.process.has_exited(), "vccvd exited: {}", self.process.log());
        Ok(self)
    }

    pub fn request<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        Reply::request(&self.socket, request)?.parse()
    }

    pub fn stats(&self) -> Result<Stats> {
        self.request(&Request::Stats)
    }

    pub fn sessions(&self) -> Result<Vec<Session>> {
        Ok(self.request::<Sessions>(&Request::Show(Filter::default()))?.sessions)
    }

    pub fn session(&self, name: &str) -> Result<Session> {
        let filter = Filter { name: Some(name.into()), ..Filter::default() };
        self.request::<Sessions>(&Request::Show(filter))?
            .sessions
            .pop()
            .context("no session in the reply")
    }

    /// Waits for a session to meet a condition, and returns it.
    pub fn wait_for(&self, name: &str, condition: impl Fn(&Session) -> bool) -> Result<Session> {
        let mut latest: Option<Session> = None;
        let result = wait::until(name, || Ok(condition(latest.insert(self.session(name)?))));
        result.with_context(|| format!("{latest:#?}"))?;
        latest.context("no session")
    }

    pub fn wait_all_up(&self) -> Result<()> {
        let result = wait::until("every session to be Up", || {
            self.stats().map(|s| s.sessions_up == s.sessions)
        });
        result.with_context(|| {
            let stuck =
                self.sessions().unwrap_or_default().into_iter().find(|s| s.reason.is_some());
            stuck.map_or(String::new(), |s| format!("{}: {}", s.name, s.reason.unwrap_or_default()))
        })
    }

    pub fn ctl_command(&self, line: &str) -> Command {
        let mut command = Command::new(binary("vccvctl"));
        command.arg("--socket").arg(&self.socket).args(line.split_whitespace());
        command
    }

    /// Runs `vccvctl` to success.
    pub fn ctl(&self, line: &str) -> Result<String> {
        output(&mut self.ctl_command(line))
    }

    pub fn watch(&self) -> Result<Watch> {
        let mut reply = Reply::request(&self.socket, &Request::Watch { snapshot: false })?;
        reply.set_patience(Some(Duration::from_secs(20)))?;
        reply.parse::<Event>()?;
        Ok(Watch(reply))
    }

    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.end(Signal::SIGTERM)?;
        self.process.wait()
    }
}

impl Drop for Vccvd {
    fn drop(&mut self) {
        if self.successor.is_some() {
            self.signal(Signal::SIGKILL).ok();
        }
    }
}

fn write_config(path: &Path, socket: &Path, pin_dir: &Path, config: &str) -> Result<()> {
    // The tests have one side send in bursts, so that each of them covers both ways out.
    let bursts = std::env::var_os("VCCV_BURST_SIDE").as_deref() == path.file_stem()
        && !["transmit", "zero_copy"].iter().any(|key| config.contains(key));
    let transmit = if bursts { "transmit = 'burst'" } else { "" };
    let text =
        format!("[daemon]\nsocket = {socket:?}\npin_dir = {pin_dir:?}\n{transmit}\n{config}");
    Ok(fs::write(path, text)?)
}

pub struct Watch(Reply);

impl Watch {
    /// Skips to the next change that meets a condition.
    pub fn next(&mut self, condition: impl Fn(&StateChange) -> bool) -> Result<StateChange> {
        loop {
            match self.0.parse()? {
                Event::State(change) if condition(&change) => return Ok(change),
                Event::Missed { count } => anyhow::bail!("missed {count} events"),
                _ => {}
            }
        }
    }
}
