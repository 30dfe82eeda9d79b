//! Unpacks an archive that the application shaped, and so cannot be trusted.
//!
//! Every entry is created anew, under directories that this code made itself. No path is ever
//! followed through a link, so nothing can be written outside the folder.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use tar::{Archive, Entry, EntryType};

use super::folder::close;

/// `root` must be empty or not exist.
pub fn unpack(archive: impl Read, root: &Path) -> Result<()> {
    fs::create_dir_all(root)?;
    let mut unpacker =
        Unpacker { root, directories: HashMap::from([(PathBuf::new(), None)]), buffer: vec![0; 256 << 10] };
    let mut archive = Archive::new(archive);
    for entry in archive.entries()? {
        let mut entry = entry.context("the archive is broken")?;
        let path = entry.path()?.into_owned();
        unpacker.add(&mut entry, &path).with_context(|| format!("cannot unpack {}", path.display()))?;
    }
    // An archive that was cut between two entries looks whole but for its second end block.
    archive.into_inner().read_exact(&mut [0; 512]).context("the archive ends early")?;
    for (path, time) in unpacker.directories {
        if let Some(time) = time {
            _ = File::open(root.join(path)).and_then(|directory| directory.set_modified(time));
        }
    }
    Ok(())
}

struct Unpacker<'a> {
    root: &'a Path,
    /// The directories that we made, with the times to give them at the end.
    directories: HashMap<PathBuf, Option<SystemTime>>,
    buffer: Vec<u8>,
}

impl Unpacker<'_> {
    fn add(&mut self, entry: &mut Entry<'_, impl Read>, path: &Path) -> Result<()> {
        let relative = inside(path)?;
        let target = self.root.join(&relative);
        // Set-id bits are dropped, and the owner can always read a result and delete it.
        let mode = entry.header().mode()? & 0o777;
        let time = SystemTime::UNIX_EPOCH
            + Duration::from_secs(entry.header().mtime().unwrap_or_default().min(1 << 33));
        let link = entry.link_name()?.unwrap_or_default().into_owned();
        self.make_directory(relative.parent().unwrap_or(&relative))?;
        // Some disks, such as FAT and SMB, keep no modes or times; the content is what counts.
        match entry.header().entry_type() {
            EntryType::Directory => {
                self.make_directory(&relative)?;
                _ = fs::set_permissions(&target, Permissions::from_mode(mode | 0o700));
                self.directories.insert(relative, Some(time));
            }
            EntryType::Regular | EntryType::Continuous | EntryType::GNUSparse => {
                let (mut file, mut copied) = (File::create_new(&target)?, 0);
                while let read @ 1.. = entry.read(&mut self.buffer)? {
                    file.write_all(&self.buffer[..read])?;
                    copied += read as u64;
                }
                ensure!(copied == entry.size(), "the archive ends early");
                _ = file.set_permissions(Permissions::from_mode(mode | 0o400));
                _ = file.set_modified(time);
                close(file)?;
            }
            EntryType::Symlink => symlink(link, target)?,
            EntryType::Link => {
                let original = inside(&link)?;
                let is_ours = original.parent().is_some_and(|parent| self.directories.contains_key(parent));
                ensure!(is_ours, "it is a hard link to {}, which is not in the archive", link.display());
                // This links a symbolic link itself, and does not follow it.
                fs::hard_link(self.root.join(original), target)?;
            }
            _ => {} // pipes and devices hold no data
        }
        Ok(())
    }

    fn make_directory(&mut self, relative: &Path) -> Result<()> {
        let missing: Vec<_> =
            relative.ancestors().take_while(|path| !self.directories.contains_key(*path)).collect();
        for path in missing.into_iter().rev() {
            fs::create_dir(self.root.join(path))?;
            self.directories.insert(path.to_owned(), None);
        }
        Ok(())
    }
}

fn inside(path: &Path) -> Result<PathBuf> {
    let mut relative = PathBuf::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => relative.push(name),
            Component::CurDir => {}
            _ => bail!("{} leads out of the results folder", path.display()),
        }
    }
    Ok(relative)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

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
