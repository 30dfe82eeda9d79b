//! `scale` on a Swarm: more replicas of the workers' service.

use anyhow::{Context, Result};
use bollard::models::Service;
use bollard::query_parameters::UpdateServiceOptionsBuilder;

use super::Swarm;
use crate::cluster::spec;
use crate::plan::Record;
use crate::plan::compose::Placement;

impl Swarm {
    async fn worker_service(&self, record: &Record) -> Result<Service> {
        let name = spec::name(record, "worker");
        self.engine
            .find(|| self.engine.docker.inspect_service(&name, None))
            .await?
            .context("the run has ended")
    }

    pub(super) async fn worker_placement(&self, record: &Record) -> Result<Placement> {
        let service = self.worker_service(record).await?;
        let placement = service.spec.and_then(|spec| spec.task_template?.placement).unwrap_or_default();
        Ok(Placement {
            constraints: placement.constraints.unwrap_or_default(),
            max_replicas_per_node: placement.max_replicas.filter(|most| *most > 0).map(|most| most as u32),
            ..Placement::default()
        })
    }

    /// Nothing else of the service may change, or Swarm would replace the workers that run.
    pub(super) async fn add_replicas(&self, record: &Record, workers: u32) -> Result<()> {
        loop {
            let Service { id, version, spec, .. } = self.worker_service(record).await?;
            let mut spec = spec.unwrap_or_default();
            let replicated = spec.mode.as_mut().and_then(|mode| mode.replicated.as_mut());
            let replicas = &mut replicated.context("the workers' service is not replicated")?.replicas;
            if *replicas >= Some(workers.into()) {
                return Ok(());
            }
            *replicas = Some(workers.into());
            let version = version.and_then(|version| version.index).unwrap_or_default();
            let options = UpdateServiceOptionsBuilder::new().version(version as i32).build();
            let update =
                || self.engine.docker.update_service(super::id(&id), spec.clone(), options.clone(), None);
            match self.engine.call(update).await {
                // Somebody has changed the service since it was read.
                Err(error) if error.to_string().contains("out of sequence") => {}
                updated => return updated.map(drop),
            }
        }
    }
}
