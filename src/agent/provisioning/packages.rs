//! Lays the packages over the container's files, as links into the node's cache.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use walkdir::WalkDir;

use super::unpack::{is_mounted, replace};
use crate::agent::container::Container;

/// `docker/requirements/install.py` makes its virtual environments here.
const ENVIRONMENTS: &str = "opt/runcompss-docker";

/// `tree` holds the packages' files, at their paths from the root. The virtual environment and the bytecode are linked.
/// The few other files are copied, since the files of an editable project are in the context and are collected with it.
pub fn place(tree: &Path, container: &Container, mounts: &[String]) -> io::Result<()> {
    let (mut walk, context) = (WalkDir::new(tree).min_depth(1).into_iter(), container.context());
    while let Some(entry) = walk.next().transpose()? {
        let (from, kind) = (entry.path(), entry.file_type());
        let path = from.strip_prefix(tree).unwrap_or(from);
        let to = container.layout.at(path);
        let is_shared = !to.starts_with(&context)
            && (path.parent().is_some_and(|above| above.starts_with(ENVIRONMENTS))
                || path.iter().any(|name| name == "__pycache__"));
        match () {
            () if is_mounted(path, mounts) => {}
            () if kind.is_dir() && to.is_dir() => continue,
            () if kind.is_symlink() => replace(&to, || symlink(fs::read_link(from)?, &to))?,
            () if is_shared => replace(&to, || symlink(from, &to))?,
            () if kind.is_dir() => {
                replace(&to, || fs::create_dir(&to))?;
                fs::set_permissions(&to, entry.path().symlink_metadata()?.permissions())?;
                continue;
            }
            () => {
                let (mut copy, metadata) =
                    (replace(&to, || File::create_new(&to))?, entry.path().symlink_metadata()?);
                io::copy(&mut File::open(from)?, &mut copy)?;
                copy.set_permissions(metadata.permissions())?;
                copy.set_modified(metadata.modified()?)?;
            }
        }
        if kind.is_dir() {
            walk.skip_current_dir();
        }
    }
    Ok(())
}
