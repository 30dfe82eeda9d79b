//! Which pieces a manager's volume holds.
//!
//! A batch of pieces is the files `BATCH/0`, `BATCH/1`, ... and a note, `index/BATCH`, with a line `HASH SIZE` for
//! each. The note is written last, and no file is ever written twice, so runs can share the volume at any time.
//! An empty note, `index/list-NAME`, says that `lists/NAME` is whole and stays there.

use std::collections::HashMap;
use std::io::Read;

use anyhow::Result;

use crate::transfer::Sum;
use crate::transfer::pieces::DAMAGED_NOTE;

pub const LIST_NOTE: &str = "list-";
/// What earlier versions may take, beyond as much again as the context has.
const SLACK: u64 = 1 << 30;
/// Every run reads every note, so each counts for this much at least.
const LEAST_WEIGHT: u64 = 4 << 20;

#[derive(Default)]
pub struct Index {
    /// Each piece's file.
    pub pieces: HashMap<Sum, String>,
    /// The names of the lists that stay.
    pub lists: Vec<String>,
    weight: u64,
    is_damaged: bool,
}

impl Index {
    /// From an archive of the notes. The last line of one that is being written may be cut short.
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
            index.weight += size.max(LEAST_WEIGHT);
            index.lists.extend(batch.strip_prefix(LIST_NOTE).map(str::to_owned));
            index.is_damaged |= batch == DAMAGED_NOTE;
        }
        if index.is_damaged {
            index.pieces.clear();
            index.lists.clear();
        }
        Ok(index)
    }

    /// Whether the volume should go, and the context be sent afresh.
    pub fn is_spent(&self, context_size: u64) -> bool {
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
