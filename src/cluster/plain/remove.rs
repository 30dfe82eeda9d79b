//! Takes a run off a plain engine.
//!
//! Docker counts each network's endpoints. Before 28.1 it miscounts when several containers leave at once while any
//! client lists networks (moby/moby#42119), and the network then cannot be removed until dockerd restarts. So the
//! containers are disconnected one at a time, and only then removed in parallel.

use std::time::Duration;

use anyhow::Result;
use bollard::models::{ContainerSummary, NetworkDisconnectRequest};
use bollard::query_parameters::RemoveVolumeOptions;
use futures::future::try_join_all;

use super::{Plain, for_each};
use crate::cluster::{State, ignore_engine_refusal};
use crate::engine::{delete, delete_container, delete_within};
use crate::error::Hinted;
use crate::names::RunId;

/// How long to retry removing the network. The run's containers are already gone, so there is little to wait for.
const NETWORK_TIME: Duration = Duration::from_secs(5);

impl Plain {
    pub(super) async fn remove_all(&self, run: &RunId) -> Result<()> {
        let (engine, docker) = (&self.engine, &self.engine.no_timeout);
        let (containers, volumes, networks) = self.objects(Some(run)).await?;
        self.remove_containers(containers).await?;
        let volumes = volumes
            .iter()
            .map(|it| delete(engine, || docker.remove_volume(&it.name, None::<RemoveVolumeOptions>)));
        let networks = networks.iter().filter_map(|it| it.id.as_ref()).map(|id| self.remove_network(id));
        let (volumes, networks) = tokio::join!(try_join_all(volumes), try_join_all(networks));
        volumes.and(networks).map(drop)
    }

    pub(super) async fn remove_containers(&self, mut containers: Vec<ContainerSummary>) -> Result<()> {
        let (engine, docker) = (&self.engine, &self.engine.no_timeout);
        // Disconnect the master first. Then no worker can see the master end, exit, and so leave the network at the
        // same time as another container.
        containers.sort_by_key(|container| !self.member(container).is_master());
        for container in containers.iter().filter(|it| self.member(it).state == State::Running) {
            let Some(network) = container.host_config.as_ref().and_then(|host| host.network_mode.as_ref())
            else {
                continue;
            };
            let request =
                NetworkDisconnectRequest { container: container.id.clone().unwrap_or_default(), force: None };
            ignore_engine_refusal(engine.call(|| docker.disconnect_network(network, request.clone())).await)?;
        }
        let ids: Vec<_> = containers.into_iter().filter_map(|container| container.id).collect();
        for_each(&ids, &|| false, async |id| delete_container(engine, id).await).await
    }

    async fn remove_network(&self, id: &str) -> Result<()> {
        let removed =
            delete_within(NETWORK_TIME, &self.engine, || self.engine.no_timeout.remove_network(id)).await;
        removed.map_err(|error| match error.to_string().contains("active endpoints") {
            true => error.context(Hinted::new(
                "Docker says that the run's network is still in use",
                format!(
                    "if `docker network inspect {id:.12}` shows a container, disconnect it. If it shows none, Docker \
                     has miscounted: restart dockerd, and then run prune"
                ),
            )),
            false => error,
        })
    }
}
