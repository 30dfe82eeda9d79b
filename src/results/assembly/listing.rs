//! The master's list of its context, as `docker/launch/files.sh` writes it.
//!
//! An entry is `KIND MODE TIME SIZE LINKS INODE PATH`, a NUL, a link's target and a NUL. A second file
//! has a line for each unchanged file, in the same order, with the start of its SHA-256. The kinds are `d`,
//! `f` and `l` for a directory, a file and a link, `c` and `k` for a changed file and link, and `x` for a
//! mount that is left out.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::archive::{inside, time_at};
use super::content::Attributes;

const LOT_ENTRIES: usize = 4096;
const LOT_BYTES: u64 = 128 << 20;

/// Half of a SHA-256.
pub type Sum = [u8; 16];

pub enum Kind {
    Directory,
    Symlink {
        target: PathBuf,
        is_changed: bool,
    },
    /// The application made it or changed it.
    Changed,
    Unchanged(Option<Sum>),
    /// A read-only mount.
    LeftOut,
}

impl Kind {
    pub fn is_unchanged(&self) -> bool {
        matches!(self, Self::Unchanged(_) | Self::Symlink { is_changed: false, .. })
    }
}

pub struct Entry {
    pub path: PathBuf,
    pub kind: Kind,
    pub attributes: Attributes,
    pub size: u64,
    /// Present if the file has other names.
    pub inode: Option<String>,
}

/// Reads as it goes, since the list may be long. One that is cut short ends in an error.
pub fn read(list: impl Read, sums: impl Read) -> impl Iterator<Item = Result<Entry>> {
    let (mut list, mut sums) = (BufReader::new(list), BufReader::new(sums).lines().map_while(Result::ok));
    let mut field = move || {
        let mut field = Vec::new();
        match list.read_until(0, &mut field) {
            Ok(0) => None,
            _ => Some(field.pop_if(|last| *last == 0).map(|_| field)),
        }
    };
    std::iter::from_fn(move || {
        let (line, target) = (field()?, field().flatten());
        let entry = || parse(&line?, &target?, &mut sums);
        Some(entry().context("the master's list of its files is damaged"))
    })
}

/// Enough to keep all cores busy, and so little that work can begin while a list is still being written.
pub fn next_lot(entries: &mut impl Iterator<Item = Result<Entry>>) -> Result<Option<Vec<Entry>>> {
    let (mut lot, mut bytes) = (Vec::new(), 0u64);
    while lot.len() < LOT_ENTRIES
        && bytes < LOT_BYTES
        && let Some(entry) = entries.next().transpose()?
    {
        bytes = bytes.saturating_add(entry.size);
        lot.push(entry);
    }
    Ok((!lot.is_empty()).then_some(lot))
}

fn parse(line: &[u8], target: &[u8], sums: &mut impl Iterator<Item = String>) -> Option<Entry> {
    let mut words = line.splitn(7, |byte| *byte == b' ');
    let mut word = || str::from_utf8(words.next()?).ok();
    let (kind, mode, time, size, links, inode) = (word()?, word()?, word()?, word()?, word()?, word()?);
    let kind = match kind {
        "d" => Kind::Directory,
        "l" | "k" => Kind::Symlink { target: OsStr::from_bytes(target).into(), is_changed: kind == "k" },
        "c" => Kind::Changed,
        // sha256sum begins the line with a backslash where it has escaped the name.
        "f" => Kind::Unchanged(
            sums.next()
                .and_then(|line| hex::FromHex::from_hex(line.trim_start_matches('\\').get(..32)?).ok()),
        ),
        "x" => Kind::LeftOut,
        _ => return None,
    };
    Some(Entry {
        kind,
        attributes: Attributes::new(u32::from_str_radix(mode, 8).ok()?, time_at(time.parse().unwrap_or(0))),
        size: size.parse().ok()?,
        inode: (links != "1").then(|| inode.to_owned()),
        path: inside(Path::new(OsStr::from_bytes(words.next()?))).ok()?,
    })
}
