//! What the master's log carries, kept in files until the results are collected.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};

use crate::protocol::log::Channel;
use crate::results::Destination;
use crate::transfer::Hasher;

struct Spool {
    file: File,
    hash: Hasher,
    /// The first write that failed. Output is still shown after it.
    failure: Option<io::Error>,
    length: u64,
    /// Once the archive has ended: its hash, or `None` if the master could not pack it.
    expected: Option<Option<String>>,
}

/// Each channel's bytes, on the disk that the results will be on.
pub struct Spools(HashMap<Channel, Spool>);

impl Spools {
    pub fn new(destination: &Destination) -> Result<Self> {
        let spool = |channel| {
            let hash = Hasher::default();
            Ok((
                channel,
                Spool { file: destination.spool()?, hash, failure: None, length: 0, expected: None },
            ))
        };
        [Channel::Stdout, Channel::Stderr, Channel::Context, Channel::Logs, Channel::Gathered, Channel::Tasks]
            .into_iter()
            .map(spool)
            .collect::<Result<_>>()
            .map(Self)
    }

    fn get(&mut self, channel: Channel) -> &mut Spool {
        self.0.get_mut(&channel).expect("there is one for each channel")
    }

    /// Returns the channel's length so far.
    pub fn write(&mut self, channel: Channel, bytes: &[u8]) -> u64 {
        let spool = self.get(channel);
        if !matches!(channel, Channel::Stdout | Channel::Stderr | Channel::Tasks) {
            spool.hash.update(bytes);
        }
        if spool.failure.is_none() {
            // A reader may have moved the file's position.
            spool.failure = spool.file.write_all_at(bytes, spool.length).err();
        }
        spool.length += bytes.len() as u64;
        spool.length
    }

    pub fn expect(&mut self, channel: Channel, sha256: Option<String>) {
        self.get(channel).expected = Some(sha256);
    }

    /// The channel's bytes from the start.
    pub fn read(&mut self, channel: Channel) -> Result<File> {
        let spool = self.get(channel);
        spool.failure.take().map_or(Ok(()), Err).context("cannot store what the master sent")?;
        spool.file.rewind()?;
        Ok(spool.file.try_clone()?)
    }

    /// The channel's archive, verified against its checksum. `None` if the master sent none, having no such directory.
    pub fn archive(&mut self, channel: Channel) -> Result<Option<File>> {
        let spool = self.get(channel);
        let Some(expected) = &spool.expected else {
            ensure!(spool.length == 0, "the master's archive ends early");
            return Ok(None);
        };
        let expected = expected.as_ref().context("the master could not pack its files")?;
        ensure!(*expected == spool.hash.to_hex(), "the master's archive does not match its checksum");
        self.read(channel).map(Some)
    }
}
