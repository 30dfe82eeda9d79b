//! What every command on a cluster works with.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bollard::models::ContainerStateStatusEnum as Status;

use super::Interrupt;
use super::machine::{LeftOnCluster, Source};
use super::suggestion::Commands;
use crate::cluster::{Cluster, Mark};
use crate::engine::{Address, Endpoint, Engine, background, container_status};
use crate::error::hint_of;
use crate::names::RunId;
use crate::plan::facts::Node;
use crate::plan::{Record, room};
use crate::report::Report;
use crate::run::Suggestion;

/// A connection to a cluster, with the means to report to the user and to learn of signals.
pub struct Session {
    pub cluster: Cluster,
    pub report: Report,
    pub interrupt: Interrupt,
    /// Where results go, if the user said.
    pub results_dir: Option<PathBuf>,
    pub commands: Commands,
}

impl Session {
    pub async fn open(
        manager: Option<Address>,
        results_dir: Option<PathBuf>,
        report: &Report,
        interrupt: &Interrupt,
    ) -> Result<Self> {
        let endpoint = Endpoint::choose(manager)?;
        report.status(&format!("connecting to {endpoint}"));
        let engine = Engine::connect(endpoint).await?;
        report.clear();
        engine.endpoint.warning().inspect(|warning| report.warn(warning));
        Ok(Self {
            commands: Commands::new(&engine.endpoint, results_dir.as_deref()),
            cluster: Cluster::on(engine)?,
            report: report.clone(),
            interrupt: interrupt.clone(),
            results_dir,
        })
    }

    pub(super) async fn lacks_container(&self, id: &str) -> bool {
        matches!(container_status(&self.cluster.engine, id).await, Ok(None | Some(Status::REMOVING)))
    }

    /// Checks what is left of the run after a failed collection, which may explain the failure.
    pub(super) async fn remains(&self, record: &Record, source: &Source) -> LeftOnCluster {
        let look = async {
            match (self.cluster.backend.has_master(record).await, source) {
                (Ok(false), _) => LeftOnCluster::NoRun,
                (_, Source::Container { id, .. } | Source::Keeper(id)) if self.lacks_container(id).await => {
                    LeftOnCluster::NoContainer
                }
                _ => LeftOnCluster::Everything,
            }
        };
        tokio::time::timeout(Duration::from_secs(5), look).await.unwrap_or(LeftOnCluster::Everything)
    }

    /// Gives no warning if the request is slow or fails, because this check must not hold up the run.
    pub(super) async fn warn_of_overcommitment(&self, run: &RunId, nodes: &[Node]) {
        if let Ok(Ok(loads)) =
            tokio::time::timeout(Duration::from_secs(5), self.cluster.backend.loads()).await
        {
            room::overcommitment(run, nodes, &loads).inspect(|warning| self.report.warn(warning));
        }
    }

    /// For `--keep`: marks the run as collected, so that `prune` may remove it.
    pub(super) async fn keep(&self, record: &Record) {
        let (run, prune) = (&record.run, self.commands.command_line(Suggestion::Prune(&record.run)));
        match self.cluster.backend.mark(record, Mark::Collected).await {
            Ok(()) => self.report.note(&format!("run {run} stays on the cluster until `{prune}`")),
            Err(error) => self.report.warn(&format!("run {run} could not be marked as collected: {error:#}")),
        }
    }

    /// The results are safe by now, so a failure here is a warning and the exit code stands.
    pub(super) async fn remove(&self, run: &RunId) {
        let command = self.commands.command_line(Suggestion::ForcePrune(run));
        self.report.set_unfinished(Some(command.clone()));
        self.report.status("removing the run");
        background::finish().await;
        let removed = self.cluster.remove(run).await;
        self.report.clear();
        self.report.set_unfinished(None);
        if let Err(error) = removed {
            let cure = hint_of(&error)
                .map_or(format!("Remove it with: {command}"), |cure| format!("To remove it: {cure}"));
            self.report.warn(&format!("a part of run {run} is left: {error:#}. {cure}"));
        }
    }
}
