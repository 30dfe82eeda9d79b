//! Which pieces a manager's volume holds.
//!
//! A batch of pieces is stored as the files `BATCH/0`, `BATCH/1`, ... and an index file, called a note: `index/BATCH`,
//! with a line `HASH SIZE` for each piece. The note is written last, and no file is ever written twice, so runs can
//! share the volume at any time. An empty note, `index/list-NAME`, says that `lists/NAME` is complete and may be reused
//! by later runs.

use std::collections::HashMap;
use std::io::Read;

use anyhow::Result;

use crate::transfer::Sum;
use crate::transfer::pieces::DAMAGED_NOTE;

pub const LIST_NOTE: &str = "list-";
/// The volume may grow to twice the context's size plus this much before it is emptied of earlier versions.
const SLACK: u64 = 1 << 30;
/// Each note counts for at least this many bytes of the volume's size, since every run has to read every note.
const MIN_WEIGHT: u64 = 4 << 20;

#[derive(Default)]
pub struct Index {
    /// The file that holds each piece, by the piece's hash.
    pub pieces: HashMap<Sum, String>,
    /// The names of the lists that later runs may reuse.
    pub lists: Vec<String>,
    weight: u64,
    is_damaged: bool,
}

impl Index {
    /// Parses a tar of the notes. A note that is still being written may have its last line cut short.
    pub fn read(archive: &[u8]) -> Result<Self> {
        let mut index = Self::default();
        for entry in tar::Archive::new(archive).entries()? {
            let (mut entry, mut text, mut size) = (entry?, Vec::new(), 0);
            if !entry.header().entry_type().is_file() {
                continue;
            }
            let batch = entry.path()?.file_name().unwrap_or_default().to_string_lossy().into_owned();
            entry.read_to_end(&mut text)?;
            for (number, line) in String::from_utf8_lossy(&text).split_inclusive('\n').enumerate() {
                let Some((hash, length)) = parse(line) else { break };
                index.pieces.insert(hash, format!("{batch}/{number}"));
                size += length;
            }
            index.weight += size.max(MIN_WEIGHT);
            index.lists.extend(batch.strip_prefix(LIST_NOTE).map(str::to_owned));
            index.is_damaged |= batch == DAMAGED_NOTE;
        }
        if index.is_damaged {
            index.pieces.clear();
            index.lists.clear();
        }
        Ok(index)
    }

    /// Whether the volume is damaged or too large, so that it should be removed and its content sent afresh.
    pub fn needs_emptying(&self, context_size: u64) -> bool {
        self.is_damaged || self.weight > 2 * context_size + SLACK
    }
}

pub fn line(hash: &Sum, size: usize) -> String {
    format!("{} {size}\n", hex::encode(hash))
}

fn parse(line: &str) -> Option<(Sum, u64)> {
    let (hash, size) = line.strip_suffix('\n')?.split_once(' ')?;
    Some((hex::FromHex::from_hex(hash).ok()?, size.parse::<u32>().ok()?.into()))
}
