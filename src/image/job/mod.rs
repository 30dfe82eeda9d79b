//! A container of the base image in which `--setup` or pip runs.
//!
//! The container ends when our connection to its stdin does, and the engine then removes it. So no signal, and no
//! crash of ours, leaves it running.

mod log;
pub mod proxy;
pub mod secrets;

use std::io::{self, Read, Write};

use anyhow::{Context, Result};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig, Mount};
use bollard::query_parameters::{
    AttachContainerOptionsBuilder, ContainerArchiveInfoOptionsBuilder, UploadToContainerOptionsBuilder,
};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::io::AsyncWriteExt;

pub use log::JobLog;

use super::layer::gzip::{CompressionLevel, Packer};
use crate::engine::background::TemporaryContainer;
use crate::engine::{Engine, explain};
use crate::labels;
use crate::plan::agents;
use crate::protocol::AGENT_DIR;

pub type Chunks = BoxStream<'static, io::Result<Bytes>>;

pub struct Spec<'a> {
    /// The id of an image that the engine has.
    pub base: &'a str,
    pub command: Vec<String>,
    /// The engine stores these variables with the container, so they must hold no credential.
    pub env: Vec<String>,
    pub mounts: Vec<Mount>,
    /// Whether to use the host's network, to reach a package index or a proxy on the loopback address of the engine's
    /// host.
    pub needs_host: bool,
}

pub struct Job<'a> {
    engine: &'a Engine,
    container: TemporaryContainer,
}

/// The path in the container at which `Job::add_agent` puts the agent.
pub fn agent_path() -> String {
    format!("{AGENT_DIR}/agent")
}

impl<'a> Job<'a> {
    pub async fn create(engine: &'a Engine, spec: Spec<'_>) -> Result<Self> {
        let host = HostConfig {
            auto_remove: Some(true),
            mounts: Some(spec.mounts),
            network_mode: spec.needs_host.then(|| "host".into()),
            log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
            ..Default::default()
        };
        let body = ContainerCreateBody {
            image: Some(spec.base.to_owned()),
            entrypoint: Some(spec.command),
            env: Some(spec.env),
            user: Some("0:0".into()),
            working_dir: Some("/".into()),
            labels: Some([(labels::CACHE.into(), "pip".into())].into()),
            attach_stdin: Some(true),
            open_stdin: Some(true),
            stdin_once: Some(true),
            host_config: Some(host),
            ..Default::default()
        };
        Ok(Self { engine, container: TemporaryContainer::create(engine, None, body).await? })
    }

    pub async fn has_file(&self, path: &str) -> Result<bool> {
        let options = ContainerArchiveInfoOptionsBuilder::new().path(path).build();
        let look =
            || self.engine.docker.get_container_archive_info(&self.container.id, Some(options.clone()));
        Ok(self.engine.find(look).await?.is_some())
    }

    /// Unpacks a tar, which may be in gzip, over the container's root.
    pub async fn add_archive(&self, archive: Chunks) -> Result<()> {
        let options = UploadToContainerOptionsBuilder::new().path("/").build();
        let body = bollard::body_try_stream(archive);
        self.engine
            .no_timeout
            .upload_to_container(&self.container.id, Some(options), body)
            .await
            .map_err(explain)
    }

    pub async fn add_files(
        &self,
        append: impl FnOnce(&mut tar::Builder<Packer>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let effort = CompressionLevel::for_engine(self.engine);
        let pack = move || {
            let mut tar = tar::Builder::new(Packer::new(effort)?);
            append(&mut tar)?;
            anyhow::Ok(tar.into_inner()?.finish()?)
        };
        self.add_archive(tokio::task::spawn_blocking(pack).await??.stream()?.boxed()).await
    }

    /// Copies in the agent for the engine's own processor. That agent also runs when the image is emulated.
    pub async fn add_agent(&self) -> Result<()> {
        let (_, gzip) = agents::choose(agents::EMBEDDED, [&self.engine.platform()])?[0];
        self.add_files(move |tar| {
            let (mut program, mut header) = (Vec::new(), tar::Header::new_gnu());
            flate2::read::GzDecoder::new(gzip).read_to_end(&mut program)?;
            header.set_mode(0o755);
            header.set_size(program.len() as u64);
            Ok(tar.append_data(&mut header, &agent_path()[1..], &program[..])?)
        })
        .await
    }

    /// Starts the container, writes `line` to its stdin, and waits for it to end. Its stdout goes to `out`, and `show`
    /// gets each line of its stderr.
    pub async fn run(
        &self,
        line: &str,
        out: &mut impl Write,
        log: &mut JobLog<'_>,
        show: impl Fn(&str),
    ) -> Result<()> {
        let (docker, id) = (&self.engine.no_timeout, &self.container.id);
        let options =
            AttachContainerOptionsBuilder::new().stream(true).stdin(true).stdout(true).stderr(true).build();
        // `input` must stay open until the program has finished, since the container ends when its stdin closes.
        let AttachContainerResults { mut output, mut input } =
            docker.attach_container(id, Some(options)).await.map_err(explain)?;
        docker.start_container(id, None).await.map_err(explain)?;
        let given = input.write_all(format!("{line}\n").as_bytes()).await.and(input.flush().await);
        while let Some(chunk) = output.try_next().await.map_err(explain)? {
            match chunk {
                LogOutput::StdOut { message } => out.write_all(&message)?,
                other => log.add(&other.into_bytes(), &show),
            }
        }
        given.context("the container does not take its input")
    }

    /// Removes the container, but not its volumes.
    pub async fn remove(self) -> Result<()> {
        self.container.remove().await
    }
}
