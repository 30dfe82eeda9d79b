//! What a master of format 2 has gathered, and the lists that its containers make for `fetch`.
//!
//! An entry of a list is `KIND MODE TIME SIZE LINKS INODE PATH`, a NUL, a link's target and a NUL. The kinds are `d`,
//! `f` and `l` for a directory, a file and a link, `c` and `k` for a changed file and link, and `x` for a mount that is
//! left out.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::results::Assembly;
use crate::transfer::archive::{self, Item, inside};
use crate::transfer::manifest::{Entry, Kind, Manifest};
use crate::transfer::{Gathered, Part, Sum};

pub const GATHERED_DIR: &str = "/runcompss-docker-results";

/// Reads the directory that a master of format 2 has gathered. It holds `changed/`, with the master's changed files;
/// `workers/`, as in format 3; `list`; and `sums`, with a line for each unchanged file, in the order of the list.
pub fn add_gathered(assembly: &mut Assembly, gathered: impl Read) -> Result<()> {
    let (mut list, mut sums) = (None, None);
    archive::read(gathered, |path, item| match (path.strip_prefix("changed"), item) {
        (Ok(path), Item::HardLink(to)) => {
            assembly.add_item(Part::Context, path, Item::HardLink(to.iter().skip(1).collect()))
        }
        (Ok(path), item) => assembly.add_item(Part::Context, path, item),
        (_, Item::File(.., content)) => match (path.to_str(), Gathered::of_file(path)) {
            (Some("list"), _) => assembly.spool(content).map(|file| list = Some(file)),
            (Some("sums"), _) => assembly.spool(content).map(|file| sums = Some(file)),
            (_, Some(Gathered::Archive(worker))) => assembly.add_archive(worker, content, Path::new("")),
            _ => Ok(()),
        },
        _ => Ok(()),
    })?;
    let mut lines = sums.into_iter().flat_map(|file| BufReader::new(file).lines().map_while(Result::ok));
    // sha256sum begins the line with a backslash where it has escaped the name.
    let next_sum = move |entry: &Entry| {
        sum_in(lines.by_ref().take((!entry.is_changed).into()).next()?.trim_start_matches('\\').as_bytes())
    };
    list.map_or(Ok(()), |list| {
        assembly.add_manifest(Part::Context, read_list(list, assembly.local_context(), next_sum))
    })
}

/// Reads the answer to the script's `listing` command: a tar of `list` and `sums`, which is the output of `sha256sum
/// -z`.
pub fn read_listing(assembly: &Assembly, listing: impl Read) -> Result<Manifest> {
    let (mut list, mut sums) = (None, HashMap::new());
    let parse =
        |line: Vec<u8>| Some((inside(Path::new(OsStr::from_bytes(line.get(66..)?))).ok()?, sum_in(&line)?));
    archive::read(listing, |path, item| {
        match item {
            Item::File(.., content) if path == "list" => list = Some(assembly.spool(content)?),
            Item::File(.., content) => {
                sums.extend(BufReader::new(content).split(0).map_while(Result::ok).filter_map(parse))
            }
            _ => {}
        }
        Ok(())
    })?;
    let list = list.context("the container has made no list of its files")?;
    Ok(read_list(list, assembly.local_context(), move |entry| sums.remove(&entry.path)))
}

fn sum_in(line: &[u8]) -> Option<Sum> {
    hex::FromHex::from_hex(line.get(..32)?).ok()
}

/// `sum_of` is called for each file, in order. The list does not say whether a directory's mode has changed, so the
/// mode is compared with that in `local`, the context on this machine.
fn read_list(
    list: File,
    local: PathBuf,
    mut sum_of: impl FnMut(&Entry) -> Option<Sum> + Send + 'static,
) -> Manifest {
    let mut list = BufReader::new(list);
    let mut field = move || {
        let mut field = Vec::new();
        match list.read_until(0, &mut field) {
            Ok(0) => None,
            _ => Some(field.pop_if(|last| *last == 0).map(|_| field)),
        }
    };
    Box::new(std::iter::from_fn(move || {
        let (line, target) = (field()?, field().flatten());
        let entry = line.zip(target).and_then(|(line, target)| parse(&line, &target)).map(|mut entry| {
            match entry.kind {
                Kind::File { inode, .. } => entry.kind = Kind::File { sum: sum_of(&entry), inode },
                Kind::Directory => {
                    entry.is_changed = !local
                        .join(&entry.path)
                        .metadata()
                        .is_ok_and(|it| (it.mode() ^ entry.mode) & 0o777 == 0)
                }
                _ => {}
            }
            entry
        });
        Some(entry.context("the master's list of its files is damaged"))
    }))
}

fn parse(line: &[u8], target: &[u8]) -> Option<Entry> {
    let mut words = line.splitn(7, |byte| *byte == b' ');
    let mut word = || str::from_utf8(words.next()?).ok();
    let (letter, mode, time, size, links, inode) = (word()?, word()?, word()?, word()?, word()?, word()?);
    let inode = inode.split_once(':').and_then(|(device, inode)| device.parse().ok().zip(inode.parse().ok()));
    let kind = match letter {
        "d" => Kind::Directory,
        "l" | "k" => Kind::Symlink(OsStr::from_bytes(target).into()),
        "f" | "c" => Kind::File { sum: None, inode: inode.filter(|_| links != "1") },
        "x" => Kind::LeftOut,
        _ => return None,
    };
    Some(Entry {
        kind,
        is_changed: matches!(letter, "c" | "k"),
        mode: u32::from_str_radix(mode, 8).ok()?,
        modified: time.parse().unwrap_or(0),
        size: size.parse().ok()?,
        path: inside(Path::new(OsStr::from_bytes(words.next()?))).ok()?,
    })
}

#[test]
fn a_list_that_is_cut_inside_an_entry_is_an_error() {
    use std::os::unix::fs::FileExt;
    let list = b"l 777 7 6 1 0:1 ./link\0target\0";
    for length in 1..=list.len() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&list[..length], 0).unwrap();
        let entries: Result<Vec<_>> = read_list(file, PathBuf::new(), |_| None).collect();
        assert_eq!(entries.is_ok(), length == list.len(), "{length} bytes");
    }
}
