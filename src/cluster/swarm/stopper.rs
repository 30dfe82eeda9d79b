//! The Docker API cannot signal a container on another node. So a client starts one more container there, the stopper,
//! whose agent asks the master to stop.

use anyhow::Result;
use bollard::models::{ServiceSpec, Task, TaskSpecPlacement};

use super::{STOPPER, Swarm, read};
use crate::cluster::spec;
use crate::engine::{create, delete, status_of};
use crate::plan::Record;
use crate::plan::compose::{Map, Stack};
use crate::protocol::{Role, Settings};
use crate::{labels, legacy};

impl Swarm {
    /// Does nothing if the master is gone.
    pub(super) async fn create_stopper(&self, record: &Record) -> Result<()> {
        let (engine, name) = (&self.engine, spec::name(record, "master"));
        let (master, tasks) = tokio::try_join!(
            engine.find(|| engine.docker.inspect_service(&name, None)),
            self.tasks(Some(&record.run))
        )?;
        let has_role = |task: &Task, role: &str| labels::has_role(read::labels_of(task), role);
        let task = tasks.iter().find(|task| has_role(task, "master"));
        let node = task.and_then(|task| task.node_id.as_deref());
        let Some(stopper) = master.and_then(|master| stopper_spec_from_master(master.spec?, node?, record))
        else {
            return Ok(());
        };
        // Remove the stopper of an earlier request: its name is needed again.
        if tasks.iter().any(|task| has_role(task, STOPPER)) {
            let name = spec::name(record, STOPPER);
            delete(engine, || engine.docker.delete_service(&name)).await?;
        }
        match create(engine, || engine.docker.create_service(stopper.clone(), None)).await {
            // The engine refuses if another client is removing the run. Whatever the reason, the state machine has
            // other ways to stop the master.
            Err(error) if status_of(&error).is_some() => Ok(()),
            other => other.map(drop),
        }
    }
}

/// Derives the stopper's service from the master's, which already has the agent, the key and the network. The stopper
/// runs on the master's node, which already has the image.
fn stopper_spec_from_master(mut service: ServiceSpec, node: &str, record: &Record) -> Option<ServiceSpec> {
    let labels = Some(spec::labels(record, Some(STOPPER), &Map::new()));
    (service.name, service.labels) = (Some(spec::name(record, STOPPER)), labels.clone());
    let task = service.task_template.as_mut()?;
    task.resources = None;
    task.placement = Some(TaskSpecPlacement {
        constraints: Some(vec![format!("node.id == {node}")]),
        ..Default::default()
    });
    let container = task.container_spec.as_mut()?;
    (container.hostname, container.labels) = (Some("stop".into()), labels);
    container.args = Some(vec![Settings { role: Role::Stopper, ..Settings::default() }.to_json()]);
    // Disable the health check again: bollard drops that setting when it reads the master's service.
    container.health_check = spec::healthcheck(&Stack::template().services.master);
    (container.mounts, container.stop_grace_period) = (None, Some(0));
    if !record.has_agent() {
        legacy::adapt_stopper(task)?;
    }
    Some(service)
}
