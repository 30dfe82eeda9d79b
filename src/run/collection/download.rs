//! The files of a master that has ended, through the engine's archive API.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bollard::errors::Error;
use bollard::models::ContainerStateStatusEnum as Status;
use bollard::query_parameters::DownloadFromContainerOptions;
use futures::StreamExt;
use tokio::time::{Instant, sleep};

use super::shared::{Received, Shared};
use crate::engine::{Engine, container_status, is_transient};

const STALL_TIMEOUT: Duration = Duration::from_secs(30);
/// A transfer that breaks after it began is started again this many times.
const RESTARTS: u32 = 3;

pub struct EndedMaster<'a> {
    engine: &'a Engine,
    container: &'a str,
}

impl<'a> EndedMaster<'a> {
    /// Waits until the container's files can be read, which some engines do not allow while it exits. A master that has
    /// reported its end keeps running for a few seconds at most.
    pub async fn open(engine: &'a Engine, container: &'a str) -> Result<Self> {
        let began = Instant::now();
        while !engine.kind.reads_while_exiting
            && began.elapsed() < STALL_TIMEOUT
            && matches!(container_status(engine, container).await?, Some(Status::RUNNING | Status::STOPPING))
        {
            sleep(Duration::from_millis(50)).await;
        }
        Ok(Self { engine, container })
    }

    /// Passes the archive of `path` to `read`, which is called again from the start if the transfer is retried. A path
    /// that the container lacks counts as empty. A path that ends in "/." gives a directory's content, also through a
    /// symlink.
    pub async fn download<T: Send + 'static>(
        &self,
        path: &str,
        target: &Shared<T>,
        read: impl Fn(&mut T, Received) -> Result<()> + Clone + Send + 'static,
    ) -> Result<()> {
        let Self { engine, container } = *self;
        let options = DownloadFromContainerOptions { path: path.to_owned() };
        let restarts = std::cell::Cell::new(0);
        let attempt = || async {
            let mut stream = engine.no_timeout.download_from_container(container, Some(options.clone()));
            let (sender, unpacking) = target.feed(read.clone());
            let (mut began, mut broken) = (false, None);
            while broken.is_none() {
                // The engine sends one archive of a container at a time, so the first byte may be a while.
                let timeout = if began { STALL_TIMEOUT } else { Duration::MAX };
                match tokio::time::timeout(timeout, stream.next()).await {
                    Ok(Some(Ok(chunk))) => {
                        began = true;
                        if sender.send(chunk).await.is_err() {
                            break;
                        }
                    }
                    Ok(Some(Err(error))) => broken = Some(error),
                    Ok(None) => break,
                    Err(_) => broken = Some(Error::RequestTimeoutError),
                }
            }
            drop((sender, stream));
            let unpacked = unpacking.await.map_err(io::Error::from)?;
            match broken {
                Some(error)
                    if began && is_transient(&error) && restarts.replace(restarts.get() + 1) == RESTARTS =>
                {
                    Ok(Err(anyhow!(error).context("the transfer keeps breaking")))
                }
                Some(error) => Err(error),
                None => Ok(unpacked),
            }
        };
        let result = match engine.find(attempt).await {
            Ok(None) => ensure_whole(engine, container).await,
            Ok(Some(unpacked)) => unpacked,
            Err(error) => Err(error),
        };
        result.with_context(|| format!("cannot bring back {}", path.trim_end_matches("/.")))
    }
}

/// Fails if the container is gone or is being removed. The engine then answers 404, just as for a missing directory.
async fn ensure_whole(engine: &Engine, container: &str) -> Result<()> {
    let status = container_status(engine, container).await?;
    ensure!(!matches!(status, None | Some(Status::REMOVING | Status::DEAD)), "the master is being removed");
    Ok(())
}
