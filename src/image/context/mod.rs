//! The list of what is in a context directory. The directory is only ever read.

pub mod application;
pub mod hazards;
mod ignore;

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::Build;
use crate::error::hinted;
use crate::names::{ContextDir, Memory};
use crate::report::Report;
use crate::results;
use crate::text::{count, some_of};
use ignore::Ignore;

/// Above this the user is shown what takes the room.
const LARGE: u64 = 100 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    File,
    Link,
    Directory,
}

pub struct Entry {
    /// Relative to the context.
    pub path: Box<Path>,
    pub kind: Kind,
    pub mode: u32,
    /// Zero for a file's further names.
    pub size: u64,
    /// For a further name of a file, the index of its first one.
    pub first_name: Option<u32>,
}

pub struct Context {
    pub dir: ContextDir,
    /// Sorted by path, so a directory comes before what it holds.
    pub entries: Vec<Entry>,
}

#[derive(Default)]
pub struct LeftOut {
    private: Vec<PathBuf>,
    special: Vec<String>,
}

impl Context {
    pub async fn scan(build: &Build, report: &Report) -> Result<Self> {
        let (dir, private, report) = (build.context.clone(), build.private_files.clone(), report.clone());
        tokio::task::spawn_blocking(move || {
            let (context, LeftOut { private, special }) = Self::list(dir, &private)?;
            for path in private {
                report.note(&format!("{} may hold credentials, and stays out of the image", path.display()));
            }
            if !special.is_empty() {
                report.warn(&format!("sockets, pipes and devices are left out: {}", some_of(&special)));
            }
            hazards::dangling_links(&context).inspect(|warning| report.warn(warning));
            context.describe(&report);
            Ok(context)
        })
        .await?
    }

    pub fn list(dir: ContextDir, private_files: &[PathBuf]) -> Result<(Self, LeftOut)> {
        let inside = |file: &PathBuf| {
            Some(file.canonicalize().ok()?.strip_prefix(dir.path().canonicalize().ok()?).ok()?.to_owned())
        };
        let mut scan = Scan {
            ignore: Ignore::read(dir.path())?,
            dir: &dir,
            entries: Vec::new(),
            private: private_files.iter().filter_map(inside).collect(),
            left_out: LeftOut::default(),
            inodes: HashMap::new(),
        };
        scan.visit(Path::new(""))?;
        let Scan { entries, left_out, .. } = scan;
        Ok((Self { entries, dir }, left_out))
    }

    /// With what a tar adds to each entry, roughly.
    pub fn archive_size(&self) -> u64 {
        self.size() + 1024 * self.entries.len() as u64
    }

    pub fn size(&self) -> u64 {
        self.entries.iter().map(|entry| entry.size).sum()
    }

    pub fn find(&self, path: &Path) -> Option<&Entry> {
        self.entries
            .binary_search_by(|entry| entry.path.as_ref().cmp(path))
            .ok()
            .map(|index| &self.entries[index])
    }

    fn describe(&self, report: &Report) {
        let files = self.entries.iter().filter(|entry| entry.kind == Kind::File).count();
        report.step(&format!("Context {}: {}, {}", self.dir, count(files, "file"), Memory(self.size())));
        if self.size() < LARGE {
            return;
        }
        let mut sizes = BTreeMap::<&OsStr, u64>::new();
        for entry in &self.entries {
            *sizes.entry(entry.path.iter().next().unwrap_or_default()).or_default() += entry.size;
        }
        let mut largest: Vec<_> = sizes.into_iter().collect();
        largest.sort_by_key(|(_, size)| std::cmp::Reverse(*size));
        let largest: Vec<_> = largest
            .iter()
            .take(3)
            .map(|(name, size)| format!("{} ({})", name.display(), Memory(*size)))
            .collect();
        report.note(&format!(
            "the largest entries are {}; .dockerignore leaves things out",
            largest.join(", ")
        ));
    }
}

struct Scan<'a> {
    dir: &'a ContextDir,
    ignore: Ignore,
    entries: Vec<Entry>,
    private: Vec<PathBuf>,
    left_out: LeftOut,
    /// The first entry of each file that has several names.
    inodes: HashMap<(u64, u64), u32>,
}

impl Scan<'_> {
    fn visit(&mut self, directory: &Path) -> Result<()> {
        let absolute = self.dir.path().join(directory);
        let unreadable = |path: &Path| format!("cannot read {}", path.display());
        let listing = fs::read_dir(&absolute).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let Some(mut listing) = unless_gone(listing).with_context(|| unreadable(&absolute))? else {
            return Ok(());
        };
        listing.sort_by_cached_key(DirEntry::file_name);
        for item in listing {
            let path = directory.join(item.file_name());
            let excluded = self.ignore.excludes(&path.to_string_lossy());
            let is_directory = item.file_type().is_ok_and(|kind| kind.is_dir());
            if excluded && !(is_directory && self.ignore.has_exception_under(&path.to_string_lossy())) {
                continue;
            }
            if is_directory && results::is_our_output(&item.path(), self.dir) {
                continue;
            }
            if self.private.contains(&path) {
                self.left_out.private.push(path);
                continue;
            }
            let Some(metadata) = unless_gone(item.metadata()).with_context(|| unreadable(&item.path()))?
            else {
                continue;
            };
            let (kind, size) = match metadata.file_type() {
                kind if kind.is_dir() => (Kind::Directory, 0),
                kind if kind.is_file() => (Kind::File, metadata.len()),
                kind if kind.is_symlink() => (Kind::Link, 0),
                _ => {
                    self.left_out.special.push(path.display().to_string());
                    continue;
                }
            };
            if item.file_name().as_bytes().starts_with(b".wh.") {
                return Err(whiteout(item.path()));
            }
            let mode = metadata.permissions().mode() & 0o7777;
            let index = self.entries.len() as u32;
            let inode =
                (kind == Kind::File && metadata.nlink() > 1).then(|| (metadata.dev(), metadata.ino()));
            let first_name =
                inode.map(|inode| *self.inodes.entry(inode).or_insert(index)).filter(|first| *first != index);
            let size = if first_name.is_some() { 0 } else { size };
            self.entries.push(Entry { path: path.as_path().into(), kind, mode, size, first_name });
            if is_directory {
                let before = self.entries.len();
                self.visit(&path)?;
                if excluded && self.entries.len() == before {
                    self.entries.pop();
                }
            }
        }
        Ok(())
    }
}

/// A context is a directory that people work in, and what goes while we read it is just not there.
pub fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn whiteout(path: PathBuf) -> anyhow::Error {
    hinted(
        format!(
            "an image cannot hold {}: in a layer, a name that starts with .wh. marks a deletion",
            path.display()
        ),
        "rename it, or list it in .dockerignore",
    )
}
