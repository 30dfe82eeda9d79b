//! What every command on a cluster works with.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use bollard::models::ContainerStateStatusEnum;

use super::Interrupt;
use crate::cluster::Cluster;
use crate::engine::{Address, Endpoint, Engine};
use crate::names::RunId;
use crate::plan::Record;
use crate::report::Report;
use crate::text::shell_word;

/// A cluster, and the user at our end.
pub struct Session {
    pub cluster: Cluster,
    pub report: Report,
    pub interrupt: Interrupt,
    /// Where results go, if the user said.
    pub results_dir: Option<PathBuf>,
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
            cluster: Cluster::on(engine)?,
            report: report.clone(),
            interrupt: interrupt.clone(),
            results_dir,
        })
    }

    /// A subcommand as the user must type it to reach this cluster and the same results folder.
    pub fn command(&self, words: &str) -> String {
        let endpoint = &self.cluster.engine.endpoint;
        let mut command = format!("runcompss-docker {words}");
        if endpoint.explicit {
            command += &format!(" --s={}", shell_word(endpoint.to_string().trim_start_matches("tcp://")));
        }
        if let Some(dir) =
            self.results_dir.as_ref().filter(|_| words.starts_with("attach") || words.starts_with("stop"))
        {
            command += &format!(" --results-dir={}", shell_word(&dir.to_string_lossy()));
        }
        command
    }

    pub(super) async fn lacks_container(&self, id: &str) -> bool {
        let engine = &self.cluster.engine;
        let Ok(found) = engine.find(|| engine.docker.inspect_container(id, None)).await else { return false };
        found.is_none_or(|container| {
            container.state.and_then(|state| state.status) == Some(ContainerStateStatusEnum::REMOVING)
        })
    }

    pub(super) async fn is_gone(&self, record: &Record) -> bool {
        let found =
            tokio::time::timeout(Duration::from_secs(5), self.cluster.backend.has_master(record)).await;
        matches!(found, Ok(Ok(false)))
    }

    /// The results are safe by now, so a failure here is a warning and the exit code stands.
    pub(super) async fn remove(&self, run: &RunId) {
        let command = self.command(&format!("prune --force {run}"));
        self.report.set_unfinished(Some(command.clone()));
        self.report.status("removing the run");
        let removed = self.cluster.remove(run).await;
        self.report.clear();
        self.report.set_unfinished(None);
        if let Err(error) = removed {
            self.report.warn(&format!("a part of run {run} is left: {error:#}. Remove it with: {command}"));
        }
    }
}
