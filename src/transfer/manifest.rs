//! A manifest lists a directory in a container. It is a `wire` list of entries, each after its parent directory.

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
    /// Whether the entry has changed since the container started. A directory counts as changed only if it is new or
    /// its mode has changed.
    pub is_changed: bool,
    pub mode: u32,
    /// In seconds since 1970.
    pub modified: u64,
    /// The size in bytes. It is meaningful only for a file.
    pub size: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Kind {
    Directory,
    File {
        /// Present if the client may have a copy.
        sum: Option<Sum>,
        /// The device and inode numbers, if the file has other hard links.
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

/// A lazy iterator over the entries, since there may be millions.
pub type Manifest = Box<dyn Iterator<Item = Result<Entry>> + Send>;

/// Reads a manifest. An entry whose path leads out of the directory is an error.
pub fn read(input: impl Read + Send + 'static) -> Manifest {
    Box::new(wire::read_list::<Entry>(BufReader::new(input)).map(|entry| {
        let checked =
            entry.map_err(Into::into).and_then(|it| anyhow::Ok(Entry { path: inside(&it.path)?, ..it }));
        checked.context("the container's list of its files is damaged")
    }))
}
