//! The list of what is in a context directory. The directory is only ever read.

pub mod application;
mod credentials;
mod hashes;
pub mod hazards;
mod ignore;

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsStr;
use std::fs::{self, DirEntry};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context as _, Result};

use super::Build;
use crate::error::hinted;
use crate::names::{ContextDir, Memory};
use crate::report::Report;
use crate::results::{self, Output};
use crate::text::{count, some_of};
pub use hashes::hash_top_entries;
pub use ignore::Ignore;

/// For a context of this size or more, the user is shown its largest entries.
const LARGE: u64 = 100 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    File,
    Link,
    Directory,
}

pub struct Entry {
    /// Relative to the context.
    pub path: Box<Path>,
    pub kind: Kind,
    pub mode: u32,
    /// The modification time, since the Unix epoch.
    pub modified: Duration,
    /// Zero for a hard link to an earlier entry, so that the content is counted once.
    pub size: u64,
    /// For a hard link to an earlier entry, the index of that entry.
    pub first_name: Option<u32>,
}

pub struct Context {
    pub dir: ContextDir,
    /// Sorted by path, so a directory comes before what it holds.
    pub entries: Vec<Entry>,
}

/// The generated files of an editable Python project. Its `.egg-info` and its version file are left out of the context,
/// since they would hide the ones that pip writes for the run.
pub struct Generated {
    pub project: PathBuf,
    pub version_file: Option<PathBuf>,
}

/// What a scan does besides following `.dockerignore`.
#[derive(Default)]
pub struct Rules {
    /// Files with credentials, which stay out.
    pub private_files: Vec<PathBuf>,
    /// The paths of `--data`, which stay out too.
    pub data: Vec<PathBuf>,
    pub generated: Vec<Generated>,
    /// Whether `.git` goes in even if `.dockerignore` excludes it.
    pub keeps_git: bool,
}

/// What a scan left out, as paths relative to the context.
#[derive(Default)]
pub struct LeftOut {
    private: Vec<PathBuf>,
    special: Vec<String>,
    results: Vec<PathBuf>,
    /// What `.dockerignore` excluded. An excluded directory is listed without its contents.
    pub ignored: Vec<PathBuf>,
}

pub fn check_ignore_file(context: &ContextDir) -> Result<()> {
    Ignore::read(context.path()).map(drop)
}

impl Context {
    pub async fn scan(build: &Build, report: &Report) -> Result<Self> {
        let (dir, report) = (build.context.clone(), report.clone());
        let rules = Rules {
            generated: build
                .requirements
                .iter()
                .flat_map(|wanted| wanted.editable())
                .map(|it| Generated::in_project(&it))
                .collect(),
            ..build.rules()
        };
        tokio::task::spawn_blocking(move || {
            let (context, LeftOut { private, special, results, .. }) = Self::list(dir, &rules)?;
            for path in private {
                report.note(&format!("{} may hold credentials, and stays out of the image", path.display()));
            }
            if let Some(first) = results.first() {
                report.note(&format!(
                    "the results of earlier runs are left out of the context: {}. To use them as input, add a line such as !{} to \
                     .dockerignore",
                    some_of(results.iter().map(|path| path.to_string_lossy())),
                    hazards::as_pattern(first)
                ));
            }
            if !special.is_empty() {
                report.warn(&format!("sockets, pipes and devices are left out: {}", some_of(&special)));
            }
            hazards::dangling_links(&context).inspect(|warning| report.warn(warning));
            context.describe(&report);
            Ok(context)
        })
        .await?
    }

    pub fn list(dir: ContextDir, rules: &Rules) -> Result<(Self, LeftOut)> {
        let inside = |file: &PathBuf| {
            Some(file.canonicalize().ok()?.strip_prefix(dir.path().canonicalize().ok()?).ok()?.to_owned())
        };
        let mut scan = Scan {
            ignore: Ignore::read(dir.path())?,
            dir: &dir,
            entries: Vec::new(),
            private: rules.private_files.iter().filter_map(inside).collect(),
            // Only the parent is resolved, since the data path itself may be a link to somewhere outside the context.
            data: rules
                .data
                .iter()
                .filter_map(|it| Some(inside(&it.parent()?.into())?.join(it.file_name()?)))
                .collect(),
            editable_projects: rules.generated.iter().filter_map(|it| inside(&it.project)).collect(),
            version_files: rules
                .generated
                .iter()
                .filter_map(|it| inside(it.version_file.as_ref()?))
                .collect(),
            keeps_git: rules.keeps_git,
            left_out: LeftOut::default(),
            inodes: HashMap::new(),
        };
        scan.visit(Path::new(""), None)?;
        let Scan { entries, left_out, .. } = scan;
        Ok((Self { entries, dir }, left_out))
    }

    /// The approximate size as a tar, including the overhead of each entry.
    pub fn archive_size(&self) -> u64 {
        self.size() + 1024 * self.entries.len() as u64
    }

    pub fn size(&self) -> u64 {
        self.entries.iter().map(|entry| entry.size).sum()
    }

    pub fn find(&self, path: &Path) -> Option<&Entry> {
        self.entries
            .binary_search_by(|entry| entry.path.as_ref().cmp(path))
            .ok()
            .map(|index| &self.entries[index])
    }

    /// Whether the directory is a virtual environment or a conda environment.
    pub fn is_environment(&self, directory: &Path) -> bool {
        ["pyvenv.cfg", "conda-meta"].iter().any(|mark| self.find(&directory.join(mark)).is_some())
    }

    fn describe(&self, report: &Report) {
        let files = self.entries.iter().filter(|entry| entry.kind == Kind::File).count();
        report.step(&format!("Context {}: {}, {}", self.dir, count(files, "file"), Memory(self.size())));
        if self.size() < LARGE {
            return;
        }
        let mut sizes = BTreeMap::<&OsStr, u64>::new();
        for entry in &self.entries {
            *sizes.entry(entry.path.iter().next().unwrap_or_default()).or_default() += entry.size;
        }
        let mut largest: Vec<_> = sizes.into_iter().collect();
        largest.sort_by_key(|(_, size)| std::cmp::Reverse(*size));
        let largest: Vec<_> = largest
            .iter()
            .take(3)
            .map(|(name, size)| format!("{} ({})", name.display(), Memory(*size)))
            .collect();
        report.note(&format!(
            "the largest entries are {}; .dockerignore leaves things out",
            largest.join(", ")
        ));
    }
}

struct Scan<'a> {
    dir: &'a ContextDir,
    ignore: Ignore,
    entries: Vec<Entry>,
    private: Vec<PathBuf>,
    data: Vec<PathBuf>,
    editable_projects: Vec<PathBuf>,
    version_files: Vec<PathBuf>,
    keeps_git: bool,
    left_out: LeftOut,
    /// For each hard-linked file, by device and inode, the index of its first entry.
    inodes: HashMap<(u64, u64), u32>,
}

impl Scan<'_> {
    fn is_generated(&self, path: &Path) -> bool {
        let is_in = |project: &PathBuf| path.strip_prefix(project).is_ok_and(|rest| rest.iter().count() <= 2);
        path.extension().is_some_and(|it| it == "egg-info") && self.editable_projects.iter().any(is_in)
            || self.version_files.iter().any(|file| file == path)
    }

    /// If `directory` is inside a folder that this tool wrote, such as earlier results, `output` is that folder's name.
    fn visit(&mut self, directory: &Path, output: Option<&str>) -> Result<()> {
        let absolute = self.dir.path().join(directory);
        let unreadable = |path: &Path| format!("cannot read {}", path.display());
        let listing = fs::read_dir(&absolute).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let Some(mut listing) = unless_gone(listing).with_context(|| unreadable(&absolute))? else {
            return Ok(());
        };
        listing.sort_by_cached_key(DirEntry::file_name);
        for item in listing {
            let path = directory.join(item.file_name());
            let (text, name) =
                (path.to_string_lossy(), path.file_name().unwrap_or_default().to_string_lossy());
            let is_kept = self.keeps_git && path.iter().any(|part| part == ".git");
            let ignored = !is_kept && self.ignore.excludes(&text);
            let is_directory = item.file_type().is_ok_and(|kind| kind.is_dir());
            if ignored && !(is_directory && self.ignore.has_exception_under(&text)) {
                self.left_out.ignored.push(path);
                continue;
            }
            let output = match is_directory.then(|| results::kind_of_output(&item.path(), self.dir)).flatten()
            {
                Some(_) if self.ignore.negation_names_folder(&name) => Some(&*name),
                Some(kind) => {
                    self.left_out.results.extend((kind == Output::Results && !ignored).then_some(path));
                    continue;
                }
                None => output,
            };
            let excluded =
                ignored || output.is_some_and(|folder| !self.ignore.negation_matches_path(folder, &text));
            if excluded && !is_directory || self.is_generated(&path) || self.data.contains(&path) {
                continue;
            }
            if self.private.contains(&path) {
                self.left_out.private.push(path);
                continue;
            }
            let Some(metadata) = unless_gone(item.metadata()).with_context(|| unreadable(&item.path()))?
            else {
                continue;
            };
            let (kind, size) = match metadata.file_type() {
                kind if kind.is_dir() => (Kind::Directory, 0),
                kind if kind.is_file() => (Kind::File, metadata.len()),
                kind if kind.is_symlink() => (Kind::Link, 0),
                _ => {
                    self.left_out.special.push(path.display().to_string());
                    continue;
                }
            };
            if item.file_name().as_bytes().starts_with(b".wh.") {
                return Err(whiteout(item.path()));
            }
            let mode = metadata.permissions().mode() & 0o7777;
            let index = self.entries.len() as u32;
            let inode =
                (kind == Kind::File && metadata.nlink() > 1).then(|| (metadata.dev(), metadata.ino()));
            let first_name =
                inode.map(|inode| *self.inodes.entry(inode).or_insert(index)).filter(|first| *first != index);
            let size = if first_name.is_some() { 0 } else { size };
            let modified = metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
            self.entries.push(Entry { path: path.as_path().into(), kind, mode, modified, size, first_name });
            if is_directory {
                let before = self.entries.len();
                self.visit(&path, output)?;
                if excluded && self.entries.len() == before {
                    self.entries.pop();
                }
            }
        }
        Ok(())
    }
}

/// Turns "not found" into `None`. People keep working in a context while we read it, so a file that vanishes is treated
/// as absent, and not as an error.
pub fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn whiteout(path: PathBuf) -> anyhow::Error {
    hinted(
        format!(
            "an image cannot hold {}: in a layer, a name that starts with .wh. marks a deletion",
            path.display()
        ),
        "rename it, or list it in .dockerignore",
    )
}
