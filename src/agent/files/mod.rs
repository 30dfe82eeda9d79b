//! The container's side of `transfer`: what has changed in a directory, its manifest, and tars of it.

mod baseline;
pub mod mounts;
mod pack;
mod scan;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::thread;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use rustix::fs::{Mode, OFlags};

pub use baseline::Baseline;
pub use pack::{Packer, packed_size};
pub use scan::{Found, Scope};

use crate::protocol::wire;
use crate::transfer::manifest::Kind;
use crate::transfer::{Hasher, Sum};

/// Entries are hashed this many at a time, on all cores.
const BATCH: usize = 2048;
const MAX_THREADS: usize = 8;
/// The run's page shows at most this many bytes of each of the runtime's logs.
const LOG_TAIL: u64 = 256 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Hashes {
    None,
    /// Hash only unchanged files: the client may have a copy of the input, but not of what the run has just written.
    Unchanged,
    /// Hash every file: the client may also have changed files, from an earlier `fetch`.
    All,
}

/// Writes nothing if the directory does not exist. `then` is called with each entry after it is written.
pub fn write_manifest(
    scope: &Scope<'_>,
    hashes: Hashes,
    out: &mut impl Write,
    mut then: impl FnMut(Found),
) -> Result<()> {
    let Some(root) = open_directory(&scope.directory)? else { return Ok(()) };
    let mut write = |batch: &mut Vec<Found>| {
        add_sums(root.as_fd(), batch, hashes);
        batch.drain(..).try_for_each(|found| wire::write(out, &Some(&found.entry)).map(|()| then(found)))
    };
    let mut batch = Vec::new();
    scope.scan(|found| {
        batch.push(found);
        if batch.len() == BATCH { write(&mut batch) } else { Ok(()) }
    })?;
    write(&mut batch)?;
    Ok(wire::end_list(out)?)
}

fn add_sums(root: BorrowedFd<'_>, batch: &mut [Found], hashes: Hashes) {
    let wanted = batch.iter_mut().map(|found| &mut found.entry).filter(|entry| {
        matches!(entry.kind, Kind::File { .. })
            && (hashes == Hashes::All || hashes == Hashes::Unchanged && !entry.is_changed)
    });
    let queue = Mutex::new(wanted);
    let work = || {
        let (mut buffer, next) =
            (vec![0; 128 << 10], || queue.lock().expect("a panic ends the agent").next());
        while let Some(entry) = next() {
            if let Kind::File { sum, .. } = &mut entry.kind {
                *sum = open_file(root, &entry.path).and_then(|file| hash(file, &mut buffer)).ok();
            }
        }
    };
    thread::scope(|threads| {
        for _ in 1..thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS) {
            _ = thread::Builder::new().spawn_scoped(threads, work);
        }
        work();
    });
}

fn hash(mut file: File, buffer: &mut [u8]) -> io::Result<Sum> {
    let mut hasher = Hasher::default();
    while let read @ 1.. = file.read(buffer)? {
        hasher.update(&buffer[..read]);
    }
    Ok(hasher.finish())
}

/// As `Purpose::RecentLogs` describes it.
pub fn write_recent_logs(scope: &Scope<'_>, since: i64, out: &mut impl Write) -> Result<()> {
    if !scope.directory.is_dir() {
        return Ok(());
    }
    writeln!(out, "{}", SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs())?;
    let mut gzip = GzEncoder::new(out, Compression::fast());
    let mut packer = Packer::new(&scope.directory, &mut gzip)?;
    scope.scan(|Found { entry, changed_at, .. }| {
        let is_in = |name| entry.path.parent().is_some_and(|folder| folder.ends_with(name));
        match entry.kind {
            _ if !entry.is_changed || changed_at < since - 1 => Ok(()),
            Kind::File { .. } if entry.path.ends_with("runtime.log") => {
                packer.add_tail(&entry.path, LOG_TAIL)
            }
            Kind::File { .. }
                if entry.path.ends_with("resources.log")
                    || is_in("monitor")
                    || is_in("jobs") && entry.size < LOG_TAIL =>
            {
                packer.add(&entry.path).map(drop)
            }
            _ => Ok(()),
        }
    })?;
    packer.finish()?;
    Ok(gzip.finish().map(drop)?)
}

/// Turns the error into `None` if the entry was deleted, or replaced by something else, after it was listed.
fn unless_gone<T>(result: Result<T, impl Into<io::Error>>) -> io::Result<Option<T>> {
    match result.map_err(Into::into) {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn open_directory(path: &Path) -> io::Result<Option<OwnedFd>> {
    unless_gone(rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty()))
}

/// Calls `at` with an open directory and a short path from that directory to the entry. Linux rejects a path of more
/// than 4,095 bytes, but a program can create a tree that deep.
fn beneath<T>(
    root: BorrowedFd<'_>,
    path: &Path,
    at: impl FnOnce(BorrowedFd<'_>, &Path) -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    const LONGEST: usize = 4000;
    let head = path.ancestors().find(|head| head.as_os_str().len() <= LONGEST).unwrap_or(path);
    match path.strip_prefix(head).map(PathBuf::from) {
        Ok(rest) if head != path => {
            let above = rustix::fs::openat(root, head, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
            beneath(above.as_fd(), &rest, at)
        }
        _ => at(root, if path.as_os_str().is_empty() { ".".as_ref() } else { path }),
    }
}

/// Opens without blocking, in case a named pipe has replaced the file.
fn open_file(root: BorrowedFd<'_>, path: &Path) -> io::Result<File> {
    let flags = OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(beneath(root, path, |directory, path| rustix::fs::openat(directory, path, flags, Mode::empty()))?
        .into())
}
