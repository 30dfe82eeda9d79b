//! One file of the results: its bytes, its mode and its time.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;

use crate::results::folder::close;
use crate::transfer::archive::Attributes;

/// A block of this size that holds only zeros is not written, and so becomes a hole in a sparse file.
const PIECE: usize = 64 << 10;

/// Sets the file's mode and time. Set-id bits are dropped, and the bits of `least` are added so that the owner can
/// always read a result and delete it. Errors are ignored: some file systems, such as FAT and SMB, keep no modes or
/// times, and the content is what counts.
pub fn apply(attributes: Attributes, file: &File, least: u32) {
    _ = file.set_permissions(Permissions::from_mode(attributes.mode & 0o777 | least));
    _ = file.set_modified(attributes.time);
}

/// Creates the file, and fails if `place` already exists. No partial file is left after an error.
pub fn write_new(place: &Path, attributes: Attributes, size: u64, content: &mut dyn Read) -> io::Result<()> {
    let file = File::create_new(place)?;
    let written = fill(&file, size, content).and_then(|()| {
        apply(attributes, &file, 0o400);
        close(file)
    });
    written.inspect_err(|_| _ = fs::remove_file(place))
}

/// Whether `write_new` failed because it could not read the content, as opposed to an error of the local disk.
pub fn ends_early(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::UnexpectedEof
}

fn fill(file: &File, size: u64, content: &mut dyn Read) -> io::Result<()> {
    let mut buffer = vec![0; size.min(4 * PIECE as u64) as usize];
    let (mut offset, mut end) = (0, 0);
    while offset < size {
        buffer.truncate((size - offset).try_into().unwrap_or(usize::MAX));
        content
            .read_exact(&mut buffer)
            .map_err(|error| io::Error::new(io::ErrorKind::UnexpectedEof, error))?;
        for piece in buffer.chunks(PIECE) {
            if piece != [0; PIECE] {
                file.write_all_at(piece, offset)?;
                end = offset + piece.len() as u64;
            }
            offset += piece.len() as u64;
        }
    }
    if end < size {
        file.set_len(size)?;
    }
    Ok(())
}
