//! One container's version of one directory, as it is filled from that container's manifest and archives.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::local_copy::LocalCopies;
use super::tree::{PathSet, Tree};
use super::wanted::Wanted;
use super::words::shown;
use crate::transfer::archive::{Attributes, Item};
use crate::transfer::manifest::{Entry, Kind, Manifest};

/// Enough entries to keep all cores busy, and few enough to keep in memory.
const BATCH: usize = 4096;

pub struct Folder {
    pub tree: Tree,
    /// The container's manifest, until `complete_from` consumes it.
    manifest: Option<Manifest>,
    /// The files that must still be downloaded, once `complete_from` has consumed the manifest.
    wanted: Option<Arc<Wanted>>,
    /// The first path of each hard-linked file, by device and inode.
    first_names: HashMap<(u64, u64), PathBuf>,
    /// Each further path of a hard-linked file, with its first path. `finish` makes the links whose file arrived later.
    later_names: Vec<(PathBuf, PathBuf)>,
    /// The files that the container did not change, which a worker's version may therefore replace.
    pub unchanged: PathSet,
    pub unchanged_directories: PathSet,
    /// Only for a worker's folder: all of its entries, in the order in which they arrived.
    pub contents: Option<Contents>,
}

#[derive(Default)]
pub struct Contents {
    pub directories: Vec<(PathBuf, Attributes)>,
    pub others: Vec<PathBuf>,
}

impl Folder {
    pub fn new(tree: Tree, is_workers: bool) -> Self {
        Self {
            tree,
            manifest: None,
            wanted: None,
            first_names: HashMap::new(),
            later_names: Vec::new(),
            unchanged: PathSet::default(),
            unchanged_directories: PathSet::default(),
            contents: is_workers.then(Contents::default),
        }
    }

    pub fn set_manifest(&mut self, manifest: Manifest) {
        self.manifest = Some(manifest);
    }

    /// Adds an entry of an archive. An entry that is not wanted is skipped, since the archive of a whole directory may
    /// hold files that the manifest does not list.
    pub fn add(&mut self, path: &Path, item: Item<'_>) -> Result<()> {
        match (&self.wanted, &mut self.contents, &item) {
            (Some(wanted), ..) if !wanted.accepts(path) => return Ok(()),
            (None, Some(contents), Item::Directory(attributes)) => {
                contents.directories.push((path.into(), *attributes))
            }
            (None, Some(contents), _) => contents.others.push(path.into()),
            _ => {}
        }
        self.tree.add(path, item)
    }

    /// Copies each file of the manifest from the first of `places` that has it, and returns the files that must still
    /// be downloaded.
    pub fn complete_from(&mut self, places: &[LocalCopies]) -> Result<Option<Arc<Wanted>>> {
        let Some(mut manifest) = self.manifest.take() else { return Ok(self.wanted.clone()) };
        let mut wanted = Wanted::default();
        loop {
            let batch: Vec<_> = manifest.by_ref().take(BATCH).collect::<Result<_>>()?;
            if batch.is_empty() {
                return Ok(Some(self.wanted.insert(wanted.into()).clone()));
            }
            let unwritten = |entry: &Entry| format!("cannot write {}", shown(&entry.path));
            for entry in batch.iter().filter(|entry| entry.kind == Kind::Directory) {
                self.tree
                    .add(&entry.path, Item::Directory(entry.attributes()))
                    .with_context(|| unwritten(entry))?;
            }
            let differing: Vec<_> =
                places.iter().map(|it| it.copy_many(&batch, &mut self.tree)).collect::<Result<_>>()?;
            for entry in &batch {
                let untried =
                    places.iter().zip(&differing).filter(|(_, differing)| !differing.contains(&entry.path));
                self.add_entry(entry, untried.map(|(place, _)| place), &mut wanted)
                    .with_context(|| unwritten(entry))?;
            }
        }
    }

    fn add_entry<'a>(
        &mut self,
        entry: &Entry,
        places: impl Iterator<Item = &'a LocalCopies>,
        wanted: &mut Wanted,
    ) -> Result<()> {
        let (path, tree) = (&entry.path, &mut self.tree);
        match (&entry.kind, &mut self.contents) {
            (Kind::LeftOut, _) => {}
            (Kind::Directory, Some(contents)) => {
                contents.directories.push((path.clone(), entry.attributes()))
            }
            (_, Some(contents)) => contents.others.push(path.clone()),
            _ if entry.is_changed => {}
            (Kind::Directory, None) => self.unchanged_directories.insert(path),
            (_, None) => self.unchanged.insert(path),
        }
        let inode = match &entry.kind {
            Kind::Directory => return Ok(()),
            Kind::LeftOut => {
                wanted.avoid(path);
                return Ok(());
            }
            Kind::Symlink(target) => {
                return tree.add(path, Item::Symlink(entry.attributes(), target.clone()));
            }
            Kind::File { inode, .. } => inode,
        };
        match inode.map(|inode| self.first_names.entry(inode).or_insert_with(|| path.clone())) {
            Some(first) if first != path => {
                wanted.allow(path, entry.size);
                self.later_names.push((path.clone(), first.clone()));
                // Make the link now if possible, since an archive may hold a wanted file as a hard link to this path.
                return if tree.has(first) { tree.add(path, Item::HardLink(first.clone())) } else { Ok(()) };
            }
            _ => {}
        }
        for place in places {
            if !tree.has(path) {
                place.copy(entry, tree)?;
            }
        }
        if tree.has(path) {
            wanted.pass(path, entry.size)
        } else {
            wanted.want(path, entry.size)
        }
        Ok(())
    }

    /// Returns the files that were wanted, and have not come.
    pub fn finish(&mut self) -> Result<Vec<PathBuf>> {
        for (path, first) in std::mem::take(&mut self.later_names) {
            if self.tree.has(&first) {
                self.tree.add(&path, Item::HardLink(first))?;
            }
        }
        let wanted = self.wanted.iter().flat_map(|wanted| wanted.files());
        Ok(wanted.filter(|path| !self.tree.has(path)).map(Path::to_owned).collect())
    }
}
