//! Requests that must finish even if a signal ends the work that made them.
//!
//! An engine goes on making a container after its client has hung up. Had we left by then, nobody would remove it.

use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use bollard::models::ContainerCreateBody;
use bollard::query_parameters::{CreateContainerOptions, RemoveVolumeOptions};
use tokio::task::JoinHandle;
use tokio_util::task::TaskTracker;

use super::{Engine, delete_container, explain};

/// An engine that hangs must not hold up our exit for longer.
const PATIENCE: Duration = Duration::from_secs(15);

static TASKS: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

/// The work goes on if its handle is dropped.
pub fn start<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    TASKS.spawn(work)
}

/// Waits for all that was started. One errand may start another as it ends.
pub async fn finish() {
    TASKS.close(); // only then does `wait` return; new errands are still taken
    let wait = async {
        while !TASKS.is_empty() {
            TASKS.wait().await;
        }
    };
    _ = tokio::time::timeout(PATIENCE, wait).await;
}

/// A container for one step of a build. If the step is abandoned, it is removed with the volumes that were made for it.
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

    /// Its volumes stay.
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
                // The engine refuses if another container has it.
                _ = engine.docker.remove_volume(&volume, None::<RemoveVolumeOptions>).await;
            }
        });
    }
}
