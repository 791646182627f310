//! A blocking client of the control socket.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::api::{Failure, Request, ServiceRequest};
use crate::dataplane::retry_interrupted;

const PATIENCE: Duration = Duration::from_secs(60);
const FAILURE: &[u8] = b"{\"error\":";
/// A daemon from before services has these words in its refusal of `services`.
const UNKNOWN_SERVICES: &str = "unknown variant `services`";

/// The error that says that the running daemon is from before services.
#[derive(Debug)]
pub(super) struct OlderDaemon;

impl fmt::Display for OlderDaemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            "the running vccvd is older than this vccvctl, and knows no services; \
             run `vccvctl restart` to replace it with the installed one",
        )
    }
}

impl std::error::Error for OlderDaemon {}

/// The daemon's reply to one request.
pub struct Reply(BufReader<UnixStream>);

impl Reply {
    pub fn request(socket: &Path, request: &Request) -> Result<Self> {
        Self::send(socket, request)
    }

    /// Asks about services. A daemon from before services refuses `services`, and takes `watch`
    /// but sends no service events.
    pub fn request_services(socket: &Path, request: &ServiceRequest) -> Result<Self> {
        Self::send(socket, request).map_err(|error| {
            if error.to_string().contains(UNKNOWN_SERVICES) { OlderDaemon.into() } else { error }
        })
    }

    fn send(socket: &Path, request: &impl Serialize) -> Result<Self> {
        let mut stream = UnixStream::connect(socket).map_err(|error| {
            let remedy = match error.kind() {
                ErrorKind::PermissionDenied => "run as the daemon's user, or as root",
                _ => "start vccvd, or name its socket with --socket",
            };
            anyhow!("cannot reach vccvd on {}: {error}; {remedy}", socket.display())
        })?;
        let mut line = serde_json::to_vec(request)?;
        line.push(b'\n');
        // A refusal can close the socket early, and its reason is still there to read.
        stream.write_all(&line).ok();
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut reply = Self(BufReader::with_capacity(1 << 16, stream));
        let is_failure = retry_interrupted(|| Ok(reply.0.fill_buf()?.starts_with(FAILURE)));
        if is_failure.context("no answer from vccvd")? {
            reply.next_line()?;
        }
        Ok(reply)
    }

    /// How long to wait for each further line; `None` is for ever.
    pub fn set_patience(&self, patience: Option<Duration>) -> io::Result<()> {
        self.0.get_ref().set_read_timeout(patience)
    }

    /// `None` when the daemon has closed the connection.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        let mut line = String::new();
        self.0.read_line(&mut line).context("no answer from vccvd")?;
        if line.as_bytes().starts_with(FAILURE) {
            bail!(serde_json::from_str::<Failure>(&line)?.error);
        }
        Ok(line.ends_with('\n').then_some(line))
    }

    pub fn parse<T: DeserializeOwned>(&mut self) -> Result<T> {
        let line = self.next_line()?.context("vccvd closed the connection")?;
        serde_json::from_str(&line).context("cannot read vccvd's answer")
    }

    /// Copies a one-line reply of any size.
    pub fn copy_to(&mut self, out: &mut dyn Write) -> Result<()> {
        let (mut buffer, mut last) = (vec![0; 1 << 16], 0);
        while let count @ 1.. = retry_interrupted(|| self.0.read(&mut buffer))? {
            out.write_all(&buffer[..count])?;
            last = buffer[count - 1];
        }
        ensure!(last == b'\n', "vccvd closed the connection");
        Ok(())
    }
}
