//! Input that did not change is copied from this machine, where its bytes are provably the same.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use anyhow::Result;
use ring::digest::{Context, SHA256};

use super::archive::Malformed;
use super::listing::{Entry, Sum};
use super::tree::{Item, Tree};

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

    /// Whether the file is now in the tree. What is hashed is the copy, so an edit meanwhile does no harm.
    pub fn copy(&mut self, entry: &Entry, sum: Sum, tree: &mut Tree) -> Result<bool> {
        let source = self.root.join(&entry.path);
        let Some(metadata) =
            source.symlink_metadata().ok().filter(|it| it.is_file() && it.len() == entry.size)
        else {
            return Ok(false);
        };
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
