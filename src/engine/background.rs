//! Background requests, which must finish even if a signal cancels the work that made them.
//!
//! An engine goes on creating a container after its client has disconnected. If this process had exited by then, nobody
//! would remove that container.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::{CreateContainerOptions, RemoveVolumeOptions};
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use super::{Engine, delete_container, explain};

/// How long `finish` waits, so that an engine that hangs cannot delay our exit any longer.
const TIMEOUT: Duration = Duration::from_secs(15);

static TASKS: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// Starts a background request. It keeps running if its handle is dropped.
pub fn start<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    TASKS.spawn(work)
}

/// Waits for all background requests. One of them may start another as it ends.
pub async fn finish() {
    TASKS.close(); // `wait` returns only after this; new background requests are still accepted
    let wait = async {
        while !TASKS.is_empty() {
            TASKS.wait().await;
        }
    };
    _ = tokio::time::timeout(TIMEOUT, wait).await;
}

/// A container for one step of a build. If the step is abandoned, dropping this value removes the container and the
/// volumes that were created for it.
pub struct TemporaryContainer {
    engine: Engine,
    pub id: String,
    volumes: Vec<String>,
    is_removed: bool,
}

impl TemporaryContainer {
    pub async fn create(
        engine: &Engine,
        options: Option<CreateContainerOptions>,
        body: ContainerCreateBody,
    ) -> Result<Self> {
        let mounts = body.host_config.iter().flat_map(|host| host.mounts.iter().flatten());
        let mut volumes = Vec::new();
        for name in mounts.filter_map(|mount| mount.source.clone()) {
            let is_new = engine.find(|| engine.docker.inspect_volume(&name)).await?.is_none();
            volumes.extend(is_new.then_some(name));
        }
        let engine = engine.clone();
        start(async move {
            let id = engine.no_timeout.create_container(options, body).await.map_err(explain)?.id;
            Ok(Self { engine, id, volumes, is_removed: false })
        })
        .await?
    }

    /// Removes the container, and keeps its named volumes.
    pub async fn remove(mut self) -> Result<()> {
        self.volumes.clear();
        let removed = delete_container(&self.engine, &self.id).await;
        self.is_removed = true;
        removed
    }
}

impl Drop for TemporaryContainer {
    fn drop(&mut self) {
        if self.is_removed {
            return;
        }
        let (engine, id, volumes) = (self.engine.clone(), self.id.clone(), std::mem::take(&mut self.volumes));
        start(async move {
            _ = delete_container(&engine, &id).await;
            for volume in volumes {
                // The engine refuses if another container uses the volume.
                _ = engine.docker.remove_volume(&volume, None::<RemoveVolumeOptions>).await;
            }
        });
    }
}
