//! An on-disk cache of manifests, by digest. It only saves requests, so a failure to read or write it is not an error.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::manifest::digest_of;
use crate::home;

/// When the cache has this many manifests, the older half is deleted. Each takes a few kilobytes.
const MOST: usize = 1000;

fn folder() -> PathBuf {
    home::cache_dir().join("runcompss-docker/manifests")
}

pub fn read(digest: &str) -> Option<Vec<u8>> {
    read_in(&folder(), digest)
}

pub fn write(manifest: &[u8]) {
    if let Err(error) = write_in(&folder(), manifest) {
        tracing::debug!(%error, "a manifest is not kept");
    }
}

fn file_in(folder: &Path, digest: &str) -> Option<PathBuf> {
    let hex =
        digest.strip_prefix("sha256:").filter(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
    Some(folder.join(hex))
}

fn read_in(folder: &Path, digest: &str) -> Option<Vec<u8>> {
    fs::read(file_in(folder, digest)?).ok().filter(|bytes| digest_of(bytes) == digest)
}

fn write_in(folder: &Path, manifest: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut files: Vec<_> = fs::read_dir(folder)?.flatten().collect();
    if files.len() >= MOST {
        files.sort_by_cached_key(|file| file.metadata().and_then(|it| it.modified()).ok());
        files[..files.len() - MOST / 2].iter().for_each(|old| _ = fs::remove_file(old.path()));
    }
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(manifest)?;
    file.persist(file_in(folder, &digest_of(manifest)).unwrap_or_default())?;
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_bytes_of_a_digest_are_given_and_their_number_is_bounded() {
        let folder = tempfile::tempdir().unwrap();
        let (folder, digest) = (folder.path(), digest_of(b"{}"));
        write_in(folder, b"{}").unwrap();
        assert_eq!(read_in(folder, &digest).unwrap(), b"{}");
        fs::write(file_in(folder, &digest).unwrap(), "{ }").unwrap();
        assert_eq!(read_in(folder, &digest), None);
        assert_eq!(file_in(folder, "sha256:../x"), None);

        (0..MOST).for_each(|number| fs::write(folder.join(number.to_string()), "").unwrap());
        write_in(folder, b"{}").unwrap();
        assert!(fs::read_dir(folder).unwrap().count() <= MOST / 2 + 1 && read_in(folder, &digest).is_some());
    }
}
