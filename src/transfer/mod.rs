//! The one way in which files move: when a context is sent, when results are collected, and for `fetch`.
//!
//! A `manifest` says what a directory holds, a `Sum` proves that two copies are the same, and entries travel as a
//! tar, which `archive` reads on either side. Like `protocol`, this is shared with the agent and is part of format 3.

pub mod archive;
pub mod manifest;
pub mod pieces;

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use crate::protocol::worker_number;

/// The first half of a SHA-256.
pub type Sum = [u8; 16];

#[derive(Default)]
pub struct Hasher(Sha256);

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(self) -> Sum {
        *self.0.finalize().first_chunk().expect("a hash is longer")
    }

    /// The full SHA-256 in hexadecimal, as the master's log gives it for an archive.
    pub fn to_hex(&self) -> String {
        hex::encode(self.0.clone().finalize())
    }
}

pub fn sum_of(bytes: &[u8]) -> Sum {
    let mut hasher = Hasher::default();
    hasher.update(bytes);
    hasher.finish()
}

/// Hashes what is read through it.
pub struct Hashing<R>(pub R, pub Hasher);

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|read| self.1.update(&buffer[..*read]))
    }
}

/// One container's version of one directory. Parts sort in their order of precedence.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// The master's context.
    Context,
    /// The runtime's logs on the master.
    Logs,
    /// What that worker has changed in its context.
    Worker(u32),
}

/// What a file in the master's `GATHERED_DIR` holds.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Gathered {
    Manifest(Part),
    Archive(Part),
}

impl Gathered {
    pub fn file(self) -> PathBuf {
        let (part, extension) = match self {
            Self::Manifest(part) => (part, "manifest"),
            Self::Archive(part) => (part, "tar"),
        };
        match part {
            Part::Context => format!("context.{extension}"),
            Part::Logs => format!("logs.{extension}"),
            Part::Worker(number) => format!("workers/worker{number}.{extension}"),
        }
        .into()
    }

    pub fn of_file(file: &Path) -> Option<Self> {
        let worker = worker_number(file.file_stem()?.to_str()?).map(Part::Worker);
        let parts = [Part::Context, Part::Logs].into_iter().chain(worker);
        parts.flat_map(|part| [Self::Manifest(part), Self::Archive(part)]).find(|it| it.file() == file)
    }
}
