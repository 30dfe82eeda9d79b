//! Writes entries of a directory as a tar. The tar stays well formed even if the files change while they are read.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, FileType, Stat};
use tar::{Builder, EntryType, GnuExtSparseHeader, Header};

use super::{Found, beneath, open_directory, open_file, unless_gone};

const BLOCK: u64 = 512;

pub struct Packer<W: Write> {
    /// `None` if the directory is not there.
    root: Option<OwnedFd>,
    tar: Builder<W>,
    /// For each file with several hard links, by device and inode: the name under which its content was written.
    first_names: HashMap<(u64, u64), PathBuf>,
}

#[derive(Default)]
pub struct Packed {
    /// Whether the file changed as it was read.
    pub changed_while_read: bool,
}

/// The approximate number of bytes that the entry adds to a tar.
pub fn packed_size(found: &Found) -> u64 {
    found.stored + found.entry.path.as_os_str().len() as u64 + 3 * BLOCK
}

fn header(kind: EntryType, stat: &Stat) -> Header {
    let mut header = Header::new_gnu();
    header.set_entry_type(kind);
    header.set_mode(stat.st_mode & 0o7777);
    header.set_uid(stat.st_uid.into());
    header.set_gid(stat.st_gid.into());
    header.set_mtime(stat.st_mtime.try_into().unwrap_or(0));
    header.set_size(0);
    header
}

impl<W: Write> Packer<W> {
    pub fn new(directory: &Path, out: W) -> io::Result<Self> {
        Ok(Self { root: open_directory(directory)?, tar: Builder::new(out), first_names: HashMap::new() })
    }

    /// Adds one entry. An entry that no longer exists is skipped.
    pub fn add(&mut self, path: &Path) -> io::Result<Packed> {
        let added = unless_gone(self.add_present(path, u64::MAX));
        let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", path.display()));
        Ok(added.map_err(named)?.unwrap_or_default())
    }

    /// Like `add`, but takes only the last `most` bytes of a file.
    pub fn add_tail(&mut self, path: &Path, most: u64) -> io::Result<()> {
        unless_gone(self.add_present(path, most)).map(drop)
    }

    pub fn finish(self) -> Result<()> {
        self.tar.into_inner().and_then(|mut out| out.flush()).context("cannot finish the archive")
    }

    fn add_present(&mut self, path: &Path, most: u64) -> io::Result<Packed> {
        let root = self.root.as_ref().ok_or(io::ErrorKind::NotFound)?.as_fd();
        let stat = beneath(root, path, |at, path| rustix::fs::statat(at, path, AtFlags::SYMLINK_NOFOLLOW))?;
        let name = &Path::new(".").join(path);
        let first_name = self.first_names.get(&(stat.st_dev, stat.st_ino));
        match (FileType::from_raw_mode(stat.st_mode), first_name) {
            (FileType::Directory, _) => {
                self.tar.append_data(&mut header(EntryType::Directory, &stat), name, io::empty())?
            }
            (FileType::Symlink, _) => {
                let target = beneath(root, path, |at, path| rustix::fs::readlinkat(at, path, Vec::new()))?;
                let mut header = header(EntryType::Symlink, &stat);
                // The literal form keeps a target such as `a//b/.` as it is, but holds only 100 bytes.
                match header.set_link_name_literal(target.as_bytes()) {
                    Ok(()) => self.tar.append_data(&mut header, name, io::empty())?,
                    Err(_) => {
                        self.tar.append_link(&mut header, name, OsStr::from_bytes(target.as_bytes()))?
                    }
                }
            }
            (FileType::RegularFile, Some(first)) => {
                self.tar.append_link(&mut header(EntryType::Link, &stat), name, first)?
            }
            (FileType::RegularFile, None) => return self.add_file(open_file(root, path)?, name, most),
            _ => {}
        }
        Ok(Packed::default())
    }

    /// Writes as many bytes as the file had when it was opened, padded with zeros if it has shrunk since.
    fn add_file(&mut self, mut file: File, path: &Path, most: u64) -> io::Result<Packed> {
        let before = rustix::fs::fstat(&file)?;
        let (size, mut header) = (before.st_size as u64, header(EntryType::Regular, &before));
        let has_holes = size <= most && (before.st_blocks as u64 + 8) * BLOCK < size;
        let sparse = has_holes.then(|| data_ranges(&file, size)).flatten();
        let map = sparse.as_ref().map(|ranges| describe_holes(&mut header, ranges, size)).unwrap_or_default();
        let ranges = sparse.unwrap_or_else(|| std::iter::once(size.saturating_sub(most)..size).collect());
        let stored = ranges.iter().map(|range| range.end - range.start).sum();
        header.set_size(stored);
        self.tar.append_data(&mut header, path, &map[..])?;
        let out = self.tar.get_mut();
        for range in ranges {
            file.seek(SeekFrom::Start(range.start))?;
            io::copy(&mut (&file).chain(io::repeat(0)).take(range.end - range.start), out)?;
        }
        out.write_all(&[0; BLOCK as usize][..(stored.next_multiple_of(BLOCK) - stored) as usize])?;
        if before.st_nlink > 1 {
            self.first_names.insert((before.st_dev, before.st_ino), path.into());
        }
        let state = |stat: &Stat| (stat.st_size, stat.st_ctime, stat.st_ctime_nsec);
        Ok(Packed { changed_while_read: state(&rustix::fs::fstat(&file)?) != state(&before) })
    }
}

/// The ranges of a sparse file that hold data, or `None` if the file system cannot tell.
fn data_ranges(file: &File, size: u64) -> Option<Vec<Range<u64>>> {
    use rustix::fs::SeekFrom::{Data, Hole};
    let (mut ranges, mut end) = (Vec::new(), 0);
    while end < size {
        let start = match rustix::fs::seek(file, Data(end)) {
            Err(rustix::io::Errno::NXIO) => break,
            found => found.ok()?,
        };
        end = rustix::fs::seek(file, Hole(start)).ok()?.next_multiple_of(BLOCK).min(size);
        ranges.extend((start < end).then_some(start - start % BLOCK..end));
    }
    // A last, empty range stands for a hole at the end.
    ranges.extend(ranges.last().is_none_or(|last| last.end < size).then_some(size..size));
    Some(ranges)
}

/// Turns the header into a GNU sparse header. Returns the extension blocks that must follow it if the header cannot
/// hold all the ranges.
fn describe_holes(header: &mut Header, ranges: &[Range<u64>], size: u64) -> Vec<u8> {
    let mut ranges = ranges.iter().peekable();
    let mut fill = |slots: &mut [tar::GnuSparseHeader]| {
        for (slot, range) in slots.iter_mut().zip(&mut ranges) {
            slot.set_offset(range.start);
            slot.set_length(range.end - range.start);
        }
        ranges.peek().is_some()
    };
    header.set_entry_type(EntryType::GNUSparse);
    let (gnu, mut blocks) = (header.as_gnu_mut().expect("it was made as GNU's"), Vec::new());
    let mut has_more = fill(&mut gnu.sparse);
    gnu.set_real_size(size);
    gnu.set_is_extended(has_more);
    while has_more {
        let mut block = GnuExtSparseHeader::new();
        has_more = fill(&mut block.sparse);
        block.set_is_extended(has_more);
        blocks.extend(block.as_bytes());
    }
    blocks
}
