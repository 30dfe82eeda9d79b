//! Reads an archive that the application shaped, and so cannot be trusted.

use std::fmt;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use tar::{Archive, EntryType};

use super::content::Attributes;
use super::tree::{Item, Tree};

/// The archive is at fault, and not our disk.
#[derive(Debug)]
pub struct Malformed(pub String);

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Malformed {}

fn broken(error: io::Error) -> Malformed {
    Malformed(format!("the archive is broken: {error}"))
}

/// Gives each entry with its path, which is relative and has no `..`.
pub fn read(archive: impl Read, mut visit: impl FnMut(&Path, Item<'_>) -> Result<()>) -> Result<()> {
    let mut archive = Archive::new(archive);
    for entry in archive.entries().map_err(broken)? {
        let mut entry = entry.map_err(broken)?;
        let path = inside(&entry.path().map_err(broken)?)?;
        let link = entry.link_name().map_err(broken)?.unwrap_or_default().into_owned();
        let (header, size) = (entry.header(), entry.size());
        let attributes =
            Attributes::new(header.mode().map_err(broken)?, time_at(header.mtime().unwrap_or_default()));
        let item = match header.entry_type() {
            EntryType::Directory => Item::Directory(attributes),
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                Item::File(attributes, size, &mut entry)
            }
            EntryType::Symlink => Item::Symlink(link),
            EntryType::Link => Item::HardLink(inside(&link)?),
            _ => continue, // pipes and devices hold no data
        };
        visit(&path, item).with_context(|| format!("cannot unpack {}", path.display()))?;
    }
    // An archive that was cut between two entries looks whole but for its second end block.
    Ok(archive
        .into_inner()
        .read_exact(&mut [0; 512])
        .map_err(|_| Malformed("the archive ends early".into()))?)
}

/// Adds all of an archive to a tree.
pub fn unpack(archive: impl Read, tree: &mut Tree) -> Result<()> {
    read(archive, |path, item| tree.add(path, item))
}

/// Writes the archive's files, and no links, each over any earlier one at the path that `place` gives it.
pub fn copy_files(archive: impl Read, place: impl Fn(&Path) -> Option<PathBuf>) -> Result<()> {
    read(archive, |path, item| {
        if let (Item::File(.., content), Some(place)) = (item, place(path)) {
            place.parent().map(std::fs::create_dir_all).transpose()?;
            io::copy(content, &mut std::fs::File::create(place)?)?;
        }
        Ok(())
    })
}

pub fn time_at(seconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(1 << 33))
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

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::PermissionsExt;

    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    fn unpack(archive: &[u8], root: &Path) -> Result<()> {
        let mut tree = Tree::new(root.to_owned())?;
        super::unpack(archive, &mut tree).map(|()| drop(tree.finish()))
    }

    /// Writes names as they are; the tar crate's own setters refuse hostile ones.
    fn archive(entries: &[(EntryType, String, String)]) -> Vec<u8> {
        let mut builder = tar::Builder::new(Vec::new());
        for (kind, path, link) in entries {
            let content: &[u8] = if *kind == EntryType::Regular { b"written" } else { b"" };
            let mut header = tar::Header::new_gnu();
            header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
            header.set_link_name_literal(link).unwrap();
            header.set_entry_type(*kind);
            header.set_mode(0o4777);
            header.set_size(content.len() as u64);
            header.set_cksum();
            builder.append(&header, content).unwrap();
        }
        builder.into_inner().unwrap()
    }

    proptest! {
        #![proptest_config(proptest::test_runner::Config { cases: 1500, ..seeded() })]

        #[test]
        fn nothing_outside_the_folder_changes(entries in prop::collection::vec((
            prop::sample::select(&[EntryType::Regular, EntryType::Directory, EntryType::Symlink, EntryType::Link][..]),
            r"a|b|a/victim|a/new|b/victim|\.\./victim|OUT/victim|\.",
            r"\.\.|\.\./victim|OUT|OUT/victim|a|a/victim",
        ), 1..4)) {
            use std::os::unix::fs::MetadataExt;
            let outside = tempfile::tempdir().unwrap();
            let victim = outside.path().join("victim");
            fs::write(&victim, "untouched").unwrap();
            let state = || [outside.path(), &victim].map(|path| fs::metadata(path).unwrap().mode());
            let before = state();
            let absolute = |text: String| text.replace("OUT", outside.path().to_str().unwrap());
            let entries: Vec<_> = entries.into_iter().map(|(kind, path, link)| (kind, absolute(path), absolute(link))).collect();

            _ = unpack(&archive(&entries)[..], &outside.path().join("results"));

            prop_assert_eq!(fs::read_to_string(&victim).unwrap(), "untouched");
            prop_assert_eq!((state(), fs::metadata(&victim).unwrap().nlink()), (before, 1));
            prop_assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 2);
        }
    }

    #[test]
    fn an_archive_cut_anywhere_is_an_error() {
        let whole = archive(&["./a/b", "./c"].map(|path| (EntryType::Regular, path.into(), String::new())));
        for length in (0..=whole.len()).step_by(128) {
            let root = tempfile::tempdir().unwrap();
            assert_eq!(
                unpack(&whole[..length], root.path()).is_ok(),
                length == whole.len(),
                "{length} bytes"
            );
        }
    }

    #[test]
    fn set_id_bits_are_dropped() {
        let root = tempfile::tempdir().unwrap();
        unpack(&archive(&[(EntryType::Regular, "tool".into(), String::new())])[..], root.path()).unwrap();
        assert_eq!(fs::metadata(root.path().join("tool")).unwrap().permissions().mode() & 0o7777, 0o777);
    }
}
