//! The results' context folder, put together from the master's changes, this machine's own copy of
//! the input, downloads, and the workers' files.

mod archive;
mod content;
mod listing;
mod local_copy;
mod merge;
mod snapshot;
#[cfg(test)]
mod tests;
mod tree;
mod wanted;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};

pub use archive::{copy_files, unpack};
pub use snapshot::{Part, Snapshot};
pub use wanted::Request;

use super::{LOGS_DIR, WORKERS_DIR, context_folder};
use crate::names::ContextDir;
use crate::text::some_of;
use archive::Malformed;
use listing::{Entry, Kind, Sum, next_lot};
use local_copy::LocalContext;
use merge::Merge;
use tree::{Item, PathSet, Tree};
use wanted::Wanted;

const GATHERED_DIR: &str = "debug/.gathered";

pub struct Assembly {
    results: PathBuf,
    local: LocalContext,
    context: Tree,
    /// The copies of this machine's files, with their sums, that have yet to be compared with the master's.
    unchecked: HashMap<Box<Path>, Sum>,
    /// The list, its sums and the workers' archives, until they have been used.
    gathered: Tree,
    /// `None` if the master made no list, and all of its context is wanted.
    wanted: Option<Wanted>,
    unchanged: PathSet,
}

/// What the user must be told of an assembly.
#[derive(Default)]
pub struct Remarks {
    pub warnings: Vec<String>,
    /// Each worker whose archive was not taken, and why.
    pub refused: Vec<(String, String)>,
}

impl Assembly {
    pub fn new(results: &Path, context: &ContextDir) -> Result<Self> {
        Ok(Self {
            results: results.to_owned(),
            local: LocalContext::new(context.path().to_owned()),
            context: Tree::new(results.join(context_folder(context)))?,
            unchecked: HashMap::new(),
            gathered: Tree::new(results.join(GATHERED_DIR))?,
            wanted: None,
            unchanged: PathSet::default(),
        })
    }

    /// For the runtime's logs.
    pub fn logs(&self) -> Result<Tree> {
        Ok(Tree::new(self.results.join(LOGS_DIR))?)
    }

    /// Optional, and before all else: the master's list as it is being written, or any start of it.
    pub fn copy_ahead(&mut self, list: impl Read, is_over: &AtomicBool) -> Result<()> {
        let mut entries = listing::read(list, io::empty());
        while let Some(lot) = next_lot(&mut entries)?
            && !is_over.load(Relaxed)
        {
            self.copy_lot(&lot)?;
        }
        Ok(())
    }

    /// Makes the directories, and copies each unchanged file that seems to be on this machine.
    fn copy_lot(&mut self, lot: &[Entry]) -> Result<()> {
        for entry in lot.iter().filter(|entry| matches!(entry.kind, Kind::Directory)) {
            self.context
                .add(&entry.path, Item::Directory(entry.attributes))
                .with_context(|| unwritten(entry))?;
        }
        let files: Vec<_> =
            lot.iter().filter(|it| matches!(it.kind, Kind::Unchanged(_)) && it.inode.is_none()).collect();
        let copies = self.local.copy_unchecked(&files, &mut self.context);
        self.unchecked.extend(copies.into_iter().map(|(entry, sum)| (entry.path.as_path().into(), sum)));
        Ok(())
    }

    /// First, the archive of what the master has gathered.
    pub fn add_gathered(&mut self, archive: impl Read) -> Result<()> {
        archive::read(archive, |path, item| match (path.strip_prefix("changed"), item) {
            (Ok(path), item) => {
                if self.unchecked.remove(path).is_some() {
                    self.context.remove(path)?;
                }
                match item {
                    Item::HardLink(to) => self.context.add(path, Item::HardLink(to.iter().skip(1).collect())),
                    item => self.context.add(path, item),
                }
            }
            (Err(_), item @ Item::File(..)) => self.gathered.add(path, item),
            (Err(_), _) => Ok(()),
        })
    }

    /// Second, whatever the master's list lets us make here. Returns what to ask the master for.
    pub fn add_listed(&mut self) -> Result<Vec<Request>> {
        let [list, sums] = ["list", "sums"].map(|name| self.gathered.locate(name.as_ref()));
        if list.is_file() {
            let (mut wanted, mut inodes) = (Wanted::default(), HashMap::new());
            let sums = File::open(sums).map_or(Box::new(io::empty()) as Box<dyn Read>, |file| Box::new(file));
            let mut entries = listing::read(File::open(list)?, sums);
            while let Some(lot) = next_lot(&mut entries)? {
                self.copy_lot(&lot)?;
                for entry in &lot {
                    self.add_entry(entry, &mut wanted, &mut inodes).with_context(|| unwritten(entry))?;
                }
            }
            self.wanted = Some(wanted);
        }
        self.drop_unchecked()?;
        Ok(self.wanted.as_mut().map_or_else(|| vec![Request::Directory(PathBuf::new())], Wanted::requests))
    }

    fn drop_unchecked(&mut self) -> io::Result<()> {
        std::mem::take(&mut self.unchecked).keys().try_for_each(|path| self.context.remove(path))
    }

    /// `inodes` has the first name of each file with several.
    fn add_entry(
        &mut self,
        entry: &Entry,
        wanted: &mut Wanted,
        inodes: &mut HashMap<String, PathBuf>,
    ) -> Result<()> {
        let (path, tree) = (&entry.path, &mut self.context);
        if entry.kind.is_unchanged() {
            self.unchanged.insert(path);
        }
        let copied = self.unchecked.remove(path.as_path());
        match (&entry.kind, entry.inode.as_ref().and_then(|inode| inodes.get(inode))) {
            (Kind::Directory, _) => return Ok(()),
            (Kind::Unchanged(sum), _) if copied.is_some() && copied != *sum => {
                tree.remove(path)?;
                wanted.want(path, entry.size);
                return Ok(());
            }
            (Kind::LeftOut, _) => wanted.avoid(path),
            (Kind::Symlink { target, .. }, _) => tree.add(path, Item::Symlink(target.clone()))?,
            _ if tree.has(path) => {}
            (Kind::Unchanged(_), Some(original)) => tree.add(path, Item::HardLink(original.clone()))?,
            (Kind::Unchanged(Some(sum)), _) if self.local.copy(entry, *sum, tree)? => {
                inodes.extend(entry.inode.clone().map(|inode| (inode, path.clone())));
            }
            _ => {
                wanted.want(path, entry.size);
                return Ok(());
            }
        }
        wanted.pass(path, entry.size);
        Ok(())
    }

    /// Third, the answers. `base` is the directory of the context that the archive's paths start from.
    pub fn add_requested(&mut self, archive: impl Read, base: &Path) -> Result<()> {
        archive::read(archive, |path, item| {
            let path = if path.as_os_str().is_empty() { base.to_owned() } else { base.join(path) };
            match item {
                _ if self.wanted.as_ref().is_some_and(|wanted| !wanted.contains(&path)) => Ok(()),
                Item::HardLink(to) => self.context.add(&path, Item::HardLink(base.join(to))),
                item => self.context.add(&path, item),
            }
        })
    }

    /// Last, the workers' files.
    pub fn finish(mut self, workers: impl Iterator<Item = String>) -> Result<Remarks> {
        self.drop_unchecked()?;
        let mut remarks = Remarks::default();
        let wanted = self.wanted.take().unwrap_or_default();
        let vanished: Vec<_> = wanted.files().filter(|file| !self.context.has(file)).map(shown).collect();
        if !vanished.is_empty() {
            remarks
                .warnings
                .push(format!("these were gone when they were to be read: {}", some_of(vanished)));
        }
        let mut merge = Merge::new(self.context, &self.local.root, self.unchanged);
        for worker in workers {
            let archive = Path::new("workers").join(&worker).with_extension("tar");
            if !self.gathered.has(&archive) {
                continue;
            }
            let folder = self.results.join(WORKERS_DIR).join(&worker);
            let mut aside = Tree::new(folder.clone())?;
            match merge.add(BufReader::new(File::open(self.gathered.locate(&archive))?), &mut aside) {
                Ok(()) => aside.prune(),
                Err(error) if error.is::<Malformed>() => {
                    fs::remove_dir_all(folder)?;
                    remarks.refused.push((worker, format!("its archive was refused: {error:#}")));
                }
                Err(error) => return Err(error.context(format!("cannot write the files of {worker}"))),
            }
            self.gathered.remove(&archive)?;
        }
        _ = fs::remove_dir(self.results.join(WORKERS_DIR));
        fs::remove_dir_all(self.results.join(GATHERED_DIR))?;
        remarks.warnings.extend(merge.finish());
        Ok(remarks)
    }
}

fn unwritten(entry: &Entry) -> String {
    format!("cannot write {}", shown(&entry.path))
}

/// Finishes a tree, with a warning if its disk could not keep some names.
pub fn renaming(tree: Tree) -> Option<String> {
    let (refused, alike): (Vec<_>, Vec<_>) =
        tree.finish().into_iter().partition(|(_, name)| name.is_absolute());
    let sentence = |cause: &str, place: &str, renamed: Vec<(PathBuf, PathBuf)>| {
        let pair = |(path, name): &(PathBuf, PathBuf)| {
            format!("{} is {}", shortened(path), shown(name.file_name().unwrap_or_default().as_ref()))
        };
        (!renamed.is_empty())
            .then(|| format!("this disk {cause}, so {place} {}", some_of(renamed.iter().map(pair))))
    };
    let sentences = [
        sentence("ignores the case of names", "in the results", alike),
        sentence(
            "refuses some paths for their length or their characters",
            "at the top of their folder",
            refused,
        ),
    ];
    sentences.into_iter().flatten().reduce(|first, second| format!("{first}; {second}"))
}

/// A path can have thousands of characters.
fn shortened(path: &Path) -> String {
    match shown(path).chars().collect::<Vec<_>>() {
        all if all.len() <= 200 => String::from_iter(all),
        all => format!("{}...{}", String::from_iter(&all[..60]), String::from_iter(&all[all.len() - 60..])),
    }
}

/// A name's control characters must not reach the terminal.
fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "?")
}
