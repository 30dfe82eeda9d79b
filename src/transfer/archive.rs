//! Reads a tar. The application may have influenced its content, so the archive cannot be trusted.

use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use tar::{Archive, EntryType};

#[derive(Debug, Clone, Copy)]
pub struct Attributes {
    pub mode: u32,
    pub time: SystemTime,
    /// The numeric user and group ids.
    pub owner: (u32, u32),
}

impl Attributes {
    pub fn new(mode: u32, seconds: u64) -> Self {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(1 << 33));
        Self { mode: mode & 0o7777, time, owner: (0, 0) }
    }
}

pub enum Item<'a> {
    Directory(Attributes),
    /// A regular file, with its size and its content.
    File(Attributes, u64, &'a mut dyn Read),
    /// A symbolic link, with its target.
    Symlink(Attributes, PathBuf),
    /// A hard link to the entry with that path in the same archive.
    HardLink(PathBuf),
}

/// An error caused by the archive itself, as opposed to the local disk.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub String);

fn broken(error: io::Error) -> Malformed {
    Malformed(format!("the archive is broken: {error}"))
}

/// Calls `visit` with each entry and its path, which is relative and has no `..`.
pub fn read(archive: impl Read, visit: impl FnMut(&Path, Item<'_>) -> Result<()>) -> Result<()> {
    let mut archive = Archive::new(archive);
    visit_entries(&mut archive, visit)?;
    // An archive that was truncated between two entries looks complete, except that it lacks its second end block.
    let end = archive.into_inner().read_exact(&mut [0; 512]);
    Ok(end.map_err(|_| Malformed("the archive ends early".into()))?)
}

/// Like `read`, for several concatenated archives. Truncation is not checked here: the reader must fail on it.
pub fn read_joined(archives: impl Read, visit: impl FnMut(&Path, Item<'_>) -> Result<()>) -> Result<()> {
    let mut archive = Archive::new(archives);
    archive.set_ignore_zeros(true);
    visit_entries(&mut archive, visit)
}

fn visit_entries(
    archive: &mut Archive<impl Read>,
    mut visit: impl FnMut(&Path, Item<'_>) -> Result<()>,
) -> Result<()> {
    for entry in archive.entries().map_err(broken)? {
        let mut entry = entry.map_err(broken)?;
        let path = inside(&entry.path().map_err(broken)?)?;
        let link = entry.link_name().map_err(broken)?.unwrap_or_default().into_owned();
        let (attributes, size) = (attributes_of(&mut entry).map_err(broken)?, entry.size());
        let item = match entry.header().entry_type() {
            EntryType::Directory => Item::Directory(attributes),
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                Item::File(attributes, size, &mut entry)
            }
            EntryType::Symlink => Item::Symlink(attributes, link),
            EntryType::Link => Item::HardLink(inside(&link)?),
            _ => continue, // pipes and devices hold no data
        };
        visit(&path, item).with_context(|| format!("cannot unpack {}", path.display()))?;
    }
    Ok(())
}

fn attributes_of(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<Attributes> {
    let header = entry.header();
    let mut attributes = Attributes::new(header.mode()?, header.mtime().unwrap_or_default());
    attributes.owner = (header.uid().unwrap_or_default() as u32, header.gid().unwrap_or_default() as u32);
    // A tar header holds whole seconds. A more precise time comes in a PAX extension, as `SECONDS.FRACTION`.
    let mut extensions = entry.pax_extensions()?.into_iter().flatten().flatten();
    let time = extensions.find(|it| it.key() == Ok("mtime")).and_then(|it| it.value().ok());
    if let Some((_, fraction)) = time.and_then(|time| time.split_once('.')) {
        attributes.time += Duration::from_nanos(format!("{fraction:0<9.9}").parse().unwrap_or(0));
    }
    Ok(attributes)
}

pub fn inside(path: &Path) -> Result<PathBuf, Malformed> {
    let mut relative = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => relative.push(name),
            Component::CurDir => {}
            _ => return Err(Malformed(format!("{path:?} leads out of the results folder"))),
        }
    }
    Ok(relative)
}
