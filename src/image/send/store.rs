//! One volume of pieces on the manager, and what is to be uploaded into it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::Result;
use bollard::errors::Error;
use bytes::Bytes;
use futures::stream;
use tokio::sync::{Mutex, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::index::Index;
use super::pieces::Chunker;
use super::sender::{RENEWAL_INTERVAL, Sender};
use crate::engine::{Engine, explain, is_transient};
use crate::error::Hinted;
use crate::image::Dataset;
use crate::image::context::Context;
use crate::image::layer::{Times, gzip, split};
use crate::image::local::cache::{self, Volume};
use crate::names::Memory;
use crate::report::Report;
use crate::text::some_of;

const ATTEMPTS: u32 = 4;

#[derive(Clone)]
pub enum Contents {
    Context(Arc<Context>),
    Data(Dataset),
}

pub struct Store {
    pub volume: Volume,
    pub contents: Contents,
    pub index: Index,
    /// The prefix of the names of the files that this run uploads to the volume.
    pub upload: String,
}

impl Store {
    pub fn archive_size(&self) -> u64 {
        match &self.contents {
            Contents::Context(context) => context.archive_size(),
            Contents::Data(set) => set.archive_size(),
        }
    }

    /// Whether the volume should be dropped now, and everything be sent afresh.
    pub async fn should_drop_volume(&self, engine: &Engine, run: &str, report: &Report) -> Result<bool> {
        if !self.index.needs_emptying(self.archive_size()) {
            return Ok(false);
        }
        let mut others = self.volume.holders(engine).await?;
        others.retain(|other| other != run);
        if !others.is_empty() {
            report.warn(&format!(
                "the volume {} is due to be emptied, but keeps growing until these runs are removed from the cluster: {}",
                self.volume.name,
                some_of(&others)
            ));
        }
        Ok(others.is_empty())
    }

    pub async fn drop_volume(&self, engine: &Engine) {
        // The previous run's master may still be exiting, with the volume mounted.
        self.volume.drop_if_unused(engine, Duration::from_secs(5)).await;
    }

    /// Uploads the pieces that the volume lacks, and returns the name of their list. For data, that may be an earlier
    /// run's list.
    pub async fn send(
        &mut self,
        engine: &Engine,
        sender: &mut Sender<'_>,
        report: &Report,
    ) -> Result<String> {
        let (what, size, prefix) = match &self.contents {
            Contents::Context(context) => ("the context".to_owned(), context.size(), None),
            Contents::Data(set) => (set.data.source.display().to_string(), set.size, Some(set.hash.clone())),
        };
        if let Some(list) =
            prefix.iter().find_map(|hash| self.index.lists.iter().find(|it| it.starts_with(hash)))
        {
            return Ok(list.clone());
        }
        let list = prefix.map_or(self.upload.clone(), |hash| format!("{hash}-{}", self.upload));
        let (sent, is_new) = (Arc::new(AtomicU64::new(0)), self.index.pieces.is_empty());
        for attempt in 1.. {
            report.begin_bytes(&format!("Sending {what}"), size);
            let result = self.attempt(sender, (attempt, &list), &sent, report).await;
            report.clear();
            match result? {
                Ok(()) => break,
                Err(error) if is_transient(&error) && attempt < ATTEMPTS => {
                    sender.renew().await?;
                    self.index = sender.read_index(&self.volume).await?;
                }
                Err(error) => {
                    let hint = "check the connection, and that the manager's disk has room; \
                                `runcompss-docker prune` drops what earlier runs left there";
                    return Err(explain(error).context(Hinted::new(format!("cannot send {what}"), hint)));
                }
            }
        }
        let of_data = if matches!(self.contents, Contents::Data(_)) { " of data" } else { "" };
        let receiver = if engine.is_manager() { "manager" } else { "engine" };
        report.step(&format!("Sent {}{of_data} to the {receiver}", Memory(sent.load(Ordering::Relaxed))));
        if is_new {
            cache::trim(engine, self.volume.kind, &self.volume.name).await;
        }
        Ok(list)
    }

    /// One attempt at the upload. The inner `Result` holds an error from the engine, which the caller may retry.
    async fn attempt(
        &mut self,
        sender: &mut Sender<'_>,
        (attempt, list): (u32, &str),
        sent: &Arc<AtomicU64>,
        report: &Report,
    ) -> Result<Result<(), Error>> {
        let (parts, receiver) = mpsc::channel(2);
        let (index, upload) = (std::mem::take(&mut self.index), format!("{}-{attempt}", self.upload));
        let (contents, list, report) = (self.contents.clone(), list.to_owned(), report.clone());
        let chunking = spawn_blocking(move || {
            let emit = |part: Vec<u8>| parts.blocking_send(gzip::compress(&part)?).map_err(io::Error::other);
            let mut chunker = Chunker::new(index, upload, emit);
            match &contents {
                Contents::Context(context) => {
                    for layer in split::into_layers(context.clone(), Times::Own) {
                        chunker.add_tar(layer.holds_large_data, |out| layer.write(out, Some(&report)))?;
                    }
                }
                Contents::Data(set) => chunker.add_tar(true, |out| set.write(out, Some(&report)))?,
            }
            chunker.finish(&list, matches!(contents, Contents::Data(_)))
        });
        let receiver = Arc::new(Mutex::new(receiver));
        // Each part consists of whole tar entries in a gzip member of its own, so any sequence of parts is a valid
        // archive.
        while let Some(first) = async { receiver.lock().await.recv().await }.await {
            sender.renew().await?;
            let (until, state) =
                (Instant::now() + RENEWAL_INTERVAL, (Some(first), receiver.clone(), sent.clone()));
            let turn = stream::unfold(state, move |(first, receiver, sent)| async move {
                let part = match first {
                    Some(first) => first,
                    None if Instant::now() < until => receiver.lock().await.recv().await?,
                    None => return None,
                };
                sent.fetch_add(part.len() as u64, Ordering::Relaxed);
                Some((Ok(Bytes::from(part)), (None, receiver, sent)))
            });
            if let Err(error) = sender.upload(&self.volume, turn).await {
                receiver.lock().await.close();
                return Ok(Err(error));
            }
        }
        chunking.await?.map(Ok)
    }
}
