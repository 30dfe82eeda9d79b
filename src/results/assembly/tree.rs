//! A folder of the results, as it is filled.
//!
//! Every entry is created anew, under directories that this code made itself. No path is ever
//! followed through a link, so nothing can be written outside the folder.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use nix::errno::Errno;
use rayon::prelude::*;

use super::content::{apply, ends_early, write_new};
use crate::results::folder::close;
use crate::transfer::archive::{Attributes, Item, Malformed};
use crate::transfer::manifest::Entry;

/// From this size on, a file is worth a thread of its own.
const LARGE: u64 = 1 << 20;

/// A set of paths that stores only their hashes, which take a tenth of the memory.
#[derive(Default)]
pub struct PathSet(HashSet<[u8; 16]>);

impl PathSet {
    fn key(path: &Path) -> [u8; 16] {
        *blake3::hash(path.as_os_str().as_bytes()).as_bytes().first_chunk().expect("a hash is longer")
    }

    pub fn insert(&mut self, path: &Path) {
        self.0.insert(Self::key(path));
    }

    pub fn remove(&mut self, path: &Path) -> bool {
        self.0.remove(&Self::key(path))
    }

    pub fn contains(&self, path: &Path) -> bool {
        self.0.contains(&Self::key(path))
    }
}

/// The methods take each path as the containers had it. `locate` gives the path on the disk, which may differ.
pub struct Tree {
    root: PathBuf,
    /// Each directory, with the attributes that `finish` gives it.
    directories: HashMap<PathBuf, Option<Attributes>>,
    others: PathSet,
    /// The new name of each path that could not keep its own. If the name collided with another, as on a disk that
    /// ignores case, the value is a file name. If the disk refused the path, the value is an absolute path.
    renamed: BTreeMap<PathBuf, PathBuf>,
}

impl Tree {
    /// `root` must be empty or not exist.
    pub fn new(root: PathBuf) -> io::Result<Self> {
        let root = std::path::absolute(root)?;
        fs::create_dir_all(&root)?;
        let directories = HashMap::from([(PathBuf::new(), None)]);
        Ok(Self { root, directories, others: PathSet::default(), renamed: BTreeMap::new() })
    }

    pub fn has_directory(&self, path: &Path) -> bool {
        self.directories.contains_key(path)
    }

    /// The mode that a directory is to get.
    pub fn mode_of(&self, directory: &Path) -> Option<u32> {
        self.directories.get(directory).copied().flatten().map(|attributes| attributes.mode)
    }

    pub fn has(&self, path: &Path) -> bool {
        self.has_directory(path) || self.others.contains(path)
    }

    /// Whether nothing exists at the path, and no file or link is in the place of one of its parent directories.
    pub fn is_free(&self, path: &Path) -> bool {
        !self.has(path) && !path.ancestors().any(|above| self.others.contains(above))
    }

    /// Where the path is on the disk, after any renaming.
    pub fn locate(&self, path: &Path) -> PathBuf {
        if self.renamed.is_empty() {
            return self.root.join(path);
        }
        let (mut theirs, mut ours) = (PathBuf::new(), self.root.clone());
        for name in path {
            theirs.push(name);
            ours.push(self.renamed.get(&theirs).map_or(name, |renamed| renamed.as_os_str()));
        }
        ours
    }

    /// Adds an item. A file or a link at a path that is already taken is ignored, so a broken transfer can be
    /// restarted.
    pub fn add(&mut self, path: &Path, item: Item<'_>) -> Result<()> {
        match item {
            Item::Directory(attributes) => {
                self.make_directories(path)?;
                self.directories.insert(path.to_owned(), Some(attributes));
            }
            _ if self.has(path) => {}
            Item::File(attributes, size, content) => {
                match self.create(path, |place| write_new(place, attributes, size, content)) {
                    Err(error) if error.downcast_ref().is_some_and(ends_early) => {
                        bail!(Malformed(format!("the archive ends early: {error}")))
                    }
                    written => written?,
                }
            }
            Item::Symlink(_, target) => self.create(path, |place| symlink(&target, place))?,
            Item::HardLink(original) => {
                let missing =
                    || Malformed(format!("it is a hard link to {original:?}, which is not in the archive"));
                ensure!(self.others.contains(&original), missing());
                let original = self.locate(&original);
                self.create(path, |place| link_or_copy(&original, place))?;
            }
        }
        Ok(())
    }

    /// Calls `make` to create a file or a link for `path`. `make` must fail if its target already exists.
    pub fn create<T>(&mut self, path: &Path, make: impl FnMut(&Path) -> io::Result<T>) -> Result<T> {
        self.make_directories(path.parent().unwrap_or(path))?;
        let made = self.claim(path, make)?;
        self.others.insert(path);
        Ok(made)
    }

    /// Calls `make` to create a file for each entry whose path is free and whose directory exists, and returns the
    /// entries that were created. Directories are filled in parallel, and the small files of each directory in order.
    pub fn create_many<'a, T: Send>(
        &mut self,
        entries: &[&'a Entry],
        make: impl Fn(&Entry, &Path) -> Option<T> + Sync,
    ) -> Vec<(&'a Entry, T)> {
        let is_open = |path: &Path| !self.has(path) && path.parent().is_some_and(|it| self.has_directory(it));
        let made: Vec<_> = entries
            .par_chunk_by(|one, next| one.path.parent() == next.path.parent() && next.size < LARGE)
            .flat_map_iter(|entries| entries.iter().filter(|entry| is_open(&entry.path)))
            .filter_map(|entry| Some((*entry, make(entry, &self.locate(&entry.path))?)))
            .collect();
        made.iter().for_each(|(entry, _)| self.others.insert(&entry.path));
        made
    }

    pub fn remove(&mut self, path: &Path) -> io::Result<()> {
        if self.others.remove(path) {
            fs::remove_file(self.locate(path))?;
            self.renamed.remove(path);
        }
        Ok(())
    }

    /// Moves a file or a link here from another tree on the same disk.
    pub fn take(&mut self, path: &Path, from: &mut Self) -> Result<()> {
        self.remove(path)?;
        self.create(path, |place| File::create_new(place))?;
        fs::rename(from.locate(path), self.locate(path))?;
        from.others.remove(path);
        from.renamed.remove(path);
        Ok(())
    }

    /// Removes the empty directories, including the tree's root if it is empty.
    pub fn prune(&mut self) {
        let mut all: Vec<_> = self.directories.keys().cloned().collect();
        all.sort();
        for directory in all.iter().rev() {
            if fs::remove_dir(self.locate(directory)).is_ok() {
                self.directories.remove(directory);
            }
        }
    }

    /// Applies the directories' attributes. Returns each path that had to be renamed, with its new name, which is
    /// absolute if the disk refused the path.
    pub fn finish(self) -> BTreeMap<PathBuf, PathBuf> {
        for (path, attributes) in &self.directories {
            if let Some((attributes, directory)) =
                attributes.and_then(|it| Some((it, File::open(self.locate(path)).ok()?)))
            {
                apply(attributes, &directory, 0o700);
            }
        }
        self.renamed
    }

    fn make_directories(&mut self, path: &Path) -> Result<()> {
        let missing: Vec<_> = path.ancestors().take_while(|above| !self.has_directory(above)).collect();
        for directory in missing.into_iter().rev() {
            if self.others.contains(directory) {
                bail!(Malformed(format!("it lies under {directory:?}, which is not a directory")));
            }
            self.claim(directory, |place| fs::create_dir(place))?;
            self.directories.insert(directory.to_owned(), None);
        }
        Ok(())
    }

    /// Calls `make`, and retries under another name if the disk does not take this one. The path is new to this tree,
    /// so "already exists" means that the disk treats two different names as the same.
    fn claim<T>(&mut self, path: &Path, mut make: impl FnMut(&Path) -> io::Result<T>) -> io::Result<T> {
        let (mut number, mut name) = (1, PathBuf::from(path.file_name().unwrap_or_default()));
        loop {
            match make(&self.locate(path)) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists && number < 10_000 => number += 1,
                Err(error) if is_refused_name(&error) && name.is_relative() => {
                    name = self.root.join(plain_name(path));
                }
                Err(error) => {
                    self.renamed.remove(path);
                    return Err(error);
                }
                made => return made,
            }
            self.renamed.insert(path.to_owned(), numbered(&name, number));
        }
    }
}

fn numbered(name: &Path, number: u32) -> PathBuf {
    let mut last = name.file_stem().unwrap_or_default().to_owned();
    if number > 1 {
        last.push(format!("~{number}"));
    }
    name.extension().inspect(|extension| last.extend([".".as_ref(), *extension]));
    name.with_file_name(last)
}

/// The path is too long here, or has bytes that this disk forbids: APFS and exFAT take only UTF-8.
fn is_refused_name(error: &io::Error) -> bool {
    matches!(
        error.raw_os_error().map(Errno::from_raw),
        Some(Errno::ENAMETOOLONG | Errno::EILSEQ | Errno::EINVAL)
    )
}

/// A name that any disk accepts, which ends like the path's own file name.
fn plain_name(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let plain = |byte: &u8| {
        if byte.is_ascii_alphanumeric() || b".-".contains(byte) { char::from(*byte) } else { '_' }
    };
    let end: String = name[name.len().saturating_sub(32)..].iter().map(plain).collect();
    format!("renamed-{}-{end}", hex::encode(&PathSet::key(path)[..4]))
}

/// Makes a hard link, or a copy on a disk that has no hard links. A symbolic link is linked itself, and not followed.
fn link_or_copy(original: &Path, place: &Path) -> io::Result<()> {
    match fs::hard_link(original, place) {
        Err(error)
            if error.kind() != io::ErrorKind::AlreadyExists && original.symlink_metadata()?.is_file() =>
        {
            let mut copy = File::create_new(place)?;
            io::copy(&mut File::open(original)?, &mut copy)?;
            close(copy)
        }
        linked => linked,
    }
}
