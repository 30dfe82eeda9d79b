//! `scale` on a Swarm: more replicas of the workers' service.

use anyhow::{Context, Result};

use super::Swarm;
use crate::cluster::spec;
use crate::plan::Record;
use crate::plan::compose::Placement;

const ENDED: &str = "the run has ended";

impl Swarm {
    pub(super) async fn worker_placement(&self, record: &Record) -> Result<Placement> {
        let name = spec::name(record, "worker");
        let service =
            self.engine.find(|| self.engine.docker.inspect_service(&name, None)).await?.context(ENDED)?;
        let placement = service.spec.and_then(|spec| spec.task_template?.placement).unwrap_or_default();
        Ok(Placement {
            constraints: placement.constraints.unwrap_or_default(),
            max_replicas_per_node: placement.max_replicas.filter(|most| *most > 0).map(|most| most as u32),
            ..Placement::default()
        })
    }

    /// If anything but the replica count changed, Swarm would replace the running workers. So the service is read and
    /// written as plain JSON: bollard's types drop its health check, and any field that is newer than those types.
    pub(super) async fn add_replicas(&self, record: &Record, workers: u32) -> Result<()> {
        let (engine, path) = (&self.engine, format!("/services/{}", spec::name(record, "worker")));
        loop {
            let mut service = engine.find(|| engine.request(&path, None)).await?.context(ENDED)?;
            let replicas =
                service.pointer_mut("/Spec/Mode/Replicated/Replicas").context("it has no replicas")?;
            if replicas.as_u64() >= Some(workers.into()) {
                return Ok(());
            }
            *replicas = workers.into();
            let update = format!("{path}/update?version={}", service["Version"]["Index"]);
            match engine.call(|| engine.request(&update, Some(&service["Spec"]))).await {
                // Somebody has changed the service since it was read.
                Err(error) if error.to_string().contains("out of sequence") => {}
                updated => return updated.map(drop),
            }
        }
    }
}
