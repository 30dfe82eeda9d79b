//! A file is copied from this machine, and not downloaded, where its bytes are provably the same.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;

use super::content::{apply, ends_early, write_new};
use super::tree::{PathSet, Tree};
use crate::transfer::archive::Attributes;
use crate::transfer::manifest::{Entry, Kind};
use crate::transfer::{Hasher, Hashing, Sum};

/// A directory of this machine that may have some of a container's files.
pub struct LocalCopies {
    root: PathBuf,
    /// True until the file system has refused a reflink (a copy-on-write clone).
    may_reflink: AtomicBool,
}

/// A file of this machine with an entry's name and size.
struct Original {
    path: PathBuf,
    file: File,
    size: u64,
    attributes: Attributes,
}

fn sum_of(file: &File, consume: impl FnOnce(&mut dyn Read) -> io::Result<()>) -> io::Result<Sum> {
    let mut hashing = Hashing(file, Hasher::default());
    consume(&mut hashing).map(|()| hashing.1.finish())
}

fn listed_sum(entry: &Entry) -> Option<Sum> {
    if let Kind::File { sum, .. } = entry.kind { sum } else { None }
}

impl LocalCopies {
    pub fn new(root: PathBuf) -> Self {
        Self { root, may_reflink: true.into() }
    }

    /// Copies the local file into the tree, and keeps the copy only if its hash matches the entry's.
    pub fn copy(&self, entry: &Entry, tree: &mut Tree) -> Result<()> {
        let Some(original) = listed_sum(entry).and_then(|_| self.original(entry)) else { return Ok(()) };
        let is_same = match tree.create(&entry.path, |place| self.write(&original, place)) {
            Err(error) if error.downcast_ref().is_some_and(ends_early) => false, // truncated or unreadable
            copied => Some(copied?) == listed_sum(entry),
        };
        Ok(if is_same { Ok(()) } else { tree.remove(&entry.path) }?)
    }

    /// Like `copy`, but in parallel, and only for files without hard links. Returns the paths whose hash differs. A
    /// file that fails in any other way is skipped, so that `copy` meets the error later.
    pub fn copy_many(&self, entries: &[Entry], tree: &mut Tree) -> Result<PathSet> {
        let files: Vec<_> =
            entries.iter().filter(|it| matches!(it.kind, Kind::File { sum: Some(_), inode: None })).collect();
        let mut differing = PathSet::default();
        for (entry, sum) in
            tree.create_many(&files, |entry, place| self.write(&self.original(entry)?, place).ok())
        {
            if Some(sum) != listed_sum(entry) {
                tree.remove(&entry.path)?;
                differing.insert(&entry.path);
            }
        }
        Ok(differing)
    }

    fn original(&self, entry: &Entry) -> Option<Original> {
        let path = self.root.join(&entry.path);
        let metadata = path.symlink_metadata().ok().filter(|it| it.is_file() && it.len() == entry.size)?;
        let mut attributes = entry.attributes();
        attributes.time = metadata.modified().ok()?;
        Some(Original { file: File::open(&path).ok()?, path, size: entry.size, attributes })
    }

    /// Copies the file and returns the hash of the copy, so a concurrent edit of the original does no harm. No partial
    /// file is left after an error.
    fn write(&self, original: &Original, place: &Path) -> io::Result<Sum> {
        let Original { path, file, size, attributes } = original;
        if self.may_reflink.load(Relaxed) {
            match reflink_copy::reflink(path, place) {
                Ok(()) => {
                    return finish_reflink(place, *attributes).inspect_err(|_| _ = fs::remove_file(place));
                }
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => return Err(error),
                Err(_) => self.may_reflink.store(false, Relaxed),
            }
        }
        sum_of(file, |content| write_new(place, *attributes, *size, content))
    }
}

fn finish_reflink(place: &Path, attributes: Attributes) -> io::Result<Sum> {
    let copy = File::open(place)?;
    apply(attributes, &copy, 0o400);
    sum_of(&copy, |content| io::copy(content, &mut io::sink()).map(drop))
}
