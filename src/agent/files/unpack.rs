//! Unpacks a context that was sent, and its packages, as Docker would unpack an image's layers.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read};
use std::os::unix::fs::{PermissionsExt, fchown, lchown, symlink};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use crate::agent::container::Container;
use crate::transfer::archive::{self, Attributes, Item};
use crate::transfer::pieces::{Fault, Joined};

const BUFFER: usize = 128 << 10;

pub enum Unpacked {
    Whole,
    Faulty(Fault),
    /// This container is at fault, as when its disk is full. Why has been written to stderr.
    Failed,
}

/// A mount hides an image's files, and so nothing is written into one.
pub fn unpack_sent(container: &Container, pieces: impl Read) -> Unpacked {
    let (root, mut pieces, mut directories) = (&container.layout.root, Joined::new(pieces), HashMap::new());
    let is_hidden =
        |path: &Path| container.settings.mounted.iter().any(|it| Path::new("/").join(path).starts_with(it));
    let unpacked = archive::read_joined(BufReader::with_capacity(BUFFER, &mut pieces), |path, item| {
        match is_hidden(path) {
            true => Ok(()),
            false => Ok(add(root, root.join(path), item, &mut directories)?),
        }
    });
    // Each new entry has changed its directory's time.
    let finish =
        || directories.iter().try_for_each(|(path, attributes)| apply(&File::open(path)?, *attributes));
    match (unpacked.and_then(|()| Ok(finish()?)), pieces.fault()) {
        (_, Some(fault)) => Unpacked::Faulty(fault),
        (Ok(()), None) => Unpacked::Whole,
        (Err(error), None) => {
            eprintln!("{error:#}");
            Unpacked::Failed
        }
    }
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

/// Has `make` put something there, in place of whatever the image has.
fn replace<T>(path: &Path, make: impl Fn() -> io::Result<T>) -> io::Result<T> {
    match make().map_err(|error| (error.kind(), error)) {
        Err((ErrorKind::AlreadyExists, _)) => fs::remove_file(path).or_else(|_| fs::remove_dir_all(path))?,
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
