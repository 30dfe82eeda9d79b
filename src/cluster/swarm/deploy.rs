//! Creates a run's network, configs, secrets and services, in a number of calls that does not grow
//! with the workers.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use bollard::models::{ConfigSpec, SecretSpec};
use futures::future::join_all;

use super::{Swarm, service};
use crate::cluster::{Backend, Deployment, Member, State, spec};
use crate::engine::{Engine, create};
use crate::names::RunId;
use crate::plan::Record;
use crate::plan::compose::Map;

impl Swarm {
    pub(super) async fn create_all(&self, deployment: &Deployment<'_>) -> Result<()> {
        let (engine, record, stack) = (&self.engine, deployment.record, deployment.plan.stack.for_swarm());
        let network = spec::network(&stack, record, &stack.networks.default.driver);
        // Every request runs to its end even if another fails, so that removal finds all of them.
        let (network, ids) = tokio::join!(
            create(engine, || engine.docker.create_network(network.clone())),
            self.store_files(deployment)
        );
        network.context("cannot create the run's network")?;
        let ids = ids?;

        for (role, service) in [("master", &stack.services.master), ("worker", &stack.services.worker)] {
            if role == "worker" {
                self.await_master_placement(&record.run).await?;
            }
            if (deployment.abandoned)() {
                break;
            }
            let service = service::translate(role, service, &stack, record, &ids)?;
            let created =
                create(engine, || engine.docker.create_service(service.clone(), deployment.login.clone()))
                    .await;
            created.with_context(|| format!("cannot create the {role} service"))?;
        }
        Ok(())
    }

    /// Creates the configs and the secrets, and returns their ids by their keys in the stack.
    pub(super) async fn store_files(&self, deployment: &Deployment<'_>) -> Result<BTreeMap<String, String>> {
        let Deployment { plan, record, secrets, .. } = deployment;
        let labels = spec::labels(record, None, &Map::new());
        let (configs, stored) = tokio::join!(
            join_all(plan.files.iter().map(|(key, content)| create_config(
                &self.engine,
                spec::name(record, key),
                labels.clone(),
                content
            ))),
            join_all(secrets.iter().map(|(key, content)| self.create_secret(record, key, content))),
        );
        let ids = configs.into_iter().chain(stored).collect::<Result<Vec<_>>>();
        Ok(plan
            .files
            .keys()
            .chain(secrets.keys())
            .cloned()
            .zip(ids.context("cannot store the run's files")?)
            .collect())
    }

    async fn create_secret(&self, record: &Record, key: &str, content: &[u8]) -> Result<String> {
        let (engine, name) = (&self.engine, spec::name(record, key));
        let labels = Some(spec::labels(record, None, &Map::new()));
        let secret = SecretSpec {
            name: Some(name.clone()),
            labels,
            data: Some(BASE64_STANDARD.encode(content)),
            ..Default::default()
        };
        match create(engine, || engine.docker.create_secret(secret.clone())).await? {
            Some(created) => Ok(created.id),
            None => Ok(engine.call(|| engine.docker.inspect_secret(&name)).await?.id.unwrap_or_default()),
        }
    }

    /// Waits for the master to get a node. The scheduler balances new tasks against those already placed, so the
    /// workers spread better if they come after the master. Nothing else depends on this: the wait is short, and the
    /// state machine reports a master that cannot be placed.
    async fn await_master_placement(&self, run: &RunId) -> Result<()> {
        if self.nodes.borrow().len() < 2 {
            return Ok(());
        }
        for pause in [60, 15, 25, 50, 100, 250, 500, 1000] {
            tokio::time::sleep(Duration::from_millis(pause)).await;
            let is_settled =
                |master: &Member| master.node.is_some() || matches!(master.state, State::Unplaceable(_));
            if self.poll(run).await?.iter().any(is_settled) {
                break;
            }
        }
        Ok(())
    }
}

/// Creates a config, and returns its id.
pub async fn create_config(
    engine: &Engine,
    name: String,
    labels: HashMap<String, String>,
    content: &[u8],
) -> Result<String> {
    let config = ConfigSpec {
        name: Some(name.clone()),
        labels: Some(labels),
        data: Some(BASE64_STANDARD.encode(content)),
        templating: None,
    };
    match create(engine, || engine.docker.create_config(config.clone())).await? {
        Some(created) => Ok(created.id),
        None => Ok(engine.call(|| engine.docker.inspect_config(&name)).await?.id.unwrap_or_default()),
    }
}
