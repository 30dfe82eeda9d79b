//! Where the bytes of the master's log go: our stdout and stderr, and files for the results.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ring::digest::{self, SHA256};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::frames::Channel;
use super::interrupt::Interrupt;
use crate::report::Report;
use crate::results::Destination;

/// The application's output on our own. A reader that goes away does not end the run.
pub struct Echo {
    streams: [Option<Box<dyn AsyncWrite + Unpin>>; 2],
    interrupt: Interrupt,
    report: Report,
}

impl Echo {
    pub fn new(interrupt: &Interrupt, report: &Report) -> Self {
        let streams: [Box<dyn AsyncWrite + Unpin>; 2] =
            [Box::new(tokio::io::stdout()), Box::new(tokio::io::stderr())];
        Self { streams: streams.map(Some), interrupt: interrupt.clone(), report: report.clone() }
    }

    /// False once that stream is closed.
    pub async fn write(&mut self, channel: Channel, bytes: &[u8]) -> bool {
        let slot = match channel {
            Channel::Stdout => &mut self.streams[0],
            Channel::Stderr => &mut self.streams[1],
            _ => return true,
        };
        let Some(stream) = slot else { return false };
        self.report.saw_output(channel == Channel::Stderr, bytes);
        let write = async { stream.write_all(bytes).await.and(stream.flush().await) };
        // A pager that has stopped reading must not hold up a stop.
        let give_up = async {
            self.interrupt.wait().await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        tokio::select! {
            biased;
            result = write => match result {
                Ok(()) => return true,
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                Err(error) => self.report.warn(&format!("cannot pass the application's output on: {error}")),
            },
            () = give_up => {}
        }
        *slot = None;
        false
    }
}

struct Spool {
    file: File,
    hash: digest::Context,
    /// The first write that failed. Output is still shown after it.
    failure: Option<io::Error>,
    length: u64,
    expected: Option<String>,
}

/// Each channel's bytes, on the disk that the results will be on.
pub struct Spools(HashMap<Channel, Spool>);

impl Spools {
    pub fn new(destination: &Destination) -> Result<Self> {
        let spool = |channel| {
            let hash = digest::Context::new(&SHA256);
            Ok((
                channel,
                Spool { file: destination.spool()?, hash, failure: None, length: 0, expected: None },
            ))
        };
        [Channel::Stdout, Channel::Stderr, Channel::Context, Channel::Logs]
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
        if matches!(channel, Channel::Context | Channel::Logs) {
            spool.hash.update(bytes);
        }
        if spool.failure.is_none() {
            spool.failure = spool.file.write_all(bytes).err();
        }
        spool.length += bytes.len() as u64;
        spool.length
    }

    pub fn expect(&mut self, channel: Channel, sha256: String) {
        self.get(channel).expected = Some(sha256);
    }

    /// The channel's bytes from the start.
    pub fn read(&mut self, channel: Channel) -> Result<File> {
        let spool = self.get(channel);
        spool.failure.take().map_or(Ok(()), Err).context("cannot store what the master sent")?;
        spool.file.rewind()?;
        Ok(spool.file.try_clone()?)
    }

    /// An archive that has passed its checksum, or `None` if the master had no such directory.
    pub fn archive(&mut self, channel: Channel) -> Result<Option<File>> {
        let spool = self.get(channel);
        let Some(expected) = &spool.expected else {
            ensure!(spool.length == 0, "the master's archive ends early");
            return Ok(None);
        };
        ensure!(expected != "failed", "the master could not pack its files; the image needs tar and gzip");
        ensure!(
            *expected == hex::encode(spool.hash.clone().finish()),
            "the master's archive does not match its checksum"
        );
        self.read(channel).map(Some)
    }
}
