//! Unpacks a tar as Docker would unpack an image's layer.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, fchown, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use super::{BUFFER, InstallError};
use crate::transfer::archive::{self, Attributes, Item};
use crate::transfer::pieces::Joined;

/// The name prefix of a whiteout: a layer's entry that stands for the deletion of a file.
pub const WHITEOUT: &str = ".wh.";

/// Where a tar goes.
pub enum Target<'a> {
    /// The container's root, except for these mounts. A mount hides an image's files, so nothing is written into a
    /// mount.
    Container(&'a [String]),
    /// A directory of the cache. Names that start with `WHITEOUT` have no special meaning there.
    Cache,
}

pub fn is_mounted(path: &Path, mounts: &[String]) -> bool {
    mounts.iter().any(|mount| Path::new("/").join(path).starts_with(mount))
}

pub fn unpack(pieces: impl Read, root: &Path, target: Target<'_>) -> Result<(), InstallError> {
    let (mut pieces, mut directories) = (Joined::new(pieces), HashMap::new());
    let unpacked = archive::read_joined(BufReader::with_capacity(BUFFER, &mut pieces), |path, item| {
        let deleted = path.file_name().and_then(|name| name.as_bytes().strip_prefix(WHITEOUT.as_bytes()));
        match (&target, deleted) {
            (Target::Container(mounts), _) if is_mounted(path, mounts) => {}
            (Target::Container(mounts), Some(name)) => {
                let path = path.with_file_name(OsStr::from_bytes(name));
                if !is_mounted(&path, mounts) {
                    _ = remove(&root.join(path)); // a directory above it may have been replaced already
                }
            }
            _ => add(root, root.join(path), item, &mut directories)?,
        }
        Ok(())
    });
    // Set the directories' attributes last, since each new entry changes its directory's mtime.
    let finish =
        || directories.iter().try_for_each(|(path, attributes)| apply(&File::open(path)?, *attributes));
    match (unpacked.and_then(|()| Ok(finish()?)), pieces.fault()) {
        (_, Some(fault)) => Err(InstallError::Transfer(fault)),
        (unpacked, None) => Ok(unpacked?),
    }
}

pub fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))
}

fn add(
    root: &Path,
    path: PathBuf,
    item: Item<'_>,
    directories: &mut HashMap<PathBuf, Attributes>,
) -> io::Result<()> {
    match item {
        Item::Directory(attributes) => {
            if !path.symlink_metadata().is_ok_and(|it| it.is_dir()) {
                replace(&path, || fs::create_dir(&path))?;
            }
            directories.insert(path, attributes);
            Ok(())
        }
        Item::File(attributes, size, content) => {
            let file = replace(&path, || File::create_new(&path))?;
            let mut out = BufWriter::with_capacity(BUFFER.min(size as usize), file);
            io::copy(content, &mut out)?;
            apply(&out.into_inner()?, attributes)
        }
        Item::Symlink(Attributes { time, owner, .. }, target) => {
            replace(&path, || symlink(&target, &path))?;
            _ = lchown(&path, Some(owner.0), Some(owner.1));
            let time =
                Timespec::try_from(time.duration_since(UNIX_EPOCH).unwrap_or_default()).unwrap_or_default();
            let times = Timestamps { last_access: time, last_modification: time };
            Ok(rustix::fs::utimensat(CWD, &path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
        }
        Item::HardLink(original) => replace(&path, || fs::hard_link(root.join(&original), &path)),
    }
}

/// Calls `make` to create `path`. If the path exists it is removed first, and missing parents are created.
pub fn replace<T>(path: &Path, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match make().map_err(|error| (error.kind(), error)) {
        Err((ErrorKind::AlreadyExists, _)) => remove(path)?,
        Err((ErrorKind::NotFound, _)) => fs::create_dir_all(path.parent().unwrap_or(path))?,
        made => return made.map_err(|(_, error)| error),
    }
    make()
}

fn apply(file: &File, Attributes { mode, time, owner }: Attributes) -> io::Result<()> {
    if owner != (0, 0) {
        _ = fchown(file, Some(owner.0), Some(owner.1)); // a rootless engine may not have that user
    }
    file.set_permissions(Permissions::from_mode(mode)).and_then(|()| file.set_modified(time))
}
