//! Lays each worker's files over the master's context, as if all had shared one disk.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::content::Attributes;
use super::tree::{Item, PathSet, Tree};
use super::{archive, renaming, shown};
use crate::results::WORKERS_DIR;
use crate::text::{count, some_of};

pub struct Merge {
    context: Tree,
    /// The context on this machine.
    local: PathBuf,
    /// What is still as the image had it, and so gives way to a worker's version.
    unchanged: PathSet,
    /// Those of them that have the mode or the hard links that a worker gave them.
    adjusted: PathSet,
    disputed: BTreeSet<PathBuf>,
}

impl Merge {
    pub fn new(context: Tree, local: &Path, unchanged: PathSet) -> Self {
        Self {
            context,
            local: local.to_owned(),
            unchanged,
            adjusted: PathSet::default(),
            disputed: BTreeSet::new(),
        }
    }

    /// The first worker's version takes a place, so the lowest must come first. What is left in `aside`
    /// is this worker's side of each disagreement. An archive that is refused changes nothing.
    pub fn add(&mut self, archive: impl Read, aside: &mut Tree) -> Result<()> {
        let (mut paths, mut directories) = (Vec::new(), Vec::new());
        archive::read(archive, |path, item| {
            match item {
                Item::Directory(attributes) => directories.push((path.to_owned(), attributes)),
                _ if aside.has(path) => {}
                _ => paths.push(path.to_owned()),
            }
            aside.add(path, item)
        })?;
        self.lay(directories, paths, aside)
    }

    /// The same for a worker's files that are in `aside` already.
    pub fn lay(
        &mut self,
        directories: Vec<(PathBuf, Attributes)>,
        paths: Vec<PathBuf>,
        aside: &mut Tree,
    ) -> Result<()> {
        for (path, attributes) in directories {
            self.make_way(&path)?;
            if self.context.is_free(&path) || self.has_original_mode(&path) {
                self.context.add(&path, Item::Directory(attributes))?;
            }
        }
        for path in paths {
            self.make_way(path.parent().unwrap_or(&path))?;
            if self.context.has(&path) && are_equal(&self.context.locate(&path), &aside.locate(&path))? {
                self.settle_equal(&path, aside)?;
            } else if self.unchanged.remove(&path) || self.context.is_free(&path) {
                self.context.take(&path, aside)?;
            } else {
                self.disputed.insert(path);
            }
        }
        Ok(())
    }

    /// Whether nobody has changed that directory's mode so far. If this machine lacks it, we cannot tell.
    fn has_original_mode(&self, directory: &Path) -> bool {
        let original = self.local.join(directory).metadata().map(|it| it.mode() & 0o777);
        original.is_ok_and(|mode| self.context.mode_of(directory) == Some(mode))
    }

    /// Removes an unchanged file where a worker has that directory, or one above it.
    fn make_way(&mut self, directory: &Path) -> io::Result<()> {
        match directory.ancestors().find(|path| self.unchanged.remove(path)) {
            Some(file) => self.context.remove(file),
            None => Ok(()),
        }
    }

    /// The worker changed only the file's mode, time or links. New content from another worker still replaces it.
    fn settle_equal(&mut self, path: &Path, aside: &mut Tree) -> Result<()> {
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
                "the containers disagree on {}: {}. The master's version, or else the lowest worker's, is in \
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
