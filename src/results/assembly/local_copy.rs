//! Input that did not change is copied from this machine, where its bytes are provably the same.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use ring::digest::{Context, SHA256};

use super::content::{Attributes, ends_early, write_new};
use super::listing::{Entry, Sum};
use super::tree::Tree;

pub struct LocalContext {
    pub root: PathBuf,
    /// Until the disk has refused one.
    may_reflink: AtomicBool,
}

/// A file of this machine with an entry's name and size.
struct Original {
    path: PathBuf,
    file: File,
    size: u64,
    attributes: Attributes,
}

/// Hashes what is read through it.
struct Hashing<'a>(&'a File, Context);

impl Read for Hashing<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| self.1.update(&buffer[..*read]))
    }
}

fn sum_of(file: &File, consume: impl FnOnce(&mut dyn Read) -> io::Result<()>) -> io::Result<Sum> {
    let mut hashing = Hashing(file, Context::new(&SHA256));
    consume(&mut hashing)?;
    Ok(*hashing.1.finish().as_ref().first_chunk().expect("a hash is longer"))
}

impl LocalContext {
    pub fn new(root: PathBuf) -> Self {
        Self { root, may_reflink: true.into() }
    }

    /// Whether the file is now in the tree.
    pub fn copy(&self, entry: &Entry, sum: Sum, tree: &mut Tree) -> Result<bool> {
        let Some(original) = self.original(entry) else { return Ok(false) };
        let is_same = match tree.create(&entry.path, |place| self.write(&original, place)) {
            Err(error) if error.downcast_ref().is_some_and(ends_early) => false, // it has shrunk, or cannot be read
            copied => copied? == sum,
        };
        if !is_same {
            tree.remove(&entry.path)?;
        }
        Ok(is_same)
    }

    /// On all cores. Returns the sum of each copy, for the caller to check. Whatever goes wrong is left for `copy`
    /// to meet.
    pub fn copy_unchecked<'a>(&self, entries: &[&'a Entry], tree: &mut Tree) -> Vec<(&'a Entry, Sum)> {
        tree.create_many(entries, |entry, place| self.write(&self.original(entry)?, place).ok())
    }

    fn original(&self, entry: &Entry) -> Option<Original> {
        let path = self.root.join(&entry.path);
        let metadata = path.symlink_metadata().ok().filter(|it| it.is_file() && it.len() == entry.size)?;
        let mut attributes = entry.attributes;
        attributes.time = metadata.modified().ok()?;
        Some(Original { file: File::open(&path).ok()?, path, size: entry.size, attributes })
    }

    /// What is hashed is the copy, so an edit meanwhile does no harm. An error leaves nothing.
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
    attributes.apply(&copy, 0o400);
    sum_of(&copy, |content| io::copy(content, &mut io::sink()).map(drop))
}
