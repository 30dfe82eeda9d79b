//! What a run gets besides its image: tars that are stored in the manager's volumes as pieces, each with its hash.
//!
//! The master sends a tar as a `wire` list of `Piece`s, each followed by its bytes. The receiver checks the hashes.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Hasher, Sum};
use crate::protocol::wire;

/// A directory in a volume of pieces. Each file in it describes some tars: one `wire` list of pieces for each tar, and
/// then an empty list.
pub const LISTS_DIR: &str = "lists";
/// A directory in a volume of pieces, with the client's notes on which pieces and lists the volume has.
pub const INDEX_DIR: &str = "index";
/// The master creates this file in `INDEX_DIR` when a piece does not match its hash.
pub const DAMAGED_NOTE: &str = "damaged";

/// The hashed tar: the only file in a volume of packages or of a set-up. It holds a header line of `HASHED_TAR_HEADER`
/// bytes with a hash in hexadecimal, and then the single piece that has that hash. `docker/requirements/install.py` and
/// `agent/setup` write it.
pub const HASHED_TAR_FILE: &str = "packages";
pub const HASHED_TAR_HEADER: u64 = 33;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    /// The piece's path, relative to its volume.
    pub file: String,
    pub size: u64,
    pub sum: Sum,
}

/// Returns the hashed tar's piece, and the file positioned at the start of that piece.
pub fn open_hashed_tar(path: &Path) -> io::Result<(Piece, File)> {
    let (mut file, mut header) = (File::open(path)?, [0; HASHED_TAR_HEADER as usize]);
    file.read_exact(&mut header)?;
    let sum = hex::FromHex::from_hex(header.trim_ascii_end()).map_err(|_| ErrorKind::InvalidData)?;
    Ok((Piece { file: HASHED_TAR_FILE.into(), size: file.metadata()?.len() - HASHED_TAR_HEADER, sum }, file))
}

/// Reads a file of `LISTS_DIR`. Fails if the file is not complete yet.
pub fn read_lists(mut input: impl Read) -> io::Result<Vec<Vec<Piece>>> {
    let next = || wire::read_list(&mut input).collect::<io::Result<Vec<Piece>>>();
    std::iter::repeat_with(next).take_while(|list| !list.as_ref().is_ok_and(Vec::is_empty)).collect()
}

/// Why the pieces could not be read.
#[derive(Debug, Clone, PartialEq)]
pub enum Fault {
    /// A piece does not match its hash.
    Damaged,
    CutShort,
}

/// Reads the bytes of all the pieces as one stream. A damaged piece makes the read fail at the end of that piece.
pub struct Joined<R> {
    input: R,
    /// The piece being read, and the hash of its bytes so far. The piece's `size` counts down to 0.
    current: Option<(Piece, Hasher)>,
    is_whole: bool,
    fault: Option<Fault>,
}

impl<R: Read> Joined<R> {
    pub fn new(input: R) -> Self {
        Self { input, current: None, is_whole: false, fault: None }
    }

    /// Returns the fault, if any, once the caller has stopped reading. The rest of the current piece is read first,
    /// since damage in that piece may be what made the caller stop.
    pub fn fault(mut self) -> Option<Fault> {
        let left = self.current.as_ref().map_or(0, |(piece, _)| piece.size);
        _ = io::copy(&mut (&mut self).take(left), &mut io::sink());
        self.fault
    }

    fn read_checked(&mut self, buffer: &mut [u8]) -> Result<usize, Fault> {
        while self.current.is_none() && !self.is_whole {
            let next: Option<Piece> = wire::read(&mut self.input).map_err(|_| Fault::CutShort)?;
            self.is_whole = next.is_none();
            self.current = next.map(|piece| (piece, Hasher::default()));
        }
        let Some((piece, hasher)) = &mut self.current else { return Ok(0) };
        let read = (&mut self.input).take(piece.size).read(buffer).unwrap_or(0);
        hasher.update(&buffer[..read]);
        piece.size -= read as u64;
        if let Some((piece, hasher)) = self.current.take_if(|(piece, _)| piece.size == 0)
            && hasher.finish() != piece.sum
        {
            return Err(Fault::Damaged);
        }
        if read == 0 { Err(Fault::CutShort) } else { Ok(read) }
    }
}

impl<R: Read> Read for Joined<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.fault.is_none() {
            match if buffer.is_empty() { Ok(0) } else { self.read_checked(buffer) } {
                Ok(read) => return Ok(read),
                Err(fault) => self.fault = Some(fault),
            }
        }
        Err(io::Error::new(ErrorKind::InvalidData, "what was sent is damaged or cut short"))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::transfer::sum_of;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_stream_that_is_cut_or_altered_never_gives_other_bytes(
            pieces in prop::collection::vec(prop::collection::vec(any::<u8>(), 1..50), 1..4),
            place: Index,
        ) {
            let mut stream = Vec::new();
            for bytes in &pieces {
                let piece = Piece { file: "f".into(), size: bytes.len() as u64, sum: sum_of(bytes) };
                wire::write(&mut stream, &Some(piece)).unwrap();
                stream.extend(bytes);
            }
            wire::end_list(&mut stream).unwrap();
            let all = |stream: &[u8]| {
                let mut bytes = Vec::new();
                Joined::new(stream).read_to_end(&mut bytes).ok().map(|_| bytes)
            };
            prop_assert_eq!(all(&stream), Some(pieces.concat()));
            let place = place.index(stream.len());
            prop_assert_eq!(all(&stream[..place]), None);
            stream[place] ^= 2;
            prop_assert!(all(&stream).is_none_or(|bytes| bytes == pieces.concat()));
        }
    }
}
