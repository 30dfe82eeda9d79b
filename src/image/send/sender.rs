//! The sender: a container that mounts the manager's volumes and never runs. Files are uploaded to the volumes through
//! it.
//!
//! The sender has the run's label and lasts as long as the run, so that nobody can remove the volumes meanwhile.

use std::io;
use std::time::Duration;

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HostConfig};
use bollard::query_parameters::{
    CreateContainerOptionsBuilder, DownloadFromContainerOptions, UploadToContainerOptionsBuilder,
};
use bytes::Bytes;
use futures::future::try_join_all;
use futures::{Stream, TryStreamExt};
use tokio::time::Instant;

use super::index::Index;
use crate::engine::{Engine, background, create, delete_container};
use crate::image::local::cache::Volume;
use crate::labels;
use crate::plan::Record;
use crate::transfer::pieces::INDEX_DIR;

/// How often a long upload replaces the sender with a new container. Otherwise the run would look abandoned: a run with
/// no master counts as left over once its newest object is two minutes old.
pub const RENEWAL_INTERVAL: Duration = Duration::from_secs(40);

pub struct Sender<'a> {
    engine: &'a Engine,
    stack: String,
    body: ContainerCreateBody,
    number: u32,
    made: Option<Instant>,
}

impl<'a> Sender<'a> {
    /// `image` is one that the engine has.
    pub fn new(engine: &'a Engine, record: &Record, image: &str) -> Self {
        let marks = [(labels::RUN, record.run.as_str()), (labels::ROLE, labels::SENDER)];
        let body = ContainerCreateBody {
            image: Some(image.into()),
            entrypoint: Some(vec!["true".into()]),
            user: Some("0:0".into()),
            labels: Some(marks.map(|(name, value)| (name.to_owned(), value.to_owned())).into()),
            ..Default::default()
        };
        Self { engine, stack: record.stack_name(), body, number: 0, made: None }
    }

    fn name(&self) -> String {
        format!("{}_sender{}", self.stack, self.number)
    }

    /// Makes the container, with these volumes.
    pub async fn open(&mut self, volumes: &[&Volume]) -> Result<()> {
        try_join_all(volumes.iter().map(|volume| volume.create(self.engine))).await?;
        let mounts = Some(volumes.iter().map(|volume| volume.mount()).collect());
        self.body.host_config =
            Some(HostConfig { mounts, network_mode: Some("none".into()), ..Default::default() });
        self.renew().await
    }

    /// Creates the container, or replaces it with a new one if it is older than `RENEWAL_INTERVAL`.
    pub async fn renew(&mut self) -> Result<()> {
        if self.made.is_some_and(|made| made.elapsed() < RENEWAL_INTERVAL) {
            return Ok(());
        }
        let (engine, earlier) = (self.engine, self.made.map(|_| self.name()));
        self.number += 1;
        let options = CreateContainerOptionsBuilder::new().name(&self.name()).build();
        let (maker, body) = (engine.clone(), self.body.clone());
        let make = async move {
            create(&maker, || maker.no_timeout.create_container(Some(options.clone()), body.clone())).await
        };
        background::start(make).await??;
        self.made = Some(Instant::now());
        match earlier {
            Some(earlier) => delete_container(engine, &earlier).await,
            None => Ok(()),
        }
    }

    pub async fn remove(&mut self) -> Result<()> {
        self.made = None;
        delete_container(self.engine, &self.name()).await
    }

    pub async fn read_index(&self, volume: &Volume) -> Result<Index> {
        let options = DownloadFromContainerOptions { path: format!("{}/{INDEX_DIR}", volume.target) };
        let (docker, name) = (&self.engine.no_timeout, self.name());
        let download =
            || docker.download_from_container(&name, Some(options.clone())).try_collect::<Vec<_>>();
        Index::read(&self.engine.find(download).await?.unwrap_or_default().concat())
    }

    /// Uploads an archive, which the engine unpacks in that volume. Does not retry.
    pub async fn upload(
        &self,
        volume: &Volume,
        archive: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), Error> {
        let options = UploadToContainerOptionsBuilder::new().path(&volume.target).build();
        self.engine
            .no_timeout
            .upload_to_container(&self.name(), Some(options), bollard::body_try_stream(archive))
            .await
    }
}
