//! `ps`, and finding a run by its id.

use anyhow::{Context, Result};
use futures::{StreamExt, stream};
use serde::Serialize;

use crate::cluster::{DEPLOY_TIME, Holding, Mark, Member, State};
use crate::error::{Mistakes, hinted};
use crate::names::RunId;
use crate::plan::Record;
use crate::run::Session;
use crate::run::log::latest_counts;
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
    /// These two need `-m`.
    pub tasks_done: Option<u64>,
    pub tasks_total: Option<u64>,
}

fn master_state(holding: &Holding) -> Option<&State> {
    holding.master().map(|master| &master.state)
}

impl Session {
    pub(super) fn state_of(&self, holding: &Holding) -> RunState {
        let is_old = holding.touched.is_none_or(|time| time + DEPLOY_TIME < self.cluster.engine.clock());
        let is_starting = |state: &State| matches!(state, State::Pending(_) | State::Unplaceable(_));
        // A worker that is being replaced, or that the run does not wait for, holds nothing up.
        let unstarted = holding.members.iter().filter(|it| is_starting(&it.state) && it.earlier.is_empty());
        let record = holding.record.as_deref().and_then(|label| Record::parse(label).ok());
        let spare = record.map_or(0, |record| record.workers - record.workers_to_start()) as usize;
        match master_state(holding) {
            // The master is made before the workers, so workers without one are not being deployed.
            _ if holding.record.is_none() => {
                if is_old || holding.has_role("worker") {
                    RunState::Leftover
                } else {
                    RunState::Starting
                }
            }
            _ if holding.has_role(Mark::Collected.role()) => RunState::Collected,
            Some(State::Ended { .. }) => RunState::Ended,
            Some(State::NodeDown) => RunState::Unreachable,
            Some(State::Removed) | None if is_old => RunState::Leftover,
            None => RunState::Starting,
            Some(master) if is_starting(master) || unstarted.count() > spare => RunState::Starting,
            Some(_) => RunState::Running,
        }
    }

    /// Oldest first.
    pub async fn list(&self) -> Result<Vec<Listed>> {
        let row = async |(run, holding): (RunId, Holding)| {
            let record = holding.record.as_deref().and_then(|label| Record::parse(label).ok());
            let is_readable = |master: &&Member| {
                master.state != State::NodeDown && record.as_ref().is_some_and(Record::is_monitored)
            };
            let counts = match holding.master().filter(is_readable) {
                Some(master) => latest_counts(&self.cluster.engine, &master.handle).await,
                None => None,
            };
            Listed {
                tasks_done: counts.map(|counts| counts.done),
                tasks_total: counts.map(|counts| counts.known),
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
        let holdings = self.cluster.backend.holdings().await?;
        let mut rows: Vec<_> = stream::iter(holdings).map(&row).buffered(8).collect().await;
        rows.sort_by(|a, b| a.started.cmp(&b.started));
        Ok(rows)
    }

    pub(super) async fn find(&self, prefix: &str) -> Result<(RunId, Holding)> {
        let mut found = self.cluster.backend.holdings().await?;
        found.retain(|run, _| run.as_str().starts_with(&prefix.to_lowercase()));
        let hint = format!("`{}` lists the runs", self.commands.spell("ps"));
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
        let hint = format!("`{}` removes what is left of it", self.commands.spell(&format!("stop {run}")));
        let label =
            holding.record.as_deref().ok_or_else(|| hinted(format!("run {run} has no master"), hint))?;
        Record::parse(label).with_context(|| format!("cannot take over run {run}"))
    }
}
