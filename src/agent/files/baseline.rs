//! What the container started from, against which its changes are found.
//!
//! A file's ctime shows any change to it, and no program can set it back. So files need no entry here, and a large
//! context costs little at the start. Directories do need entries: a directory's ctime also changes when its content
//! does, and the files in a renamed directory keep their old ctimes.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use rustix::fs::Stat;

use super::Scope;
use crate::agent::layout::Layout;
use crate::protocol::wire;
use crate::transfer::{Sum, sum_of};

const FILE: &str = "baseline";

/// A ctime, in seconds and nanoseconds.
type Time = (i64, i64);

#[derive(Default)]
pub struct Baseline {
    /// Whatever changes after the start has a later ctime.
    start: Time,
    /// The inode and the mode of each directory on the container's own disk, keyed by the hash of its path. Directories
    /// on volumes are not recorded, since there may be very many.
    directories: HashMap<Sum, (u64, u32)>,
    inodes: HashSet<u64>,
}

/// What has become of a directory.
#[derive(Clone, Copy, PartialEq)]
pub enum Directory {
    Unchanged,
    NewMode,
    /// The directory was created or renamed, so everything in it is new at this path.
    New,
}

fn key(path: &Path) -> Sum {
    sum_of(path.as_os_str().as_bytes())
}

impl Baseline {
    /// Call this once the context is in place. A restarted container keeps its first baseline.
    pub fn record(context: &Scope<'_>) -> Result<()> {
        let (file, part) = (context.layout.state(FILE), context.layout.state("baseline.part"));
        if file.exists() {
            return Ok(());
        }
        let mut out = BufWriter::new(File::create(&part)?);
        let changed_at = |file: &File| file.metadata().map(|it| (it.ctime(), it.ctime_nsec()));
        let start = changed_at(out.get_ref())?;
        wire::write(&mut out, &start)?;
        context.scan_own_directories(|path, stat| {
            wire::write(&mut out, &Some((key(&context.directory.join(path)), stat.st_ino, stat.st_mode)))
        })?;
        wire::end_list(&mut out).and_then(|()| out.flush())?;
        // File timestamps advance in coarse steps. Wait for the next step, so that the application's first write gets a
        // ctime later than `start`.
        while changed_at(out.get_ref())? == start {
            std::thread::sleep(Duration::from_millis(1));
            out.get_ref().set_modified(SystemTime::now())?;
        }
        Ok(fs::rename(part, file)?)
    }

    pub fn load(layout: &Layout) -> Result<Self> {
        let read = || {
            let mut file = BufReader::new(File::open(layout.state(FILE))?);
            let mut baseline = Self { start: wire::read(&mut file)?, ..Self::default() };
            for directory in wire::read_list(file) {
                let (key, inode, mode) = directory?;
                baseline.directories.insert(key, (inode, mode));
                baseline.inodes.insert(inode);
            }
            io::Result::Ok(baseline)
        };
        read().context("cannot read the context's recorded state from the start")
    }

    /// Whether the baseline is older than `file`, which means that the file was written after the start.
    pub fn predates(layout: &Layout, file: &Path) -> bool {
        let written = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
        written(file).is_some_and(|time| Some(time) >= written(&layout.state(FILE)))
    }

    pub fn has(&self, directory: &Path) -> bool {
        self.directories.contains_key(&key(directory))
    }

    pub fn is_touched(&self, stat: &Stat) -> bool {
        // The types of these fields differ between platforms.
        (stat.st_ctime as _, stat.st_ctime_nsec as _) > self.start
    }

    /// Tells how a directory has changed. Only valid for a directory on the container's own disk.
    pub fn classify_directory(&self, path: &Path, stat: &Stat) -> Directory {
        match self.is_touched(stat).then(|| self.directories.get(&key(path))) {
            None => Directory::Unchanged,
            Some(None) => Directory::New,
            // An overlay may give a directory a new inode number at any time. So a different number shows a rename only
            // if it belonged to another directory of the baseline.
            Some(Some((inode, _))) if *inode != stat.st_ino && self.inodes.contains(&stat.st_ino) => {
                Directory::New
            }
            Some(Some((_, mode))) if *mode != stat.st_mode => Directory::NewMode,
            Some(Some(_)) => Directory::Unchanged,
        }
    }
}
