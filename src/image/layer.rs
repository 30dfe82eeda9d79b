//! A layer: some of the context's files as a tar whose bytes depend on content alone.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use tar::{Builder, EntryType, Header};

use super::context::{Context, Entry, Kind};
use super::gzip::{Blob, Effort, Packer};
use crate::report::Report;

/// 2000-01-01. Zero would do for Docker, but zip refuses dates before 1980.
const FILE_TIME: u64 = 946_684_800;
const BUFFER: usize = 128 << 10;

/// The modes that Linux distributions give directories above a context. Docker's overlay driver
/// shows a directory as the top layer has it, and makes one that the layer leaves out 0755.
const SYSTEM_MODES: &[(&str, u32)] =
    &[("/tmp", 0o1777), ("/var/tmp", 0o1777), ("/run/lock", 0o1777), ("/root", 0o700)];

#[derive(Clone)]
pub struct Layer {
    context: Arc<Context>,
    members: Arc<[usize]>,
}

impl Layer {
    pub fn new(context: Arc<Context>, members: Vec<usize>) -> Self {
        Self { context, members: members.into() }
    }

    fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.members.iter().map(|index| &self.context.entries[*index])
    }

    pub fn size(&self) -> u64 {
        self.entries().map(|entry| entry.size).sum()
    }

    /// The same as a packed blob's fingerprint, at a small part of the cost of packing.
    pub async fn fingerprint(&self) -> Result<String> {
        let layer = self.clone();
        tokio::task::spawn_blocking(move || {
            let mut hasher = blake3::Hasher::new();
            layer.write(&mut hasher, |_| {})?;
            Ok(hasher.finalize().to_string())
        })
        .await?
    }

    /// Packs the layer into a nameless temporary file, and reports its files' bytes as progress.
    pub async fn pack(&self, effort: Effort, report: &Report) -> Result<Blob> {
        let (layer, report) = (self.clone(), report.clone());
        tokio::task::spawn_blocking(move || {
            let mut packer = Packer::new(effort)?;
            layer.write(&mut packer, |bytes| report.advance(bytes))?;
            Ok(packer.finish()?)
        })
        .await?
    }

    fn write(&self, out: impl Write, progress: impl Fn(u64)) -> Result<()> {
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
        for entry in self.entries() {
            let parents: Vec<_> =
                entry.path.ancestors().skip(1).take_while(|up| !previous.starts_with(up)).collect();
            for parent in parents.into_iter().rev() {
                append(
                    &mut tar,
                    header(EntryType::Directory, self.context.mode_of(parent)),
                    &root.join(parent),
                )?;
            }
            previous = &entry.path;
            let path = root.join(&entry.path);
            match entry.kind {
                Kind::Directory => append(&mut tar, header(EntryType::Directory, entry.mode), &path),
                Kind::Link => append_link(&mut tar, &path),
                Kind::File => append_file(&mut tar, entry, &path, &mut buffer, &progress),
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

fn append(tar: &mut Builder<impl Write>, mut header: Header, path: &Path) -> Result<()> {
    Ok(tar.append_data(&mut header, path.strip_prefix("/")?, io::empty())?)
}

fn append_link(tar: &mut Builder<impl Write>, path: &Path) -> Result<()> {
    let target = fs::read_link(path)?;
    let mut header = header(EntryType::Symlink, 0o777);
    // The literal form keeps a target such as `a//b/.` as it is, but holds only 100 bytes.
    match header.set_link_name_literal(target.as_os_str().as_bytes()) {
        Ok(()) => append(tar, header, path),
        Err(_) => Ok(tar.append_link(&mut header, path.strip_prefix("/")?, target)?),
    }
}

fn append_file(
    tar: &mut Builder<impl Write>,
    entry: &Entry,
    path: &Path,
    buffer: &mut [u8],
    progress: impl Fn(u64),
) -> Result<()> {
    let mut header = header(EntryType::Regular, entry.mode);
    header.set_size(entry.size);
    if path.extension().is_some_and(|extension| extension == "py") {
        header.set_mtime(python_source_time(path)?);
    }
    append(tar, header, path)?;
    let (mut file, mut copied) = (File::open(path)?, 0);
    while copied <= entry.size
        && let read @ 1.. = file.read(buffer)?
    {
        tar.get_mut().write_all(&buffer[..read])?;
        copied += read as u64;
        progress(read as u64);
    }
    ensure!(copied == entry.size, "it changed while it was being read");
    Ok(tar.get_mut().write_all(&[0; 512][..(copied.next_multiple_of(512) - copied) as usize])?)
}

/// Python trusts a .pyc whose source has the recorded time and size. With one fixed time, an edit
/// that keeps the size would run stale code, so the time comes from the content: 2000 to 2016.
fn python_source_time(path: &Path) -> Result<u64> {
    let hash = blake3::Hasher::new().update_reader(File::open(path)?)?.finalize();
    let [a, b, c, d, ..] = *hash.as_bytes();
    Ok(FILE_TIME + u64::from(u32::from_le_bytes([a, b, c, d]) >> 3))
}
