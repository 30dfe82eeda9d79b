//! The results' context folder, put together from the master's changes, this machine's own copy of
//! the input, downloads, and the workers' files.

mod archive;
mod listing;
mod local_copy;
mod merge;
mod snapshot;
mod tree;
mod wanted;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use archive::{copy_files, unpack};
pub use snapshot::{Part, Snapshot};
pub use wanted::Request;

use super::{LOGS_DIR, WORKERS_DIR, context_folder};
use crate::names::ContextDir;
use crate::text::some_of;
use archive::Malformed;
use listing::{Entry, Kind};
use local_copy::LocalContext;
use merge::Merge;
use tree::{Item, PathSet, Tree};
use wanted::Wanted;

const GATHERED_DIR: &str = "debug/.gathered";
const ENTRIES_AT_ONCE: usize = 16_384;

pub struct Assembly {
    results: PathBuf,
    local: LocalContext,
    context: Tree,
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
            gathered: Tree::new(results.join(GATHERED_DIR))?,
            wanted: None,
            unchanged: PathSet::default(),
        })
    }

    /// For the runtime's logs.
    pub fn logs(&self) -> Result<Tree> {
        Ok(Tree::new(self.results.join(LOGS_DIR))?)
    }

    /// First, the archive of what the master has gathered.
    pub fn add_gathered(&mut self, archive: impl Read) -> Result<()> {
        archive::read(archive, |path, item| match (path.strip_prefix("changed"), item) {
            (Ok(path), Item::HardLink(to)) => {
                self.context.add(path, Item::HardLink(to.iter().skip(1).collect()))
            }
            (Ok(path), item) => self.context.add(path, item),
            (Err(_), item @ Item::File(..)) => self.gathered.add(path, item),
            (Err(_), _) => Ok(()),
        })
    }

    /// Second, whatever the master's list lets us make here. Returns what to ask the master for.
    pub fn add_listed(&mut self) -> Result<Vec<Request>> {
        let [list, sums] = ["list", "sums"].map(|name| self.gathered.locate(name.as_ref()));
        if !list.is_file() {
            return Ok(vec![Request::Directory(PathBuf::new())]);
        }
        let (mut wanted, mut inodes) = (Wanted::default(), HashMap::new());
        let mut entries = listing::read(&list, &sums)?.peekable();
        while entries.peek().is_some() {
            let lot: Vec<_> = entries.by_ref().take(ENTRIES_AT_ONCE).collect::<Result<_>>()?;
            let mut add_each = |this: &mut Self, directories: bool| {
                let mut chosen = lot.iter().filter(|it| matches!(it.kind, Kind::Directory) == directories);
                chosen.try_for_each(|entry| {
                    this.add_entry(entry, &mut wanted, &mut inodes)
                        .with_context(|| format!("cannot write {}", entry.path.display()))
                })
            };
            add_each(self, true)?;
            self.local.copy_small(&lot, &mut self.context);
            add_each(self, false)?;
        }
        Ok(self.wanted.insert(wanted).requests())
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
        match (&entry.kind, entry.inode.as_ref().and_then(|inode| inodes.get(inode))) {
            (Kind::Directory, _) => return tree.add(path, Item::Directory(entry.attributes)),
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
        let mut remarks = Remarks::default();
        let wanted = self.wanted.take().unwrap_or_default();
        let vanished: Vec<_> = wanted.files().filter(|file| !self.context.has(file)).map(shown).collect();
        if !vanished.is_empty() {
            remarks
                .warnings
                .push(format!("these were gone when they were to be read: {}", some_of(vanished)));
        }
        let mut merge = Merge::new(self.context, self.unchanged);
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

/// Finishes a tree, with a warning if its disk could not keep some names apart.
pub fn renaming(tree: Tree) -> Option<String> {
    let renamed = tree.finish();
    let pairs = renamed.iter().map(|(path, name)| format!("{} is {}", shown(path), shown(name.as_ref())));
    (!renamed.is_empty())
        .then(|| format!("this disk ignores the case of names, so in the results {}", some_of(pairs)))
}

/// A name's control characters must not reach the terminal.
fn shown(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "?")
}
