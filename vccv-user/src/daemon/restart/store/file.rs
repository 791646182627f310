//! The state file, beside the control socket. Lines are appended to it, and a thread rewrites it
//! without the outdated ones each time it has doubled.
//!
//! Nothing is synced to disk. The file must outlast the process, and the kernel sees to that.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use anyhow::{Context, Result};
use tracing::warn;

use super::records::{self, Contents};
use super::{Journal, Key, Record};
use crate::dataplane::thread::release_memory;

/// A file smaller than this is not worth rewriting.
const LEAST_TO_COMPACT: u64 = 1 << 20;

/// A rewrite in progress, of this many bytes of the file.
struct Compaction(u64, JoinHandle<Result<Vec<u8>>>);

pub struct StateFile {
    path: PathBuf,
    file: Option<File>,
    /// How much of the file is whole lines, and how long it was, or would have been, after a rewrite.
    len: u64,
    compacted_len: u64,
    /// An earlier format's records, which replace its file at the first write.
    converted: Option<Vec<u8>>,
    compaction: Option<Compaction>,
    /// A successor is reading the file, so it must only grow.
    is_shared: bool,
}

fn read_range(file: &File, start: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; end.saturating_sub(start) as usize];
    file.read_exact_at(&mut bytes, start).map(|()| bytes)
}

impl StateFile {
    /// A file that cannot be read is set aside, and the daemon starts without it.
    pub fn open(socket: &Path) -> (Self, Contents) {
        let path = socket.with_added_extension("state");
        let (file, converted, compaction) = (None, None, None);
        let mut this =
            Self { path, file, len: 0, compacted_len: 0, converted, compaction, is_shared: false };
        let contents = this.read().unwrap_or_else(|error| {
            let aside = this.path.with_added_extension("unreadable");
            fs::rename(&this.path, &aside).ok();
            warn!(
                "cannot read {}: {error:#}; moved it to {}, and starting without it",
                this.path.display(),
                aside.display()
            );
            Contents::default()
        });
        (this, contents)
    }

    fn read(&mut self) -> Result<Contents> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Contents::default()),
            result => result?,
        };
        let contents = Contents::parse(&read_range(&file, 0, file.metadata()?.len())?)?;
        match contents.len {
            Some(len) => {
                // A file that we may not write is copied at the first change.
                let writable = OpenOptions::new().read(true).write(true).open(&self.path);
                let live_len = len / contents.written.max(1) * contents.records.len();
                (self.len, self.compacted_len) = (len as u64, live_len as u64);
                self.converted = writable.is_err().then(|| contents.emit()).transpose()?;
                self.file = writable.ok();
            }
            None => self.converted = Some(contents.emit()?),
        }
        Ok(contents)
    }

    fn is_in_place(&self) -> bool {
        let ours = self.file.as_ref().and_then(|file| file.metadata().ok());
        let identity = |metadata: fs::Metadata| (metadata.dev(), metadata.ino());
        ours.is_some_and(|ours| fs::metadata(&self.path).ok().map(identity) == Some(identity(ours)))
    }

    fn whole(&self) -> io::Result<Vec<u8>> {
        match (&self.converted, &self.file) {
            (Some(bytes), _) => Ok(bytes.clone()),
            (None, Some(file)) => read_range(file, 0, self.len),
            (None, None) => Ok(records::header().into_bytes()),
        }
    }

    /// Replaces the file in one step. Only our own user may read it, since it may hold keys.
    fn replace(&mut self, parts: &[&[u8]]) -> io::Result<()> {
        let temporary = self.path.with_added_extension("new");
        fs::remove_file(&temporary).ok();
        let mut file = OpenOptions::new()
            .read(true)
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)?;
        let written = parts.iter().try_for_each(|part| file.write_all(part));
        written
            .and_then(|()| fs::rename(&temporary, &self.path))
            .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
        (self.len, self.file, self.converted) = (file.metadata()?.len(), Some(file), None);
        Ok(())
    }

    fn try_append(&mut self, line: &[u8]) -> io::Result<()> {
        // An older release that failed to take over has set the file aside, or someone has removed it.
        if !self.is_in_place() {
            self.compaction = None;
            return self.replace(&[&self.whole()?, line]);
        }
        let file = self.file.as_ref().ok_or(ErrorKind::NotFound)?;
        // What follows the last whole line is from a write that failed, or a successor that did.
        if file.metadata()?.len() != self.len {
            file.set_len(self.len)?;
        }
        file.write_all_at(line, self.len)?;
        self.len += line.len() as u64;
        Ok(())
    }

    fn compact(&mut self) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        if let Some(Compaction(len, thread)) = self.compaction.take_if(|it| it.1.is_finished()) {
            // A failure must not start another at once.
            self.compacted_len = self.len;
            let (start, rest) = (
                thread.join().ok().context("its thread failed")??,
                read_range(file, len, self.len)?,
            );
            self.replace(&[&start, &rest])?;
            self.compacted_len = self.len;
        } else if self.compaction.is_none()
            && self.len > LEAST_TO_COMPACT.max(2 * self.compacted_len)
        {
            let (file, len) = (file.try_clone()?, self.len);
            let rewrite = move || {
                let bytes = Contents::parse(&read_range(&file, 0, len)?).and_then(|it| it.emit());
                release_memory();
                bytes
            };
            let thread = std::thread::Builder::new().name("state-file".into()).spawn(rewrite)?;
            self.compaction = Some(Compaction(len, thread));
        }
        Ok(())
    }
}

impl Journal for StateFile {
    fn append(&mut self, line: &[u8]) -> Result<()> {
        self.try_append(line).with_context(|| format!("cannot write {}", self.path.display()))
    }

    fn maintain(&mut self) -> Result<()> {
        if self.converted.is_some() || (self.file.is_some() && !self.is_in_place()) {
            self.append(&[])?;
        }
        if self.is_shared {
            return Ok(());
        }
        self.compact().with_context(|| format!("cannot rewrite {}", self.path.display()))
    }

    fn set_shared(&mut self, is_shared: bool) {
        (self.is_shared, self.compaction) = (is_shared, None);
    }

    fn read_more(&mut self) -> Result<Vec<Record>> {
        let mut more: Vec<Record> = Vec::new();
        match &self.file {
            Some(file) if self.is_in_place() => {
                let bytes = read_range(file, self.len, file.metadata()?.len())?;
                self.len += records::decode(&bytes, |record| more.push(record))? as u64;
            }
            // A daemon that writes an earlier format changes nothing while it hands over.
            _ if self.converted.is_some() => {}
            _ => {
                more.extend(self.read()?.records.into_iter().map(|(key, value)| (key, Some(value))))
            }
        }
        Ok(more)
    }

    fn close(&mut self, keep: fn(&Key) -> bool) -> Result<()> {
        let mut contents = Contents::parse(&self.whole()?)?;
        contents.records.retain(|key, _| keep(key));
        self.compaction = None;
        if contents.records.is_empty() {
            (self.file, self.converted) = (None, None);
            fs::remove_file(&self.path).ok();
            return Ok(());
        }
        self.replace(&[&contents.emit()?])
            .with_context(|| format!("cannot write {}", self.path.display()))
    }
}
