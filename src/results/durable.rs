//! Forces results to the disk, before the only other copy is removed.

use std::fs::File;
use std::io;
use std::path::Path;
use std::thread;

use nix::errno::Errno;
use walkdir::WalkDir;

/// With more files than this, one flush of the whole file system is quicker than one for each file.
#[cfg(target_os = "linux")]
const FEW: usize = 256;
/// Files are flushed in parallel, since the disk can serve concurrent flushes together.
const THREADS: usize = 16;

pub fn sync_tree(root: &Path) -> io::Result<()> {
    let mut paths = Vec::new();
    for entry in WalkDir::new(root) {
        let entry = entry?;
        if entry.file_type().is_dir() || entry.file_type().is_file() {
            paths.push(entry.into_path());
        }
        #[cfg(target_os = "linux")]
        if paths.len() > FEW {
            return Ok(nix::unistd::syncfs(File::open(root)?)?);
        }
    }
    thread::scope(|scope| {
        let shares = paths.chunks(paths.len().div_ceil(THREADS));
        let threads: Vec<_> =
            shares.map(|share| scope.spawn(|| share.iter().try_for_each(|path| flush(path)))).collect();
        threads.into_iter().try_for_each(|it| it.join().expect("a flush does not panic"))
    })
}

/// Some disks cannot flush a directory.
fn flush(path: &Path) -> io::Result<()> {
    match nix::unistd::fsync(File::open(path)?) {
        Err(Errno::EINVAL | Errno::ENOTSUP) => Ok(()),
        flushed => Ok(flushed?),
    }
}

/// Flushes a directory after a rename into it. On macOS this also empties the drive's own cache, which `fsync` does
/// not.
pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all().or_else(|_| flush(directory))
}
