//! Input that did not change is copied from this machine, where its bytes are provably the same.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::Result;
use ring::digest::{Context, SHA256, digest};

use super::archive::Malformed;
use super::listing::{Entry, Kind, Sum};
use super::tree::{Item, Tree};
use crate::results::folder::close;

/// Up to this size, making a file costs more than its bytes do.
const SMALL: u64 = 16 << 10;

pub struct LocalContext {
    root: PathBuf,
    /// Until the disk has refused one.
    may_reflink: bool,
}

/// Hashes what is read through it.
struct Hashing(File, Context);

impl Read for Hashing {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| self.1.update(&buffer[..*read]))
    }
}

impl LocalContext {
    pub fn new(root: PathBuf) -> Self {
        Self { root, may_reflink: true }
    }

    fn original(&self, entry: &Entry) -> Option<(PathBuf, Metadata)> {
        let source = self.root.join(&entry.path);
        let metadata = source.symlink_metadata().ok().filter(|it| it.is_file() && it.len() == entry.size)?;
        Some((source, metadata))
    }

    /// A short cut for the small files among these. Whatever goes wrong is left for `copy` to meet.
    pub fn copy_small(&self, entries: &[Entry], tree: &mut Tree) {
        tree.create_many(entries, |entry, place| self.write_small(entry, place).is_some());
    }

    fn write_small(&self, entry: &Entry, place: &Path) -> Option<()> {
        let (Kind::Unchanged(Some(sum)), None, ..=SMALL) = (&entry.kind, &entry.inode, entry.size) else {
            return None;
        };
        let (source, metadata) = self.original(entry)?;
        let (mut attributes, mut content) = (entry.attributes, vec![0; entry.size as usize]);
        attributes.time = metadata.modified().ok()?;
        File::open(source).ok()?.read_exact(&mut content).ok()?;
        digest(&SHA256, &content).as_ref().starts_with(sum).then_some(())?;
        let mut file = File::create_new(place).ok()?;
        let written = file.write_all(&content).and_then(|()| {
            attributes.apply(&file, 0o400);
            close(file)
        });
        written.inspect_err(|_| _ = fs::remove_file(place)).ok()
    }

    /// Whether the file is now in the tree. What is hashed is the copy, so an edit meanwhile does no harm.
    pub fn copy(&mut self, entry: &Entry, sum: Sum, tree: &mut Tree) -> Result<bool> {
        let Some((source, metadata)) = self.original(entry) else { return Ok(false) };
        let mut attributes = entry.attributes;
        attributes.time = metadata.modified()?;
        let Ok(original) = File::open(&source) else { return Ok(false) };
        self.may_reflink = self.may_reflink
            && tree.create(&entry.path, |place| reflink_copy::reflink(&source, place)).is_ok();
        let hashed = if self.may_reflink {
            let mut copy = Hashing(File::open(tree.locate(&entry.path))?, Context::new(&SHA256));
            io::copy(&mut copy, &mut io::sink())?;
            attributes.apply(&copy.0, 0o400);
            copy
        } else {
            let mut original = Hashing(original, Context::new(&SHA256));
            match tree.add(&entry.path, Item::File(attributes, entry.size, &mut original)) {
                Err(error) if error.is::<Malformed>() => return Ok(false), // it has shrunk, or cannot be read
                added => added.map(|()| original)?,
            }
        };
        let is_same = hashed.1.finish().as_ref().starts_with(&sum);
        if !is_same {
            tree.remove(&entry.path)?;
        }
        Ok(is_same)
    }
}
