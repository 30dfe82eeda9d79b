//! The files of a run that goes on. Each container surveys its own, and only those that this machine
//! lacks are asked for.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::content::Attributes;
use super::listing::{self, Kind, Sum};
use super::local_copy::LocalContext;
use super::merge::Merge;
use super::tree::{Item, PathSet, Tree};
use super::{GATHERED_DIR, archive, renaming, unpack};
use crate::names::ContextDir;
use crate::results::{LOGS_DIR, WORKERS_DIR, context_folder};

#[derive(Clone, PartialEq)]
pub enum Part {
    /// The master's, which must come first.
    Context,
    Logs,
    Worker(String),
}

/// A part between its survey and its archive.
pub struct Surveyed {
    part: Part,
    tree: Tree,
    paths: Vec<PathBuf>,
    directories: Vec<(PathBuf, Attributes)>,
    /// For tar: the files to send, each with a NUL.
    pub wanted: Vec<u8>,
}

pub struct Snapshot {
    results: PathBuf,
    /// The folder of an earlier fetch, if there is one.
    earlier: PathBuf,
    context: ContextDir,
    merge: Option<Merge>,
    unchanged: PathSet,
    warnings: Vec<String>,
}

/// `sha256sum -z`. A file that has gone since the list has no line.
fn read_sums(file: &Path) -> Result<HashMap<PathBuf, Sum>> {
    let parse = |line: Vec<u8>| {
        let path = archive::inside(Path::new(std::ffi::OsStr::from_bytes(line.get(66..)?))).ok()?;
        Some((path, hex::FromHex::from_hex(&line[..32]).ok()?))
    };
    Ok(std::io::BufReader::new(fs::File::open(file)?)
        .split(0)
        .map_while(Result::ok)
        .filter_map(parse)
        .collect())
}

impl Snapshot {
    pub fn new(results: &Path, earlier: &Path, context: &ContextDir) -> Self {
        let (results, earlier, context) = (results.to_owned(), earlier.to_owned(), context.clone());
        Self { results, earlier, context, merge: None, unchanged: PathSet::default(), warnings: Vec::new() }
    }

    /// An empty survey stands for a directory that is not there.
    pub fn begin(&mut self, part: Part, mut survey: impl BufRead) -> Result<Surveyed> {
        let in_context = PathBuf::from(context_folder(&self.context));
        let folder = match &part {
            Part::Context => in_context.clone(),
            Part::Logs => LOGS_DIR.into(),
            Part::Worker(name) => Path::new(WORKERS_DIR).join(name),
        };
        let tree = Tree::new(self.results.join(&folder))?;
        let mut surveyed =
            Surveyed { part, tree, paths: Vec::new(), directories: Vec::new(), wanted: Vec::new() };
        if survey.fill_buf()?.is_empty() {
            return Ok(surveyed);
        }
        let mut places = vec![self.earlier.join(&folder)];
        if matches!(surveyed.part, Part::Worker(_)) {
            places.extend([self.earlier.join(&in_context), self.results.join(&in_context)]);
        }
        places.extend((surveyed.part != Part::Logs).then(|| self.context.path().to_owned()));
        let places: Vec<_> = places.into_iter().map(LocalContext::new).collect();

        let scratch = self.results.join(GATHERED_DIR);
        unpack(survey, &mut Tree::new(scratch.clone())?)?;
        let sums = read_sums(&scratch.join("sums"))?;
        for entry in listing::read(fs::File::open(scratch.join("list"))?, std::io::empty()) {
            let (entry, tree) = (entry?, &mut surveyed.tree);
            match &entry.kind {
                Kind::LeftOut => continue,
                Kind::Directory => {
                    tree.add(&entry.path, Item::Directory(entry.attributes))?;
                    surveyed.directories.push((entry.path, entry.attributes));
                    continue;
                }
                Kind::Symlink { target, .. } => tree.add(&entry.path, Item::Symlink(target.clone()))?,
                Kind::Changed | Kind::Unchanged(_) => {
                    let mut is_here = false;
                    for (place, sum) in
                        places.iter().filter_map(|place| Some((place, *sums.get(&entry.path)?)))
                    {
                        is_here = is_here || place.copy(&entry, sum, tree)?;
                    }
                    if !is_here {
                        surveyed.wanted.extend([b"./", entry.path.as_os_str().as_bytes(), b"\0"].concat());
                    }
                }
            }
            if entry.kind.is_unchanged() && surveyed.part == Part::Context {
                self.unchanged.insert(&entry.path);
            }
            surveyed.paths.push(entry.path);
        }
        fs::remove_dir_all(scratch)?;
        Ok(surveyed)
    }

    /// A file that has gone since the survey is just not there.
    pub fn complete(&mut self, surveyed: Surveyed, wanted: Option<impl Read>) -> Result<()> {
        let Surveyed { part, mut tree, mut paths, directories, .. } = surveyed;
        wanted.map(|archive| unpack(archive, &mut tree)).transpose()?;
        paths.retain(|path| tree.has(path) && !tree.has_directory(path));
        match (part, &mut self.merge) {
            (Part::Context, _) => {
                self.merge = Some(Merge::new(tree, self.context.path(), std::mem::take(&mut self.unchanged)))
            }
            (Part::Worker(_), Some(merge)) => {
                merge.lay(directories, paths, &mut tree)?;
                tree.prune();
            }
            _ => self.warnings.extend(renaming(tree)),
        }
        Ok(())
    }

    /// Returns the warnings.
    pub fn finish(mut self) -> Vec<String> {
        _ = fs::remove_dir(self.results.join(WORKERS_DIR));
        self.warnings.extend(self.merge.into_iter().flat_map(Merge::finish));
        self.warnings
    }
}
