//! Where results go. A folder appears whole or not at all, and an earlier one is only ever renamed.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{env, path};

use anyhow::{Context, Result};
use tempfile::TempDir;

use super::{STAGING_PREFIX, durable, is_replaceable};
use crate::error::{Hinted, hinted};
use crate::names::{ContextDir, clean_path};
use crate::spellings;

pub struct Destination {
    path: PathBuf,
}

impl Destination {
    /// Checks that the path can be the results folder. Changes nothing on the disk.
    pub fn new(chosen: Option<&Path>, context: &ContextDir) -> Result<Self> {
        let path = path::absolute(chosen.map_or_else(|| context.results_name().into(), Path::to_owned))?;
        let is_in_context = spellings::inside(context, &path).is_some();
        let path = path.canonicalize().unwrap_or_else(|_| clean_path(&path));
        let in_use = [
            env::current_dir().ok(),
            env::home_dir(),
            Some(env::temp_dir()),
            Some(context.path().to_owned()),
        ];
        let device = |path: &Path| fs::metadata(path).ok().map(|metadata| metadata.dev());
        let is_mount_point = device(&path).is_some_and(|own| path.parent().and_then(device) != Some(own));
        if is_mount_point
            || in_use
                .iter()
                .flatten()
                .any(|dir| dir.canonicalize().as_ref().unwrap_or(dir).starts_with(&path))
        {
            return Err(hinted(
                format!(
                    "{} cannot be the results folder, since whatever is there would be moved aside",
                    path.display()
                ),
                format!("name a folder inside it, such as --results-dir={}", path.join("results").display()),
            ));
        }
        if (is_in_context || spellings::inside(context, &path).is_some()) && !is_replaceable(&path) {
            return Err(hinted(
                format!(
                    "{} cannot be the results folder: it is part of the context, and holds files that are not a run's \
                     results",
                    path.display()
                ),
                "give --results-dir a new folder. What the application writes in the context comes back inside it",
            ));
        }
        Ok(Self { path })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    fn parent(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn beside<T>(&self, make: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        fs::create_dir_all(self.parent()).and_then(|()| make(self.parent())).with_context(|| {
            Hinted::new(
                format!("cannot write results in {}", self.parent().display()),
                "choose another place with --results-dir",
            )
        })
    }

    /// A file with no name on the results' disk, which a killed client does not leave behind.
    pub fn spool(&self) -> Result<File> {
        self.beside(|parent| tempfile::tempfile_in(parent))
    }

    pub fn stage(&self) -> Result<Staging> {
        let mut builder = tempfile::Builder::new();
        builder.prefix(STAGING_PREFIX).permissions(Permissions::from_mode(0o777));
        let dir = self.beside(|parent| builder.tempdir_in(parent))?;
        Ok(Staging { dir, target: self.path.clone() })
    }
}

/// The temporary folder in which the results are assembled. It is removed when dropped, unless it was published.
pub struct Staging {
    dir: TempDir,
    target: PathBuf,
}

impl Staging {
    pub fn path(&self) -> &Path {
        self.dir.path()
    }

    /// Renames the folder into place. Returns its path, and the new path of an earlier folder that was moved aside.
    pub fn publish(self) -> Result<(PathBuf, Option<PathBuf>)> {
        durable::sync_tree(self.dir.path()).context("cannot write the results to the disk")?;
        let mut earlier = None;
        // Another run may publish between any two of these steps, so each rename is tried and its error examined, with
        // no reliance on an earlier check.
        while let Err(error) = fs::rename(self.dir.path(), &self.target) {
            if !is_taken(&error) {
                return Err(error).with_context(|| format!("cannot create {}", self.target.display()));
            }
            let numbered = |number: u32| self.target.with_added_extension(number.to_string());
            let free =
                (1..).map(numbered).find(|path| path.symlink_metadata().is_err()).context("no free name")?;
            match fs::rename(&self.target, &free) {
                Ok(()) => earlier = Some(free),
                Err(error) if is_taken(&error) || error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => {
                    return Err(error)
                        .with_context(|| format!("cannot move {} aside", self.target.display()));
                }
            }
        }
        _ = self.dir.keep();
        // A folder that we may write in and not read cannot be flushed.
        match durable::sync_directory(self.target.parent().unwrap_or(&self.target)) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            synced => synced.context("cannot write the results to the disk")?,
        }
        Ok((self.target, earlier))
    }
}

fn is_taken(error: &io::Error) -> bool {
    use io::ErrorKind::*;
    matches!(error.kind(), DirectoryNotEmpty | AlreadyExists | NotADirectory)
}

/// Writes a new file, never through a link.
pub fn write_file(path: &Path, mut content: impl Read) -> Result<()> {
    let write = |mut file: File| io::copy(&mut content, &mut file).and_then(|_| close(file));
    File::create_new(path)
        .and_then(write)
        .with_context(|| format!("cannot write {}", path.file_name().unwrap_or_default().display()))
}

/// Closes the file and reports any error. NFS reports a full disk or quota only on close, and dropping a `File` would
/// ignore that.
pub fn close(file: File) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}
