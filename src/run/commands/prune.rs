//! `prune`.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use futures::future::try_join_all;

use super::find::describe;
use super::ps::RunState;
use crate::cluster::Deployment;
use crate::error::hinted;
use crate::image::credentials;
use crate::image::local::cache::{self, Kind, Volume};
use crate::labels;
use crate::names::RunId;
use crate::plan::{self, Record, agents};
use crate::run::Session;
use crate::run::Suggestion;

#[derive(Default)]
pub struct Pruned {
    pub removed: Vec<RunId>,
    /// The names of the caches that were removed.
    pub dropped: Vec<String>,
    /// One error for each run or cache that could not be removed. A failure does not stop the other removals.
    pub failures: Vec<anyhow::Error>,
}

impl Session {
    /// Without `prefix`, removes the runs that have ended and the caches. With `prefix`, removes only that run.
    pub async fn prune(&self, prefix: Option<&str>, force: bool) -> Result<Pruned> {
        let (mut pruned, remaining) = self.interrupt.unless(self.prune_runs(prefix, force)).await?;
        if prefix.is_some() {
            return Ok(pruned);
        }
        let mut kinds = Vec::from(Kind::ON_MANAGER);
        // The manager's cache volumes are the only record of which volumes the other nodes have. So they are removed
        // only once the other nodes' volumes have been emptied.
        match self.empty_nodes().await {
            Ok(true) => kinds.extend(Kind::ON_NODES),
            Ok(false) => {}
            Err(error) => pruned.failures.push(error),
        }
        for dropped in self.interrupt.unless(cache::prune(&self.cluster.engine, &kinds, &remaining)).await? {
            match dropped {
                Ok(name) => pruned.dropped.push(name),
                Err(error) => pruned.failures.push(error),
            }
        }
        Ok(pruned)
    }

    /// Also returns the runs that stay.
    async fn prune_runs(&self, prefix: Option<&str>, force: bool) -> Result<(Pruned, Vec<RunId>)> {
        let all_runs = match prefix {
            Some(prefix) => [self.find(prefix).await?].into(),
            None => self.cluster.backend.all_runs().await?,
        };
        let (mut pruned, mut remaining) = (Pruned::default(), all_runs.keys().cloned().collect::<Vec<_>>());
        for (run, objects) in all_runs {
            let mut state = self.state_of(&objects);
            if prefix.is_some() && objects.record.is_none() && state != RunState::Queued {
                if state == RunState::Starting && objects.has_role(labels::SENDER) && !force {
                    let command = self.commands.command_line(Suggestion::ForcePrune(&run));
                    return Err(hinted(
                        format!("run {run} is sending its context"),
                        format!("interrupt its client; if that has died, `{command}` removes the run"),
                    ));
                }
                state = RunState::Leftover;
            }
            match state {
                RunState::Queued | RunState::Starting | RunState::Running if prefix.is_some() => {
                    return Err(hinted(format!("run {} is live", describe(&run, &objects)), format!("`{}` ends it", self.commands.command_line(Suggestion::Stop(&run)))));
                }
                RunState::Queued | RunState::Starting | RunState::Running => {}
                RunState::Ended | RunState::Unreachable if !force => self.report.note(&format!(
                    "run {} holds results that nobody has collected; `{}` collects them, and --force drops them",
                    describe(&run, &objects),
                    self.commands.command_line(Suggestion::Attach(&run))
                )),
                _ => match self.cluster.remove(&run).await.with_context(|| format!("cannot remove run {run}")) {
                    Ok(()) => {
                        self.mention_owner(&run, &objects);
                        pruned.removed.push(run);
                    }
                    Err(error) => pruned.failures.push(error),
                },
            }
        }
        remaining.retain(|run| !pruned.removed.contains(run));
        Ok((pruned, remaining))
    }

    /// Empties the cache on each node of a Swarm. Returns false if some node's cache could not be emptied.
    async fn empty_nodes(&self) -> Result<bool> {
        let (engine, backend) = (&self.cluster.engine, &self.cluster.backend);
        let volumes = try_join_all(Kind::ON_NODES.map(|kind| cache::volumes(engine, kind))).await?.concat();
        let image = volumes.iter().find_map(|volume| volume.labels.get(labels::IMAGE));
        let Some(image) = image.filter(|_| !self.cluster.is_one_node).cloned() else { return Ok(true) };
        self.report.status("emptying the nodes' caches");
        let mut mounted: BTreeMap<_, _> = volumes.into_iter().map(|it| (it.name, it.labels)).collect();
        let node_cache = Volume::new(Kind::Node, "cache").labelled(labels::IMAGE, &image);
        mounted.entry(node_cache.name).or_insert(node_cache.labels);
        let plan = plan::cleaner(&image, &agents::all(agents::EMBEDDED)?, mounted);
        let login = credentials::for_engine(&image.parse()?).await?;
        let record = Record::without_master(RunId::new()?, image, "/prune".to_owned().try_into()?);
        let cleaner = Deployment {
            plan: &plan,
            record: &record,
            secrets: plan.agent.clone(),
            login,
            abandoned: &|| false,
        };
        let left = self.interrupt.unless(backend.empty_caches(&cleaner)).await;
        self.cluster.remove(&record.run).await?;
        self.report.clear();
        let left = left?;
        for (node, why) in &left {
            self.report
                .warn(&format!("the cache on {node} was not emptied: {why}. A later prune tries again"));
        }
        Ok(left.is_empty())
    }
}
