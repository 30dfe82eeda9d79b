//! Gives a container what its image lacks: the result of `--setup`, the packages, the context and the data.
//!
//! The master sends each of these once to a node, where it stays in the node's `cache`. Packages and data are used
//! directly from the cache. The set-up and the context are unpacked into each container, since the application may
//! change them.

mod cache;
mod packages;
mod unpack;

use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::symlink;
use std::path::Path;

pub use cache::{Cache, EntryGuard};
pub use unpack::{Target, WHITEOUT, unpack};

use super::container::Container;
use crate::protocol::Failure;
use crate::protocol::link::{Bundle, Content};
use crate::protocol::provisioning::{CACHE_DIR, Provisioning};
use crate::transfer::pieces::{Fault, Joined};
use cache::Entry;
use unpack::replace;

pub const BUFFER: usize = 128 << 10;
/// The file in a cache entry that is not stored unpacked. It holds the pieces as they were received, with their hashes.
const PIECES_FILE: &str = "pieces";

/// Where bundles come from: the master for a worker, and the mounted volumes for the master itself.
pub trait Source {
    /// The pieces of the bundle at that position. `None` if the master is gone.
    fn pieces(&self, position: usize) -> Option<impl Read>;
    fn report_damage(&self, position: usize);
}

#[derive(Debug)]
pub enum InstallError {
    Transfer(Fault),
    DiskFull,
    Other(anyhow::Error),
}

impl<E: Into<anyhow::Error>> From<E> for InstallError {
    fn from(error: E) -> Self {
        let error = error.into();
        let is_full = |it: &io::Error| matches!(it.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded);
        match error.chain().filter_map(|cause| cause.downcast_ref()).any(is_full) {
            true => Self::DiskFull,
            false => Self::Other(error),
        }
    }
}

impl InstallError {
    /// The failure to exit with. `None` if the master is gone, which is not this container's failure.
    pub fn failure(self) -> Option<Failure> {
        match self {
            Self::Transfer(Fault::CutShort) => None,
            Self::Transfer(Fault::Damaged) => Some(Failure::Damaged),
            Self::DiskFull => Some(Failure::CacheFull),
            Self::Other(error) => {
                eprintln!("{error:#}");
                Some(Failure::CannotUnpack)
            }
        }
    }
}

/// Installs the bundles in the container. Cache entries that the container keeps using stay held until the agent exits.
pub fn install(
    container: &Container,
    provisioning: &Provisioning,
    bundles: &[Bundle],
    source: &impl Source,
) -> Result<(), InstallError> {
    let (layout, cache) = (&container.layout, Cache::in_container(&container.layout));
    for (position, bundle) in bundles.iter().enumerate() {
        let entry = match bundle.content {
            Content::Data(index) => cache.data_volume(&provisioning.data[index].data_volume),
            _ => cache.entry(&bundle.key),
        };
        let held = fetch_unless_cached(&cache, &entry, bundle, &provisioning.run, || source.pieces(position));
        let held = held.inspect_err(|error| {
            if matches!(error, InstallError::Transfer(Fault::Damaged)) {
                source.report_damage(position);
            }
        })?;
        match bundle.content {
            Content::Setup | Content::Context => {
                let pieces = BufReader::with_capacity(BUFFER, File::open(entry.files.join(PIECES_FILE))?);
                match unpack(pieces, &layout.root, Target::Container(&provisioning.mounted)) {
                    Err(InstallError::Transfer(_)) => {
                        entry.invalidate()?;
                        return Err(InstallError::Transfer(Fault::Damaged));
                    }
                    unpacked => unpacked?,
                }
                continue;
            }
            Content::Packages => {
                let read_only = layout.at(CACHE_DIR).join(entry.files.strip_prefix(&cache.root)?);
                packages::place(&read_only, container, &provisioning.mounted)?;
            }
            Content::Data(index) => {
                let data = &provisioning.data[index];
                if let Some(name) = &data.file {
                    let (link, file) = (layout.at(&data.target), layout.at(data.mount_point()).join(name));
                    replace(&link, || symlink(&file, &link))?;
                }
            }
        }
        container.held.lock().expect("a panic ends the agent").push(held);
    }
    Ok(())
}

fn fetch_unless_cached<R: Read>(
    cache: &Cache,
    entry: &Entry,
    bundle: &Bundle,
    run: &str,
    open: impl FnOnce() -> Option<R>,
) -> Result<EntryGuard, InstallError> {
    let (held, filling) = entry.open(&bundle.key, run)?;
    if let Some(filling) = filling {
        // Connect to the master before `fill` clears the entry, so that a worker whose run has ended clears nothing.
        let pieces = open().ok_or(InstallError::Transfer(Fault::CutShort))?;
        filling.fill(cache, bundle.size, |files| match bundle.content {
            Content::Packages | Content::Data(_) => unpack(pieces, files, Target::Cache),
            Content::Setup | Content::Context => store(pieces, &files.join(PIECES_FILE)),
        })?;
    }
    Ok(held)
}

/// Copies the pieces as they are, and checks them on the way.
fn store(pieces: impl Read, file: &Path) -> Result<(), InstallError> {
    let out = BufWriter::with_capacity(BUFFER, File::create(file)?);
    let mut copying = TeeReader { input: pieces, out, written: Ok(()) };
    let mut joined = Joined::new(&mut copying);
    _ = io::copy(&mut joined, &mut io::sink());
    let fault = joined.fault();
    copying.written.and_then(|()| copying.out.flush())?;
    fault.map_or(Ok(()), |fault| Err(InstallError::Transfer(fault)))
}

/// A reader that copies everything it reads to `out`. After a failed write it reads no more.
struct TeeReader<R, W> {
    input: R,
    out: W,
    written: io::Result<()>,
}

impl<R: Read, W: Write> Read for TeeReader<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.written.is_err() {
            return Ok(0);
        }
        self.input.read(buffer).inspect(|read| self.written = self.out.write_all(&buffer[..*read]))
    }
}
