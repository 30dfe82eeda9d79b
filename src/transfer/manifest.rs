//! What a directory in a container holds: a `wire` list of entries, each after the directory that it lies in.

use std::io::{BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Sum;
use super::archive::{Attributes, inside};
use crate::protocol::wire;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Relative to the directory.
    #[serde(with = "wire::path")]
    pub path: PathBuf,
    pub kind: Kind,
    /// Since the container started. For a directory only its mode counts, and whether it is new.
    pub is_changed: bool,
    pub mode: u32,
    /// In seconds since 1970.
    pub modified: u64,
    /// Of a file.
    pub size: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Directory,
    File {
        /// Present if the client may have a copy.
        sum: Option<Sum>,
        /// The device and the inode, if the file has other names.
        inode: Option<(u64, u64)>,
    },
    Symlink(#[serde(with = "wire::path")] PathBuf),
    /// A mount that is read-only, or that another container lists.
    LeftOut,
}

impl Entry {
    pub fn attributes(&self) -> Attributes {
        Attributes::new(self.mode, self.modified)
    }
}

/// Entries as they are read, since there may be millions.
pub type Manifest = Box<dyn Iterator<Item = Result<Entry>> + Send>;

/// No path leads out of the directory.
pub fn read(input: impl Read + Send + 'static) -> Manifest {
    Box::new(wire::read_list::<Entry>(BufReader::new(input)).map(|entry| {
        let checked =
            entry.map_err(Into::into).and_then(|it| anyhow::Ok(Entry { path: inside(&it.path)?, ..it }));
        checked.context("the container's list of its files is damaged")
    }))
}
