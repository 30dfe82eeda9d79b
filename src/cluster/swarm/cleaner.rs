//! The Docker API cannot remove a volume on another node. So `prune` starts an agent on every node, which empties that
//! node's cache volumes.

use std::time::Duration;

use anyhow::{Context, Result};
use bollard::models::{ServiceSpecMode, Task};
use tokio::time::{Instant, sleep};

use super::{Swarm, read, service};
use crate::cluster::{Deployment, State};
use crate::engine::create;
use crate::plan::facts::Node;

/// A node may have to pull the image first.
const TIMEOUT: Duration = Duration::from_secs(100);

impl Swarm {
    /// Returns each node whose cache may still be full, with the reason.
    pub(super) async fn run_cleaners(&self, deployment: &Deployment<'_>) -> Result<Vec<(String, String)>> {
        let (engine, record, stack) = (&self.engine, deployment.record, deployment.plan.stack.for_swarm());
        let (nodes, ids) = tokio::try_join!(self.list_nodes(), self.store_files(deployment))?;
        let mut cleaner = service::translate("cleaner", &stack.services.worker, &stack, record, &ids)?;
        cleaner.mode = Some(ServiceSpecMode { global: Some(Default::default()), ..Default::default() });
        cleaner.task_template.iter_mut().for_each(|task| task.networks = None);
        create(engine, || engine.docker.create_service(cleaner.clone(), deployment.login.clone()))
            .await
            .context("cannot start the service that empties the nodes' caches")?;
        let began = Instant::now();
        loop {
            sleep(Duration::from_millis(200)).await;
            let tasks = self.tasks(Some(&record.run)).await?;
            let is_overdue = began.elapsed() > TIMEOUT;
            let ends: Option<Vec<_>> =
                nodes.iter().map(|node| cleaner_outcome(node, &tasks, is_overdue)).collect();
            if let Some(ends) = ends {
                let failed = nodes
                    .iter()
                    .zip(ends)
                    .filter_map(|(node, end)| Some((node.hostname.clone(), end.err()?)));
                return Ok(failed.collect());
            }
        }
    }
}

/// `None` while the node's cleaner may still finish.
fn cleaner_outcome(node: &Node, tasks: &[Task], is_overdue: bool) -> Option<Result<(), String>> {
    let attempts = tasks.iter().filter(|task| task.node_id.as_ref() == Some(&node.id));
    // Swarm starts a failed cleaner again, as it does a worker. That is worth waiting for only after Docker's race.
    let state = attempts.map(|task| read::state(task, Some(node))).find(|it| !it.is_secret_mount_race());
    Some(Err(match (node.unavailable, state) {
        (Some(state), _) => format!("it is {state}"),
        (_, Some(State::Ended { code: Some(0), .. })) => return Some(Ok(())),
        (_, Some(State::Ended { code: Some(code), .. })) => format!("its agent exited with code {code}"),
        (_, Some(State::Ended { error, .. })) => error,
        _ if is_overdue => format!("it did not finish within {} s", TIMEOUT.as_secs()),
        _ => return None,
    }))
}

#[test]
fn a_cleaner_that_docker_fails_to_start_by_its_own_race_is_waited_for() {
    let node = Node { id: "n".into(), unavailable: None, ..read::node(Default::default()) };
    let task = |state, error| {
        let task = serde_json::json!({"NodeID": "n", "Status": {"State": state, "Err": error}});
        serde_json::from_value::<Task>(task).unwrap()
    };
    let raced = task("failed", "unable to remount dir as readonly");
    assert_eq!(cleaner_outcome(&node, std::slice::from_ref(&raced), false), None);
    assert_eq!(cleaner_outcome(&node, &[raced, task("complete", "")], false), Some(Ok(())));
    assert_eq!(cleaner_outcome(&node, &[task("rejected", "no image")], false), Some(Err("no image".into())));
}
