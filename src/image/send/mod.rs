//! A context to a Swarm with no registry: into a volume on the manager, from which the master passes it on.

mod index;
mod pieces;
mod sender;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context as _, Result};
use bollard::errors::Error;
use bytes::Bytes;
use futures::stream;
use tokio::sync::{Mutex, mpsc};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::context::{Context, Entry};
use super::layer::{Times, gzip, split};
use super::local::cache::{self, Kind, Volume};
use super::requirements::Install;
use super::{Build, local};
use crate::engine::{Engine, explain, is_passing};
use crate::error::Hinted;
use crate::names::Memory;
use crate::plan::Record;
use crate::report::Report;
use crate::text::some_of;
use index::Index;
use pieces::Cutter;
use sender::{Sender, TURN};

/// Up to this, a context is sent while the containers start. A larger one could use up the start timeout.
const SMALL: u64 = 8 << 20;
const ATTEMPTS: u32 = 4;

pub struct Shipment<'a> {
    engine: &'a Engine,
    report: &'a Report,
    run: String,
    context: Arc<Context>,
    sender: Sender<'a>,
    index: Index,
    /// The context's, and then the packages' if there are any.
    pub volumes: Vec<Volume>,
}

impl<'a> Shipment<'a> {
    /// Installs the packages, and learns what the manager has of the context.
    pub async fn open(
        engine: &'a Engine,
        build: &Build,
        record: &Record,
        report: &'a Report,
    ) -> Result<Self> {
        let base = async {
            match local::inspect(engine, &record.image).await? {
                Some(base) => Ok(base),
                None => local::pull(engine, &record.image.parse()?, None, report).await,
            }
        };
        let (context, base) = tokio::try_join!(Context::scan(build, report), base)?;
        let packages = match &build.requirements {
            Some(wanted) => {
                let install = Install::plan(wanted, &local::config_of(&base), report).await?;
                Some(install.to_volume(engine, &base, report).await?)
            }
            None => None,
        };
        let key = blake3::hash(build.context.to_string().as_bytes()).to_hex();
        let volume = Volume::new(Kind::Context, &format!("{}-{}", build.context.slug(), &key[..12]));
        let mut sender = Sender::new(engine, record, &volume, packages.as_ref());
        let read = async {
            let index = sender.read_index().await?;
            if !index.is_spent(context.archive_size()) {
                return Ok(index);
            }
            let mut others = volume.holders(engine).await?;
            others.retain(|run| run != record.run.as_str());
            if !others.is_empty() {
                report.warn(&format!(
                    "the volume {} is due to be emptied, and grows while these runs are on the cluster: {}",
                    volume.name,
                    some_of(others)
                ));
                return Ok(index);
            }
            sender.remove().await?;
            // The last run's master may be on its way out.
            volume.drop_if_unused(engine, Duration::from_secs(5)).await;
            sender.read_index().await
        };
        let index = read.await.with_context(|| format!("cannot open the volume {}", volume.name))?;
        let (run, context) = (record.run.to_string(), Arc::new(context));
        let volumes = [volume].into_iter().chain(packages).collect();
        Ok(Self { engine, report, run, context, sender, index, volumes })
    }

    /// Whether the context has files under that path of the containers.
    pub fn has_files_under(&self, target: &Path) -> bool {
        let is_under =
            |entry: &Entry| entry.size > 0 && self.context.dir.path().join(&entry.path).starts_with(target);
        self.context.entries.iter().any(is_under)
    }

    pub fn is_small(&self) -> bool {
        self.context.archive_size() <= SMALL
    }

    pub async fn send(mut self) -> Result<()> {
        let (sent, is_new) = (Arc::new(AtomicU64::new(0)), self.index.pieces.is_empty());
        for attempt in 1.. {
            self.report.begin_bytes("Sending the context", self.context.size());
            let result = self.attempt(attempt, &sent).await;
            self.report.clear();
            match result? {
                Ok(()) => break,
                Err(error) if is_passing(&error) && attempt < ATTEMPTS => {
                    self.index = self.sender.read_index().await?;
                }
                Err(error) => {
                    let hint = "check the connection, and that the manager's disk has room; \
                                `runcompss-docker prune` drops what earlier runs left there";
                    return Err(explain(error).context(Hinted::new("cannot send the context", hint)));
                }
            }
        }
        self.report.step(&format!("Sent {} to the manager", Memory(sent.load(Ordering::Relaxed))));
        if is_new {
            cache::trim(self.engine, Kind::Context, &self.volumes[0].name).await;
        }
        Ok(())
    }

    /// The inner error is the engine's.
    async fn attempt(&mut self, attempt: u32, sent: &Arc<AtomicU64>) -> Result<Result<(), Error>> {
        let (parts, receiver) = mpsc::channel(2);
        let (index, upload) = (std::mem::take(&mut self.index), format!("{}-{attempt}", self.run));
        let (context, run, report) = (self.context.clone(), self.run.clone(), self.report.clone());
        let cutting = spawn_blocking(move || {
            let emit = |part: Vec<u8>| parts.blocking_send(gzip::compress(&part)?).map_err(io::Error::other);
            let mut cutter = Cutter::new(index, upload, emit);
            for layer in split::into_layers(context, Times::Own) {
                cutter.begin_layer(layer.holds_large_data)?;
                layer.write(&mut cutter, Some(&report))?;
            }
            cutter.finish(&run)
        });
        let receiver = Arc::new(Mutex::new(receiver));
        // Each part is whole entries in a gzip member of its own, so any run of them is an archive.
        while let Some(first) = async { receiver.lock().await.recv().await }.await {
            self.sender.renew().await?;
            let (until, state) = (Instant::now() + TURN, (Some(first), receiver.clone(), sent.clone()));
            let turn = stream::unfold(state, move |(first, receiver, sent)| async move {
                let part = match first {
                    Some(first) => first,
                    None if Instant::now() < until => receiver.lock().await.recv().await?,
                    None => return None,
                };
                sent.fetch_add(part.len() as u64, Ordering::Relaxed);
                Some((Ok(Bytes::from(part)), (None, receiver, sent)))
            });
            if let Err(error) = self.sender.upload(turn).await {
                receiver.lock().await.close();
                return Ok(Err(error));
            }
        }
        cutting.await?.map(Ok)
    }
}
