//! Reads the files of a master on another node from its log. The unchanged input files come last in the log, and are
//! read only if this machine lacks some of them.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use flate2::read::GzDecoder;
use tokio::time::{Instant, timeout};

use super::{Route, add_gathered};
use crate::cluster::State;
use crate::engine::MAX_DOWNTIME;
use crate::names::Memory;
use crate::plan::Record;
use crate::protocol::log::{Channel, Frame};
use crate::results::{Assembly, Wanted};
use crate::run::Session;
use crate::run::collection::Shared;
use crate::run::log::{Follower, Item, Spools};
use crate::transfer::Part;

/// After this long without a log line, the client polls to see whether the master is still there.
const QUIET: Duration = Duration::from_secs(3);

pub struct FromLog<'a, 'b> {
    pub session: &'a Session,
    pub record: &'a Record,
    pub spools: &'a mut Spools,
    /// `None` if the log has been read to its end.
    pub rest: Option<&'a mut Follower<'b>>,
}

impl FromLog<'_, '_> {
    fn archive(&mut self, channel: Channel) -> Result<Option<BufReader<GzDecoder<File>>>> {
        Ok(self.spools.archive(channel)?.map(|file| BufReader::new(GzDecoder::new(file))))
    }

    /// Reads the log to its end. Returns false if the master ended before it had sent everything.
    async fn read_rest(&mut self) -> Result<bool> {
        let Some(follower) = self.rest.take() else { return Ok(true) };
        tracing::debug!("reading the rest of the log");
        let (mut heard, mut is_last_read) = (Instant::now(), false);
        loop {
            // Ticks do not count, since a master that hangs goes on sending them.
            ensure!(heard.elapsed() < MAX_DOWNTIME, "the master has stopped sending its files");
            match timeout(QUIET, follower.next()).await {
                Ok(Item::Frame(_, Frame::Data(channel, bytes))) => {
                    heard = Instant::now();
                    let length = Memory(self.spools.write(channel, &bytes));
                    self.session.report.status(&format!("receiving the unchanged input: {length}"));
                }
                Ok(Item::Frame(_, Frame::ArchiveEnd { channel, sha256 })) => {
                    self.spools.expect(channel, sha256)
                }
                Ok(Item::Frame(_, Frame::End)) => return Ok(true),
                Ok(Item::CaughtUp { .. }) if is_last_read => return Ok(false),
                Ok(_) => {}
                Err(_) => {
                    let members = self.session.cluster.backend.poll(&self.record.run).await?;
                    match members.into_iter().find(|member| member.is_master()).map(|master| master.state) {
                        None | Some(State::Removed | State::NodeDown) => {
                            bail!("the master has gone, and its log with it")
                        }
                        Some(State::Ended { .. }) if !std::mem::replace(&mut is_last_read, true) => {
                            follower.catch_up()
                        }
                        _ => {}
                    }
                }
            }
        }
    }
}

impl Route for FromLog<'_, '_> {
    async fn list(&mut self, part: Part, assembly: &Shared<Assembly>) -> Result<bool> {
        let has_agent = self.record.has_agent();
        if part == Part::Context
            && let Some(archive) = self.archive(Channel::Gathered)?
        {
            assembly.run(move |it| add_gathered(it, archive, has_agent)).await?;
        }
        Ok(true)
    }

    async fn send(
        &mut self,
        part: Part,
        wanted: Option<Arc<Wanted>>,
        assembly: &Shared<Assembly>,
    ) -> Result<()> {
        if part == Part::Context && !self.read_rest().await? {
            // With a manifest, the assembly reports the missing files by name. Without one it cannot, so this is an
            // error.
            ensure!(wanted.is_some(), "the master ended before it had sent its files");
            return Ok(());
        }
        match self.archive(if part == Part::Logs { Channel::Logs } else { Channel::Context })? {
            Some(archive) => assembly.run(move |it| it.add_archive(part, archive, Path::new(""))).await,
            None => Ok(()),
        }
    }
}
