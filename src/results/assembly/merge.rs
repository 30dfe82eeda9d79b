//! Lays each worker's files over the master's context, as if all had shared one disk.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::folder::{Contents, Folder};
use super::tree::{PathSet, Tree};
use super::words::{renaming, shown};
use crate::results::WORKERS_DIR;
use crate::text::{count, some_of};
use crate::transfer::archive::Item;

pub struct Merge {
    context: Tree,
    /// The files that are still as the image had them, which a worker's version may therefore replace.
    unchanged: PathSet,
    /// The `unchanged` files that have taken a new mode or new hard links from a worker.
    adjusted: PathSet,
    /// The directories whose mode no container has changed.
    unchanged_directories: PathSet,
    disputed: BTreeSet<PathBuf>,
}

impl Merge {
    pub fn new(Folder { tree, unchanged, unchanged_directories, .. }: Folder) -> Self {
        Self {
            context: tree,
            unchanged,
            adjusted: PathSet::default(),
            unchanged_directories,
            disputed: BTreeSet::new(),
        }
    }

    /// Moves a worker's files into the context. The first version of a file wins, so call this in the order of the
    /// workers' numbers. Files that conflict stay in the worker's folder.
    pub fn merge_worker(&mut self, mut worker: Folder) -> Result<()> {
        let (Contents { directories, others }, aside) =
            (worker.contents.unwrap_or_default(), &mut worker.tree);
        for (path, attributes) in directories {
            self.remove_blocking_file(&path)?;
            let has_new_mode = self.context.mode_of(&path) != Some(attributes.mode);
            if self.context.is_free(&path) || has_new_mode && self.unchanged_directories.remove(&path) {
                self.context.add(&path, Item::Directory(attributes))?;
            }
        }
        for path in others {
            // The file has vanished since it was listed, or it arrived twice and has already been moved.
            if !aside.has(&path) || aside.has_directory(&path) {
                continue;
            }
            self.remove_blocking_file(path.parent().unwrap_or(&path))?;
            if self.context.has(&path) && are_equal(&self.context.locate(&path), &aside.locate(&path))? {
                self.merge_identical_file(&path, aside)?;
            } else if self.unchanged.remove(&path) || self.context.is_free(&path) {
                self.context.take(&path, aside)?;
            } else {
                self.disputed.insert(path);
            }
        }
        aside.prune();
        Ok(())
    }

    /// Makes way for a worker's directory, by removing an unchanged file at that path or at a path above it.
    fn remove_blocking_file(&mut self, directory: &Path) -> io::Result<()> {
        match directory.ancestors().find(|path| self.unchanged.remove(path)) {
            Some(file) => self.context.remove(file),
            None => Ok(()),
        }
    }

    /// Handles a worker's file with the same content as the context's, so that at most its mode, time or links differ.
    /// New content from another worker can still replace an unchanged file afterwards.
    fn merge_identical_file(&mut self, path: &Path, aside: &mut Tree) -> Result<()> {
        if !self.unchanged.contains(path) || self.adjusted.contains(path) {
            return Ok(aside.remove(path)?);
        }
        let (ours, theirs) =
            (self.context.locate(path).symlink_metadata()?, aside.locate(path).symlink_metadata()?);
        if theirs.mode() != ours.mode() || theirs.nlink() > 1 {
            self.adjusted.insert(path);
        }
        self.context.take(path, aside)
    }

    /// Returns the warnings.
    pub fn finish(self) -> Vec<String> {
        let dispute = (!self.disputed.is_empty()).then(|| {
            format!(
                "the containers disagree on {}: {}. The master's version, or else the lowest-numbered worker's, is in \
                 place, and the others are in {WORKERS_DIR}/",
                count(self.disputed.len(), "file"),
                some_of(self.disputed.iter().map(|path| shown(path)))
            )
        });
        dispute.into_iter().chain(renaming(self.context)).collect()
    }
}

fn are_equal(one: &Path, other: &Path) -> io::Result<bool> {
    let (first, second) = (one.symlink_metadata()?, other.symlink_metadata()?);
    if first.is_symlink() && second.is_symlink() {
        return Ok(fs::read_link(one)? == fs::read_link(other)?);
    }
    if !(first.is_file() && second.is_file() && first.len() == second.len()) {
        return Ok(false);
    }
    let (mut one, mut other) = (BufReader::with_capacity(1 << 16, File::open(one)?), File::open(other)?);
    let mut theirs = Vec::new();
    while let ours @ [_, ..] = one.fill_buf()? {
        theirs.resize(ours.len(), 0);
        other.read_exact(&mut theirs)?;
        if ours != theirs {
            return Ok(false);
        }
        one.consume(theirs.len());
    }
    Ok(true)
}
