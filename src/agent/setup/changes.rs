//! What a script has changed in the whole container, as a layer's tar.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use memchr::memmem;
use tar::{Builder, EntryType, Header, HeaderMode};
use walkdir::WalkDir;

use crate::agent::files::mounts;
use crate::agent::layout::Layout;
use crate::agent::provisioning::WHITEOUT;
use crate::protocol::AGENT_DIR;
use crate::protocol::setup::{SCRATCH_DIR, Verdict};

/// Paths that the layer omits, besides the mounts. Package managers download to these caches, and need nothing from
/// them later.
const LEFT_OUT: [&str; 7] =
    [AGENT_DIR, SCRATCH_DIR, "/tmp", "/var/tmp", "/var/cache/apt", "/var/lib/apt/lists", "/root/.cache/pip"];

/// The ctime of each entry, by its path from the root. Any change gives an entry a new one.
pub struct Snapshot {
    root: PathBuf,
    entries: BTreeMap<PathBuf, FileState>,
}

#[derive(PartialEq)]
struct FileState {
    changed: (i64, i64),
    is_directory: bool,
}

impl Snapshot {
    pub fn take(layout: &Layout) -> Result<Self> {
        let root = layout.root.clone();
        let mounts = mounts::read(&fs::read("/proc/self/mountinfo")?, &root, &root, &[]);
        let relative = |path: &Path| path.strip_prefix(&root).unwrap_or(path).to_owned();
        let counts = |path: &Path| {
            !mounts.contains_key(&relative(path)) && !LEFT_OUT.iter().any(|it| layout.at(it) == path)
        };
        let mut entries = BTreeMap::new();
        for entry in WalkDir::new(&root).min_depth(1).into_iter().filter_entry(|it| counts(it.path())) {
            let entry = entry.context("cannot list the container's files")?;
            let (metadata, is_directory) = (entry.path().symlink_metadata()?, entry.file_type().is_dir());
            let seen = FileState { changed: (metadata.ctime(), metadata.ctime_nsec()), is_directory };
            entries.insert(relative(entry.path()), seen);
        }
        Ok(Self { root, entries })
    }

    pub fn pack_changes(&self, before: &Self, secrets: &[String], out: &mut dyn Write) -> Result<Verdict> {
        let changed = self.entries.iter().filter(|(path, now)| before.entries.get(*path) != Some(now));
        // A directory that was deleted, or replaced by a file, needs no whiteouts for its contents.
        let is_directory =
            |path: &Path| path == "" || self.entries.get(path).is_some_and(|it| it.is_directory);
        let deleted = (before.entries.keys())
            .filter(|path| !self.entries.contains_key(*path) && path.parent().is_some_and(is_directory));
        // Include every parent directory too. Otherwise the layer would hide the modes of those directories.
        let all = changed.map(|(path, _)| path).chain(deleted).flat_map(|path| path.ancestors());
        let all: BTreeSet<_> = all.filter(|path| *path != "").collect();

        let (mut tar, mut first_names, mut count) = (Builder::new(out), HashMap::new(), 0);
        for path in all {
            let mut watch = SecretScanner { secrets, tail: Vec::new(), has_found: false };
            watch.scan_chunk(path.as_os_str().as_bytes());
            let added = match self.entries.contains_key(path) {
                true => append(&mut tar, &self.root, path, &mut first_names, &mut watch),
                false => append_deletion(&mut tar, path),
            };
            added.with_context(|| format!("cannot pack /{}", path.display()))?;
            if watch.has_found {
                return Ok(Verdict::Leaks(format!("/{}", path.display())));
            }
            count += u64::from(!is_directory(path));
        }
        tar.into_inner()?.flush()?;
        Ok(Verdict::Done(count))
    }
}

fn append<'a>(
    tar: &mut Builder<impl Write>,
    root: &Path,
    path: &'a Path,
    first_names: &mut HashMap<(u64, u64), &'a Path>,
    watch: &mut SecretScanner<'_>,
) -> io::Result<()> {
    let (source, mut header) = (root.join(path), Header::new_gnu());
    let metadata = source.symlink_metadata()?;
    header.set_metadata_in_mode(&metadata, HeaderMode::Complete);
    header.set_mode(metadata.mode() & 0o7777);
    let has_names = metadata.is_file() && metadata.nlink() > 1;
    let first = has_names.then(|| *first_names.entry((metadata.dev(), metadata.ino())).or_insert(path));
    if let Some(first) = first.filter(|first| *first != path) {
        header.set_entry_type(EntryType::Link);
        header.set_size(0);
        tar.append_link(&mut header, path, first)
    } else if metadata.is_symlink() {
        let target = fs::read_link(source)?;
        watch.scan_chunk(target.as_os_str().as_bytes());
        tar.append_link(&mut header, path, target)
    } else if metadata.is_file() {
        tar.append_data(&mut header, path, ScanningReader(File::open(source)?, watch))
    } else if metadata.is_dir() {
        tar.append_data(&mut header, path, io::empty())
    } else {
        Ok(()) // pipes, sockets and devices hold no data
    }
}

fn append_deletion(tar: &mut Builder<impl Write>, path: &Path) -> io::Result<()> {
    let (mut name, mut header) = (OsString::from(WHITEOUT), Header::new_gnu());
    name.extend(path.file_name());
    header.set_size(0);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    tar.append_data(&mut header, path.with_file_name(name), io::empty())
}

/// Searches for the secrets in a stream that arrives in chunks.
struct SecretScanner<'a> {
    secrets: &'a [String],
    /// The end of the earlier chunks, kept because a secret may span two chunks.
    tail: Vec<u8>,
    has_found: bool,
}

impl SecretScanner<'_> {
    fn scan_chunk(&mut self, bytes: &[u8]) {
        let Some(longest) = self.secrets.iter().map(String::len).max() else { return };
        self.tail.extend_from_slice(bytes);
        self.has_found |= self.secrets.iter().any(|it| memmem::find(&self.tail, it.as_bytes()).is_some());
        self.tail.drain(..self.tail.len().saturating_sub(longest));
    }
}

struct ScanningReader<'a, 'b>(File, &'a mut SecretScanner<'b>);

impl Read for ScanningReader<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| self.1.scan_chunk(&buffer[..*read]))
    }
}

#[test]
fn a_secret_is_found_wherever_the_reads_end() {
    let (secrets, text) = (["s3cret-token".to_owned()], b"url = https://me:s3cret-token@host");
    for size in 1..text.len() {
        let finds = |text: &[u8]| {
            let mut watch = SecretScanner { secrets: &secrets, tail: Vec::new(), has_found: false };
            text.chunks(size).for_each(|part| watch.scan_chunk(part));
            watch.has_found
        };
        assert!(finds(text) && !finds(&text[..25]));
    }
}
