//! Runs that are already on the cluster: `ps`, `attach`, `stop` and `prune`.

use anyhow::{Context, Result};
use serde::Serialize;

use super::conclude::Conclusion;
use super::run_file::Phases;
use super::spools::Spools;
use super::watch::{Cause, Until, Watch};
use super::{FAILED, Outcome, Session};
use crate::cluster::{DEPLOY_TIME, Holding, Mark, State};
use crate::error::{Mistakes, hinted};
use crate::names::RunId;
use crate::plan::Record;
use crate::results::Destination;
use crate::text::some_of;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    Starting,
    Running,
    /// Its results wait on the cluster.
    Ended,
    /// It was kept with `--keep`.
    Collected,
    /// The master's node is down.
    Unreachable,
    /// Objects with no master: a client died as it deployed or removed them.
    Leftover,
}

/// A row of `ps`. Fields are only ever added.
#[derive(Serialize)]
pub struct Listed {
    pub run: RunId,
    pub state: RunState,
    pub exit_code: Option<i64>,
    pub image: Option<String>,
    /// Without the digest, for the table.
    #[serde(skip)]
    pub image_name: Option<String>,
    pub workers: Option<u32>,
    pub started: Option<String>,
}

fn master_state(holding: &Holding) -> Option<&State> {
    holding.master().map(|master| &master.state)
}

impl Session {
    fn state_of(&self, holding: &Holding) -> RunState {
        let has = |role: &str| holding.roles.iter().any(|has| has == role);
        let is_old = holding.touched.is_none_or(|time| time + DEPLOY_TIME < self.cluster.clock());
        let is_starting = |state: &State| matches!(state, State::Pending(_) | State::Unplaceable(_));
        match master_state(holding) {
            // The master is made before the workers, so workers without one are not being deployed.
            _ if holding.record.is_none() => {
                if is_old || has("worker") {
                    RunState::Leftover
                } else {
                    RunState::Starting
                }
            }
            _ if has(Mark::Collected.role()) => RunState::Collected,
            Some(State::Ended { .. }) => RunState::Ended,
            Some(State::NodeDown) => RunState::Unreachable,
            Some(State::Removed) | None if is_old => RunState::Leftover,
            None => RunState::Starting,
            Some(_) if holding.members.iter().any(|member| is_starting(&member.state)) => RunState::Starting,
            Some(_) => RunState::Running,
        }
    }

    /// Oldest first.
    pub async fn list(&self) -> Result<Vec<Listed>> {
        let row = |(run, holding): (RunId, Holding)| {
            let record = holding.record.as_deref().and_then(|label| Record::parse(label).ok());
            Listed {
                run,
                state: self.state_of(&holding),
                exit_code: if let Some(State::Ended { code, .. }) = master_state(&holding) {
                    *code
                } else {
                    None
                },
                image: record.as_ref().map(|record| record.image.clone()),
                image_name: record.as_ref().map(|record| record.image_name().to_owned()),
                workers: record.as_ref().map(|record| record.workers),
                started: record.map(|record| record.started),
            }
        };
        let mut rows: Vec<_> = self.cluster.backend.holdings().await?.into_iter().map(row).collect();
        rows.sort_by(|a, b| a.started.cmp(&b.started));
        Ok(rows)
    }

    pub(super) async fn find(&self, prefix: &str) -> Result<(RunId, Holding)> {
        let mut found = self.cluster.backend.holdings().await?;
        found.retain(|run, _| run.as_str().starts_with(&prefix.to_lowercase()));
        let hint = format!("`{}` lists the runs", self.command("ps"));
        if found.len() > 1 || prefix.is_empty() {
            let runs = some_of(found.keys().map(RunId::as_str));
            return Err(Mistakes::one(hinted(
                format!("'{prefix}' does not name one run; it could be {runs}"),
                hint,
            )));
        }
        found.pop_first().ok_or_else(|| {
            hinted(format!("there is no run '{prefix}' at {}", self.cluster.engine.endpoint), hint)
        })
    }

    pub(super) fn record_of(&self, run: &RunId, holding: &Holding) -> Result<Record> {
        let hint = format!("`{}` removes what is left of it", self.command(&format!("stop {run}")));
        let label =
            holding.record.as_deref().ok_or_else(|| hinted(format!("run {run} has no master"), hint))?;
        Record::parse(label).with_context(|| format!("cannot take over run {run}"))
    }

    /// Follows a run to its end, or with `stop` ends it; then collects and removes it.
    pub async fn take_over(&self, prefix: &str, stop: bool, keep: bool) -> Result<Outcome> {
        let (run, holding) = self.find(prefix).await?;
        if stop && holding.record.is_none() {
            self.cluster.remove(&run).await?;
            self.report.step(&format!("Removed what was left of run {run}"));
            return Ok(Outcome::default());
        }
        let record = self.record_of(&run, &holding)?;
        let destination =
            Destination::new(self.results_dir.as_deref(), &record.context).map_err(Mistakes::one)?;
        self.report.set_unfinished(Some(self.command(&format!("stop {run}"))));
        let mut watch = Watch::new(self, &record, Some(Spools::new(&destination)?), !stop, false);
        let master = watch.run(Until::Ended, stop.then_some(Cause::Stopped)).await;
        let never_ran = !watch.may_have_results();
        let conclusion = Conclusion {
            session: self,
            record: &record,
            destination,
            files: None,
            keep,
            phases: Phases::default(),
        };
        let mut outcome = conclusion.conclude(watch, master).await;
        // `stop` did what it was asked; how the run ended is in run.json.
        if stop && (outcome.code != FAILED || never_ran || outcome.is_complete) {
            self.report.step(
                &outcome
                    .error
                    .take()
                    .map_or(format!("Run {run} had already ended"), |why| format!("Run {run}: {why:#}")),
            );
            outcome.run = None;
            outcome.code = 0;
        }
        Ok(outcome)
    }

    /// Removes the runs that have ended, or one of them, and returns their ids.
    pub async fn prune(&self, prefix: Option<&str>, force: bool) -> Result<Vec<RunId>> {
        let holdings = match prefix {
            Some(prefix) => [self.find(prefix).await?].into(),
            None => self.cluster.backend.holdings().await?,
        };
        let mut removed = Vec::new();
        for (run, holding) in holdings {
            let state = if prefix.is_some() && holding.record.is_none() {
                RunState::Leftover
            } else {
                self.state_of(&holding)
            };
            match state {
                RunState::Starting | RunState::Running if prefix.is_some() => {
                    return Err(hinted(format!("run {run} is live"), format!("`{}` ends it", self.command(&format!("stop {run}")))));
                }
                RunState::Starting | RunState::Running => {}
                RunState::Ended | RunState::Unreachable if !force => self.report.note(&format!(
                    "run {run} holds results that nobody has collected; `{}` collects them, and --force drops them",
                    self.command(&format!("attach {run}"))
                )),
                _ => {
                    self.cluster.remove(&run).await.with_context(|| format!("cannot remove run {run}"))?;
                    removed.push(run);
                }
            }
        }
        Ok(removed)
    }
}
