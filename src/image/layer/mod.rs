//! A layer: some of the context's files as a tar.

pub mod gzip;
pub mod split;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use nix::fcntl::OFlag;
use tar::{Builder, EntryType, Header};

use super::context::{Context, Entry, Kind, unless_gone};
use crate::report::Report;
use gzip::{Blob, CompressionLevel, Packer};

/// 2000-01-01. Zero would do for Docker, but zip refuses dates before 1980.
const FILE_TIME: u64 = 946_684_800;
const BUFFER: usize = 128 << 10;
const LARGEST_SOURCE: u64 = 4 << 20;

/// The modes that Linux distributions give to directories that may lie above a context. The layer has to repeat them:
/// Docker's overlay driver takes a directory's mode from the top layer, and uses 0755 if that layer has no entry for
/// it.
const SYSTEM_MODES: &[(&str, u32)] =
    &[("/tmp", 0o1777), ("/var/tmp", 0o1777), ("/run/lock", 0o1777), ("/root", 0o700)];

/// The times that a layer gives its files.
#[derive(Clone, Copy, PartialEq)]
pub enum Times {
    /// Times that ignore the files' own. For an image with a name, whose digest must depend on content alone.
    Fixed,
    /// The files' own times. For a single run, in which a tool such as make may compare them.
    Own,
}

#[derive(Clone)]
pub struct Layer {
    context: Arc<Context>,
    members: Arc<[usize]>,
    times: Times,
    pub holds_large_data: bool,
}

impl Layer {
    pub fn new(context: Arc<Context>, members: Vec<usize>, times: Times, holds_large_data: bool) -> Self {
        Self { context, members: members.into(), times, holds_large_data }
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.members.iter().map(|index| &self.context.entries[*index])
    }

    pub fn size(&self) -> u64 {
        self.entries().map(|entry| entry.size).sum()
    }

    /// Computes the fingerprint that the packed blob would have, at a small fraction of the cost of packing.
    pub async fn fingerprint(&self) -> Result<String> {
        let layer = self.clone();
        tokio::task::spawn_blocking(move || {
            let mut hasher = blake3::Hasher::new();
            layer.write(&mut hasher, None)?;
            Ok(hasher.finalize().to_string())
        })
        .await?
    }

    /// Packs the layer into a nameless temporary file, and reports its files' bytes as progress.
    pub async fn pack(&self, effort: CompressionLevel, report: &Report) -> Result<Blob> {
        let (layer, report) = (self.clone(), report.clone());
        tokio::task::spawn_blocking(move || {
            let mut packer = Packer::new(effort)?;
            layer.write(&mut packer, Some(&report))?;
            Ok(packer.finish()?)
        })
        .await?
    }

    pub fn write(&self, out: impl Write, report: Option<&Report>) -> Result<()> {
        let root = self.context.dir.path();
        let mut tar = Builder::new(BufWriter::with_capacity(BUFFER, out));
        let mut buffer = vec![0; BUFFER];
        for directory in root.ancestors().collect::<Vec<_>>().into_iter().rev() {
            let system =
                SYSTEM_MODES.iter().find(|(path, _)| Path::new(path) == directory).map(|(_, mode)| *mode);
            if let Some(mode) = system.or((directory == root).then_some(0o755)) {
                append(&mut tar, header(EntryType::Directory, mode), directory)?;
            }
        }
        let mut previous = Path::new("");
        // For each hard-linked file, by the index of its first entry: the name under which its content was written.
        let mut written = HashMap::<usize, &Path>::new();
        let has_more_names: HashSet<_> =
            self.entries().filter_map(|it| Some(it.first_name? as usize)).collect();
        for (index, entry) in self.members.iter().zip(self.entries()) {
            let parents: Vec<_> =
                entry.path.ancestors().skip(1).take_while(|up| !previous.starts_with(up)).collect();
            for parent in parents.into_iter().rev() {
                let header = match self.context.find(parent) {
                    Some(directory) => begin(&mut tar, EntryType::Directory, directory, self.times)?,
                    None => header(EntryType::Directory, 0o755),
                };
                append(&mut tar, header, &root.join(parent))?;
            }
            previous = &entry.path;
            let path = root.join(&entry.path);
            let file = entry.first_name.map_or(*index, |first| first as usize);
            match (entry.kind, written.get(&file)) {
                (Kind::Directory, _) => begin(&mut tar, EntryType::Directory, entry, self.times)
                    .and_then(|header| append(&mut tar, header, &path)),
                (Kind::Link, _) => append_link(&mut tar, (entry, self.times), &path),
                (Kind::File, Some(first)) => {
                    append_hard_link(&mut tar, (entry, self.times), &path, &root.join(first))
                }
                (Kind::File, None) => append_file(&mut tar, (entry, self.times), &path, &mut buffer, report)
                    .map(|is_there| {
                        written.extend(
                            (is_there && has_more_names.contains(&file)).then_some((file, &*entry.path)),
                        );
                    }),
            }
            .with_context(|| format!("cannot add {} to the image", path.display()))?;
        }
        Ok(tar.into_inner()?.flush()?)
    }
}

fn header(kind: EntryType, mode: u32) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(mode);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(0);
    header.set_mtime(FILE_TIME);
    header
}

/// Returns the entry's header, which the caller must append next. A tar header holds only whole seconds, so a finer
/// time is first written as a PAX extension.
fn begin(tar: &mut Builder<impl Write>, kind: EntryType, entry: &Entry, times: Times) -> Result<Header> {
    let mut header = header(kind, if kind == EntryType::Symlink { 0o777 } else { entry.mode });
    if times == Times::Own {
        let (seconds, nanoseconds) = (entry.modified.as_secs(), entry.modified.subsec_nanos());
        header.set_mtime(seconds);
        if nanoseconds > 0 {
            tar.append_pax_extensions([("mtime", format!("{seconds}.{nanoseconds:09}").as_bytes())])?;
        }
    }
    Ok(header)
}

fn append(tar: &mut Builder<impl Write>, mut header: Header, path: &Path) -> Result<()> {
    Ok(tar.append_data(&mut header, path.strip_prefix("/")?, io::empty())?)
}

fn append_link(tar: &mut Builder<impl Write>, (entry, times): (&Entry, Times), path: &Path) -> Result<()> {
    let Ok(target) = fs::read_link(path) else { return Ok(()) }; // the link was removed or replaced
    let mut header = begin(tar, EntryType::Symlink, entry, times)?;
    // The literal form keeps a target such as `a//b/.` as it is, but holds only 100 bytes.
    match header.set_link_name_literal(target.as_os_str().as_bytes()) {
        Ok(()) => append(tar, header, path),
        Err(_) => Ok(tar.append_link(&mut header, path.strip_prefix("/")?, target)?),
    }
}

fn append_hard_link(
    tar: &mut Builder<impl Write>,
    (entry, times): (&Entry, Times),
    path: &Path,
    first: &Path,
) -> Result<()> {
    // Docker applies a hard link's mode and time to the file that it links to, so this header must match the file's.
    let mut header = begin(tar, EntryType::Link, entry, times)?;
    if let Some(mut file) =
        open_file(first)?.filter(|_| times == Times::Fixed && (is_python(first) || is_python(path)))
    {
        header.set_mtime(python_source_time(blake3::Hasher::new().update_reader(&mut file)?.finalize()));
    }
    Ok(tar.append_link(&mut header, path.strip_prefix("/")?, first.strip_prefix("/")?)?)
}

/// `None` if the file has vanished since the scan, or is no longer a regular file. Opens without blocking, in case a
/// named pipe has taken its place.
fn open_file(path: &Path) -> io::Result<Option<File>> {
    let file = unless_gone(File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path))?;
    Ok(file.filter(|file| file.metadata().is_ok_and(|metadata| metadata.is_file())))
}

/// Returns false if the file has vanished. A file may also change while it is read, as a log of our own output does. So
/// a small file or a Python source is read whole before its header is written, and a large file is copied up to the
/// size that it had when it was opened.
fn append_file(
    tar: &mut Builder<impl Write>,
    (entry, times): (&Entry, Times),
    path: &Path,
    buffer: &mut [u8],
    report: Option<&Report>,
) -> Result<bool> {
    let Some(file) = open_file(path)? else { return Ok(false) };
    let (mut header, mut size) = (begin(tar, EntryType::Regular, entry, times)?, file.metadata()?.len());
    let (mut file, mut whole) = (file.take(size), Vec::new());
    if size <= BUFFER as u64 || is_python(path) && size <= LARGEST_SOURCE {
        whole.reserve(size as usize);
        size = file.read_to_end(&mut whole)? as u64;
        file.set_limit(0);
    }
    if times == Times::Fixed && is_python(path) {
        let mut hasher = blake3::Hasher::new();
        match file.limit() {
            0 => hasher.update(&whole),
            _ => hasher.update_reader(File::open(path)?)?,
        };
        header.set_mtime(python_source_time(hasher.finalize()));
    }
    header.set_size(size);
    append(tar, header, path)?;
    let (mut content, mut copied) = (whole.chain(file), 0);
    while let read @ 1.. = content.read(buffer)? {
        tar.get_mut().write_all(&buffer[..read])?;
        copied += read as u64;
        report.inspect(|report| report.advance(read as u64));
    }
    if let Some(report) = report.filter(|_| copied < size) {
        report.warn(&format!(
            "{} shrank while it was being read, so its copy in the image is padded with zeros",
            path.display()
        ));
    }
    let padding = size.next_multiple_of(512) - copied;
    buffer[..padding.min(BUFFER as u64) as usize].fill(0);
    for start in (0..padding).step_by(BUFFER) {
        tar.get_mut().write_all(&buffer[..(padding - start).min(BUFFER as u64) as usize])?;
    }
    Ok(true)
}

fn is_python(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "py")
}

/// Python trusts a .pyc whose source has the recorded time and size. With one fixed time, an edit
/// that keeps the size would run stale code, so the time comes from the content: 2000 to 2016.
fn python_source_time(content: blake3::Hash) -> u64 {
    let [a, b, c, d, ..] = *content.as_bytes();
    FILE_TIME + u64::from(u32::from_le_bytes([a, b, c, d]) >> 3)
}
