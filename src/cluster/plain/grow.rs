//! `scale` on a plain engine: more containers like the first worker.
//!
//! Inspecting a container does not give the request that would create another like it, least of all on Podman. So a run
//! that may grow stores the create request for a worker in a label of an empty volume.

use anyhow::{Context, Result};
use bollard::models::ContainerCreateBody;

use super::{Plain, container, for_each};
use crate::cluster::{Deployment, spec};
use crate::labels;
use crate::plan::compose::Map;
use crate::plan::{Record, worker_names};

const VOLUME: &str = "template";
/// The host name in the template.
const UNNAMED: &str = "worker0";

impl Plain {
    pub(super) async fn save_template(&self, Deployment { plan, record, .. }: &Deployment<'_>) -> Result<()> {
        if record.max_workers.is_none() {
            return Ok(());
        }
        let service = &plan.stack.services.worker;
        let template =
            (container::translate(UNNAMED, "worker", service, &plan.stack, record), &service.platform);
        let own = Map::from([(labels::TEMPLATE.into(), serde_json::to_string(&template)?)]);
        self.create_volume(spec::name(record, VOLUME), spec::labels(record, None, &own)).await
    }

    pub(super) async fn add_workers(&self, record: &Record, workers: u32) -> Result<()> {
        let name = spec::name(record, VOLUME);
        let volume = self.engine.find(|| self.engine.docker.inspect_volume(&name)).await?;
        let template =
            volume.and_then(|mut it| it.labels.remove(labels::TEMPLATE)).context("the run has ended")?;
        let (body, platform): (ContainerCreateBody, String) = serde_json::from_str(&template)?;
        let started = self.containers(Some(&record.run)).await?.into_iter().map(|it| self.member(&it));
        let started: Vec<_> =
            started.filter(|it| !matches!(it.state, super::State::Pending(_))).map(|it| it.name).collect();
        let missing: Vec<_> = worker_names(workers)
            .skip(record.workers as usize)
            .filter(|name| !started.contains(name))
            .collect();
        for_each(&missing, &|| false, async |name| {
            let mut body = ContainerCreateBody { hostname: Some(name.into()), ..body.clone() };
            let endpoints =
                body.networking_config.iter_mut().flat_map(|it| it.endpoints_config.iter_mut().flatten());
            let aliases = endpoints.flat_map(|(_, endpoint)| endpoint.aliases.iter_mut().flatten());
            aliases.filter(|alias| *alias == UNNAMED).for_each(|alias| *alias = name.into());
            self.create_named(record, name, body, &platform).await?;
            self.start(record, name).await
        })
        .await
    }
}
