//! Walks a directory, and tells of each entry whether it has changed.

use std::ffi::{CString, OsStr};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, Stat};

use super::baseline::{Baseline, Directory};
use super::mounts::{self, Mount, Mounts};
use super::{beneath, open_directory, unless_gone};
use crate::agent::layout::Layout;
use crate::protocol::provisioning::DATA_FILES_DIR;
use crate::transfer::manifest::{Entry, Kind};

/// What a container lists of one directory.
pub struct Scope<'a> {
    pub layout: &'a Layout,
    pub directory: PathBuf,
    /// The volumes that another container lists.
    pub left_out: Vec<PathBuf>,
    /// Whether to list only changed entries, as a worker does. `__pycache__` directories are then skipped too.
    pub only_changes: bool,
    /// Whether the directory comes straight from the image, with nothing written to it before the start.
    pub is_from_image: bool,
}

pub struct Found {
    pub entry: Entry,
    /// The bytes that the entry takes on the disk, which is less than its size if the file is sparse.
    pub stored: u64,
    pub is_in_memory: bool,
    /// Its ctime, in seconds.
    pub changed_at: i64,
}

struct Walk<'a, F> {
    scope: &'a Scope<'a>,
    root: BorrowedFd<'a>,
    baseline: Baseline,
    mounts: Mounts,
    /// Whether to skip directories with an old ctime. An overlay copies up every directory above a change, so such a
    /// directory contains no change.
    skips_untouched: bool,
    /// Whether the baseline records the directories being walked. It records only those of the context.
    is_noted: bool,
    visit: F,
}

/// What an entry inherits from its parent directory.
#[derive(Clone, Copy, Default)]
struct Inherited {
    mount: Mount,
    is_new: bool,
}

impl Scope<'_> {
    fn mounts(&self) -> io::Result<Mounts> {
        let table = std::fs::read("/proc/self/mountinfo")?;
        let left_out: Vec<_> = self.left_out.iter().filter_map(|path| path.canonicalize().ok()).collect();
        Ok(mounts::read(&table, &self.layout.root, &self.directory.canonicalize()?, &left_out))
    }

    fn is_data(&self, link_target: &Path) -> bool {
        link_target.starts_with(self.layout.at(DATA_FILES_DIR))
    }

    /// Each directory comes before what it holds. A directory that is not there has no entries.
    pub fn scan(&self, visit: impl FnMut(Found) -> io::Result<()>) -> Result<()> {
        let Some(root) = open_directory(&self.directory)? else { return Ok(()) };
        let (baseline, mounts) = (Baseline::load(self.layout)?, self.mounts()?);
        let is_all_overlay = mounts.values().all(|mount| mount.is_own && mount.is_overlay);
        let skips_untouched = self.only_changes && self.is_from_image && is_all_overlay;
        let is_noted = baseline.has(&self.directory.join(""));
        let mut walk =
            Walk { scope: self, root: root.as_fd(), baseline, mounts, skips_untouched, is_noted, visit };
        walk.by_path(Path::new("")).with_context(|| format!("cannot list {}", self.directory.display()))
    }

    /// Lists the directories on the container's own disk, without opening any file or entering any other mount.
    pub fn scan_own_directories(&self, mut visit: impl FnMut(&Path, &Stat) -> io::Result<()>) -> Result<()> {
        let Some(root) = open_directory(&self.directory)? else { return Ok(()) };
        let (mounts, mut paths) = (self.mounts()?, vec![PathBuf::new()]);
        while let Some(path) = paths.pop() {
            let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let open = |at: BorrowedFd<'_>, path: &Path| rustix::fs::openat(at, path, flags, Mode::empty());
            if mounts.get(&path).is_some_and(|mount| !mount.is_own) {
                continue;
            }
            // This fails for an entry that was listed with an unknown type and is not a directory.
            let Ok(directory) = beneath(root.as_fd(), &path, open) else { continue };
            let stat = rustix::fs::fstat(&directory)?;
            visit(&path, &stat)?;
            // On file systems that count links, each subdirectory adds one, so a count of 2 means that there is none.
            if stat.st_nlink != 2 {
                let below = entries(directory.as_fd())?.into_iter();
                let below = below.filter(|(_, kind)| matches!(kind, FileType::Directory | FileType::Unknown));
                paths.extend(below.map(|(name, _)| path.join(OsStr::from_bytes(name.as_bytes()))));
            }
        }
        Ok(())
    }
}

/// Returns the entries sorted by name, so that a run's results do not depend on the file system's order.
fn entries(directory: BorrowedFd<'_>) -> io::Result<Vec<(CString, FileType)>> {
    let mut all = Vec::new();
    for entry in Dir::read_from(directory)? {
        let Some(entry) = unless_gone(entry)? else { break };
        if entry.file_name() != c"." && entry.file_name() != c".." {
            all.push((entry.file_name().to_owned(), entry.file_type()));
        }
    }
    all.sort_unstable_by(|one, other| one.0.cmp(&other.0));
    Ok(all)
}

impl<F: FnMut(Found) -> io::Result<()>> Walk<'_, F> {
    /// Starts a walk at `path`: either the top directory, or a mount inside a mount that is left out.
    fn by_path(&mut self, path: &Path) -> io::Result<()> {
        beneath(self.root, path, |at, name| Ok(self.entry(at, name, path.into(), Inherited::default())))?
    }

    /// `name` is the entry's path relative to `at`, and `path` is its path relative to the top directory.
    fn entry(
        &mut self,
        at: BorrowedFd<'_>,
        name: &Path,
        path: PathBuf,
        mut above: Inherited,
    ) -> io::Result<()> {
        if let Some(mount) = self.mounts.get(&path) {
            above = Inherited { mount: *mount, is_new: false };
        }
        if above.mount.is_left_out {
            return self.leave_out(path);
        }
        let Some(stat) = unless_gone(rustix::fs::statat(at, name, AtFlags::SYMLINK_NOFOLLOW))? else {
            return Ok(());
        };
        let is_touched = above.is_new || self.baseline.is_touched(&stat);
        match FileType::from_raw_mode(stat.st_mode) {
            _ if self.scope.only_changes && name.as_os_str() == "__pycache__" => Ok(()),
            FileType::Directory if is_touched || !self.skips_untouched => {
                self.directory(at, name, path, &stat, above)
            }
            FileType::RegularFile => {
                let inode = (stat.st_nlink > 1).then_some((stat.st_dev, stat.st_ino));
                self.report(path, Kind::File { sum: None, inode }, is_touched, &stat, above)
            }
            FileType::Symlink => match unless_gone(rustix::fs::readlinkat(at, name, Vec::new()))? {
                // Skip the link to a `--data` file, since data is never part of the results.
                Some(target) if self.scope.is_data(OsStr::from_bytes(target.as_bytes()).as_ref()) => Ok(()),
                Some(target) => {
                    let kind = Kind::Symlink(OsStr::from_bytes(target.as_bytes()).into());
                    self.report(path, kind, is_touched, &stat, above)
                }
                None => Ok(()),
            },
            _ => Ok(()), // pipes and devices hold no data
        }
    }

    fn directory(
        &mut self,
        at: BorrowedFd<'_>,
        name: &Path,
        path: PathBuf,
        stat: &Stat,
        above: Inherited,
    ) -> io::Result<()> {
        let state = match above.mount.is_own && self.is_noted {
            _ if above.is_new => Directory::New,
            true => self.baseline.classify_directory(&self.scope.directory.join(&path), stat),
            false if self.baseline.is_touched(stat) => Directory::NewMode,
            false => Directory::Unchanged,
        };
        self.report(path.clone(), Kind::Directory, state != Directory::Unchanged, stat, above)?;
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let Some(opened) = unless_gone(rustix::fs::openat(at, name, flags, Mode::empty()))? else {
            return Ok(());
        };
        let above = Inherited { is_new: state == Directory::New, ..above };
        entries(opened.as_fd())?.iter().try_for_each(|(name, _)| {
            let name = Path::new(OsStr::from_bytes(name.as_bytes()));
            self.entry(opened.as_fd(), name, path.join(name), above)
        })
    }

    /// Skips the mount at `path`. The mounts directly inside it are still listed.
    fn leave_out(&mut self, path: PathBuf) -> io::Result<()> {
        let is_right_inside = |inner: &&PathBuf| {
            inner.ancestors().skip(1).find(|it| self.mounts.contains_key(*it)) == Some(&path)
        };
        let inside: Vec<_> = self.mounts.keys().filter(is_right_inside).cloned().collect();
        if !self.scope.only_changes {
            let entry = Entry { path, kind: Kind::LeftOut, is_changed: false, mode: 0, modified: 0, size: 0 };
            (self.visit)(Found { entry, stored: 0, is_in_memory: false, changed_at: 0 })?;
        }
        inside.iter().try_for_each(|inner| self.by_path(inner))
    }

    fn report(
        &mut self,
        path: PathBuf,
        kind: Kind,
        is_changed: bool,
        stat: &Stat,
        above: Inherited,
    ) -> io::Result<()> {
        if self.scope.only_changes && !is_changed {
            return Ok(());
        }
        let size = if matches!(kind, Kind::File { .. }) { stat.st_size as u64 } else { 0 };
        let (mode, modified) = (stat.st_mode & 0o7777, u64::try_from(stat.st_mtime).unwrap_or(0));
        (self.visit)(Found {
            entry: Entry { path, kind, is_changed, mode, modified, size },
            stored: size.min(stat.st_blocks as u64 * 512),
            is_in_memory: above.mount.is_in_memory,
            changed_at: stat.st_ctime as _,
        })
    }
}
