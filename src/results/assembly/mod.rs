//! Assembles the results' folders from each container's manifest and archives, and from this machine's own copies of
//! files. Manifests and archives may arrive in any order and more than once, so a broken transfer can be restarted.

mod content;
mod folder;
mod local_copy;
mod merge;
#[cfg(test)]
mod tests;
mod tree;
mod wanted;
mod words;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry as Slot;
use std::fs::{self, File};
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

pub use wanted::{Request, Wanted};

use super::{LOGS_DIR, WORKERS_DIR, context_folder};
use crate::names::ContextDir;
use crate::transfer::archive::{self, Item, Malformed};
use crate::transfer::manifest::{self, Manifest};
use crate::transfer::{Gathered, Part};
use folder::Folder;
use local_copy::LocalCopies;
use merge::Merge;
use tree::Tree;
use words::{renaming, shown};

pub struct Assembly {
    results: PathBuf,
    context: ContextDir,
    /// The results of an earlier `fetch`, whose files need not come again.
    earlier: Option<PathBuf>,
    /// Paths in the context that are never taken.
    left_out: Vec<PathBuf>,
    folders: BTreeMap<Part, Folder>,
    /// The workers whose files are rejected, by number, each with the reason.
    refused: BTreeMap<u32, String>,
}

/// What the user must be told of an assembly.
#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Each container of which some files were not taken, and why.
    pub refused: Vec<(String, String)>,
    /// The master's files that were listed, and did not come.
    pub missing: Vec<String>,
}

impl Assembly {
    pub fn new(results: &Path, context: &ContextDir, earlier: Option<&Path>) -> Self {
        let (results, context, earlier) = (results.to_owned(), context.clone(), earlier.map(Path::to_owned));
        Self {
            results,
            context,
            earlier,
            left_out: Vec::new(),
            folders: BTreeMap::new(),
            refused: BTreeMap::new(),
        }
    }

    /// Leaves those paths of the context out of the results. A master that was killed has written no manifest, so its
    /// whole context is downloaded, including the `--data` mounts in it.
    pub fn without(self, left_out: Vec<PathBuf>) -> Self {
        Self { left_out, ..self }
    }

    pub fn local_context(&self) -> PathBuf {
        self.context.path().to_owned()
    }

    /// Copies `content` to an unnamed temporary file on the results' disk.
    pub fn spool(&self, mut content: impl Read) -> Result<File> {
        let mut file = tempfile::tempfile_in(&self.results)?;
        io::copy(&mut content, &mut file).and_then(|_| file.rewind())?;
        Ok(file)
    }

    /// The part's folder, relative to the results. A worker's files stay in a folder of their own until they are
    /// merged.
    fn place_of(&self, part: Part) -> PathBuf {
        match part {
            Part::Context => context_folder(&self.context).into(),
            Part::Logs => LOGS_DIR.into(),
            Part::Worker(number) => Path::new(WORKERS_DIR).join(format!("worker{number}")),
        }
    }

    fn folder(&mut self, part: Part) -> io::Result<&mut Folder> {
        let root = self.results.join(self.place_of(part));
        Ok(match self.folders.entry(part) {
            Slot::Occupied(slot) => slot.into_mut(),
            Slot::Vacant(slot) => slot.insert(Folder::new(Tree::new(root)?, matches!(part, Part::Worker(_)))),
        })
    }

    /// Adds the manifests and archives in a tar of the master's `GATHERED_DIR`.
    pub fn add_gathered(&mut self, gathered: impl Read) -> Result<()> {
        archive::read(gathered, |path, item| match (Gathered::of_file(path), item) {
            // An empty manifest means that the container has no such directory.
            (Some(Gathered::Manifest(part)), Item::File(_, 0, _)) => {
                self.add_manifest(part, Box::new(std::iter::empty()))
            }
            (Some(Gathered::Manifest(part)), Item::File(.., content)) => {
                self.add_manifest(part, manifest::read(self.spool(content)?))
            }
            (Some(Gathered::Archive(part)), Item::File(.., content)) => {
                self.add_archive(part, content, Path::new(""))
            }
            _ => Ok(()),
        })
    }

    pub fn add_manifest(&mut self, part: Part, manifest: Manifest) -> Result<()> {
        self.folder(part)?.set_manifest(manifest);
        Ok(())
    }

    pub fn add_item(&mut self, part: Part, path: &Path, item: Item<'_>) -> Result<()> {
        self.folder(part)?.add(path, item)
    }

    /// `base` is the directory that the archive's paths start from. If a worker's archive is malformed, only that
    /// worker's files are dropped.
    pub fn add_archive(&mut self, part: Part, archive: impl Read, base: &Path) -> Result<()> {
        let left_out = if part == Part::Context { self.left_out.clone() } else { Vec::new() };
        let folder = self.folder(part)?;
        let added = archive::read(archive, |path, item| {
            let path = if path.as_os_str().is_empty() { base.to_owned() } else { base.join(path) };
            if left_out.iter().any(|it| path.starts_with(it)) {
                return Ok(());
            }
            folder
                .add(&path, if let Item::HardLink(to) = item { Item::HardLink(base.join(to)) } else { item })
        });
        match (part, added) {
            (Part::Worker(number), Err(error)) if error.is::<Malformed>() => {
                self.refuse(number, format!("its archive was refused: {error:#}"))
            }
            (Part::Worker(number), added) => {
                self.refused.remove(&number);
                added.with_context(|| format!("cannot write the files of worker{number}"))
            }
            (_, added) => added,
        }
    }

    /// Drops what has come from that worker.
    pub fn refuse(&mut self, worker: u32, why: String) -> Result<()> {
        self.refused.insert(worker, why);
        if self.folders.remove(&Part::Worker(worker)).is_some() {
            fs::remove_dir_all(self.results.join(self.place_of(Part::Worker(worker))))?;
        }
        Ok(())
    }

    /// Creates every entry of the part's manifest that needs no download, and returns the files that do. Later archives
    /// add only those files. `None` if there is no manifest, in which case everything is wanted.
    pub fn wanted(&mut self, part: Part) -> Result<Option<Arc<Wanted>>> {
        let (own, context) = (self.place_of(part), self.place_of(Part::Context));
        let mut places: Vec<_> = self.earlier.iter().map(|earlier| earlier.join(&own)).collect();
        if matches!(part, Part::Worker(_)) {
            places.extend(self.earlier.iter().chain([&self.results]).map(|results| results.join(&context)));
        }
        places.extend((part != Part::Logs).then(|| self.local_context()));
        self.folder(part)?.complete_from(&places.into_iter().map(LocalCopies::new).collect::<Vec<_>>())
    }

    /// Lays the workers' files over the master's.
    pub fn finish(mut self) -> Result<Remarks> {
        for part in [Part::Context, Part::Logs] {
            self.folder(part)?;
        }
        let (mut remarks, mut merge) = (Remarks::default(), None);
        for (part, mut folder) in self.folders {
            let missing = folder.finish()?;
            match (part, &mut merge) {
                (Part::Context, _) => merge = Some(Merge::new(folder)),
                (Part::Worker(number), Some(merge)) => {
                    merge
                        .merge_worker(folder)
                        .with_context(|| format!("cannot write the files of worker{number}"))?;
                    continue;
                }
                _ => remarks.warnings.extend(renaming(folder.tree)),
            }
            remarks.missing.extend(missing.iter().map(|path| shown(path)));
        }
        _ = fs::remove_dir(self.results.join(WORKERS_DIR));
        remarks.warnings.extend(merge.into_iter().flat_map(Merge::finish));
        remarks
            .refused
            .extend(self.refused.into_iter().map(|(number, why)| (format!("worker{number}"), why)));
        Ok(remarks)
    }
}

/// Writes each regular file of the archive to the path that `place` gives it, overwriting any earlier file. Links are
/// skipped.
pub fn copy_files(archive: impl Read, place: impl Fn(&Path) -> Option<PathBuf>) -> Result<()> {
    archive::read(archive, |path, item| {
        if let (Item::File(.., content), Some(place)) = (item, place(path)) {
            place.parent().map(fs::create_dir_all).transpose()?;
            io::copy(content, &mut fs::File::create(place)?)?;
        }
        Ok(())
    })
}
