//! `ps`.

use std::time::Duration;

use anyhow::Result;
use futures::{StreamExt, stream};
use serde::Serialize;

use super::find::{is_mine, shown_record};
use crate::cluster::ticket::LEASE;
use crate::cluster::{DEPLOY_TIME, Handle, Mark, Member, RunObjects, State};
use crate::engine::time_of;
use crate::names::{ContextDir, RunId};
use crate::plan::Record;
use crate::protocol::worker_number;
use crate::run::Session;
use crate::run::log::latest_counts;

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum RunState {
    /// The run's client is waiting for room on the cluster.
    Queued,
    Starting,
    Running,
    /// The run has ended, and its results have not been collected.
    Ended,
    /// The results have been collected, and `--keep` left the run on the cluster.
    Collected,
    /// The master's node is down.
    Unreachable,
    /// Objects with no master: a client died as it deployed or removed them.
    Leftover,
}

/// A row of `ps`. Fields are only ever added.
#[derive(Serialize)]
pub struct PsRow {
    pub run: RunId,
    pub state: RunState,
    pub exit_code: Option<i64>,
    pub image: Option<String>,
    /// The image without its digest, for the table.
    #[serde(skip)]
    pub image_name: Option<String>,
    pub workers: Option<u32>,
    pub started: Option<String>,
    /// `tasks_done` and `tasks_total` are known only if runcompss was given `-m`.
    pub tasks_done: Option<u64>,
    pub tasks_total: Option<u64>,
    pub name: Option<String>,
    /// `None` for a run of an earlier release, which did not store the owner.
    pub owner: Option<String>,
    pub context: Option<ContextDir>,
    pub arguments: Option<Vec<String>>,
    /// For the table: how long the run has waited or run, or how long it took.
    #[serde(skip)]
    pub elapsed: Option<Duration>,
}

fn master_state(objects: &RunObjects) -> Option<&State> {
    objects.master().map(|master| &master.state)
}

impl Session {
    pub(super) fn state_of(&self, objects: &RunObjects) -> RunState {
        let is_old = objects.touched.is_none_or(|time| time + DEPLOY_TIME < self.cluster.engine.clock());
        let is_starting = |state: &State| matches!(state, State::Pending(_) | State::Unplaceable(_));
        // A worker that is being replaced, or that the run does not wait for, does not make the run count as starting.
        let record = objects.record.as_deref().and_then(|label| Record::parse(label).ok());
        let at_start = record.as_ref().map(|record| record.workers);
        let is_awaited = |it: &&Member| it.earlier.is_empty() && worker_number(&it.name) <= at_start;
        let unstarted = objects.members.iter().filter(is_awaited).filter(|it| is_starting(&it.state));
        let spare = record.map_or(0, |record| record.workers - record.workers_to_start()) as usize;
        match master_state(objects) {
            _ if objects.record.is_none() && objects.waiting.is_some() => {
                let has_lapsed =
                    objects.touched.is_some_and(|time| time + LEASE < self.cluster.engine.clock());
                if has_lapsed { RunState::Leftover } else { RunState::Queued }
            }
            // The master is made before the workers, so workers without one are not being deployed.
            _ if objects.record.is_none() => {
                if is_old || objects.has_role("worker") {
                    RunState::Leftover
                } else {
                    RunState::Starting
                }
            }
            _ if objects.has_role(Mark::Collected.role()) => RunState::Collected,
            Some(State::Ended { .. }) => RunState::Ended,
            Some(State::NodeDown) => RunState::Unreachable,
            Some(State::Removed) | None if is_old => RunState::Leftover,
            None => RunState::Starting,
            Some(master) if is_starting(master) || unstarted.count() > spare => RunState::Starting,
            Some(_) => RunState::Running,
        }
    }

    /// How long the run has waited or run, or how long it took, by the cluster's clock.
    async fn elapsed(&self, objects: &RunObjects) -> Option<Duration> {
        let engine = &self.cluster.engine;
        let end = match objects.master() {
            Some(Member {
                state: State::Ended { .. }, ended: None, handle: Handle::Container(id), ..
            }) => {
                let container = engine.docker.inspect_container(id, None).await.ok()?;
                time_of(&container.state?.finished_at?)?
            }
            Some(Member { state: State::Ended { .. }, ended, .. }) => (*ended)?,
            _ => engine.clock(),
        };
        Some(end.duration_since(objects.began?).unwrap_or_default())
    }

    /// Oldest first.
    pub async fn list(&self, only_mine: bool) -> Result<Vec<PsRow>> {
        let row = async |(run, objects): (RunId, RunObjects)| {
            let record = shown_record(&objects);
            let is_readable = |master: &&Member| {
                master.state != State::NodeDown && record.as_ref().is_some_and(Record::is_monitored)
            };
            let counts = match objects.master().filter(is_readable) {
                Some(master) => latest_counts(&self.cluster.engine, &master.handle).await,
                None => None,
            };
            PsRow {
                tasks_done: counts.map(|counts| counts.done),
                tasks_total: counts.map(|counts| counts.known),
                run,
                state: self.state_of(&objects),
                exit_code: if let Some(State::Ended { code, .. }) = master_state(&objects) {
                    *code
                } else {
                    None
                },
                image: record.as_ref().map(|record| record.image.clone()),
                image_name: record.as_ref().map(|record| record.image_name().to_owned()),
                workers: record.as_ref().map(|record| objects.workers(record.workers).len() as u32),
                name: record.as_ref().and_then(|record| record.origin.name.clone()),
                owner: record.as_ref().and_then(|record| record.origin.owner.clone()),
                context: record.as_ref().map(|record| record.context.clone()),
                arguments: record.as_ref().map(|record| record.arguments.clone()),
                elapsed: self.elapsed(&objects).await,
                started: record.map(|record| record.started),
            }
        };
        let mut all_runs = self.cluster.backend.all_runs().await?;
        all_runs.retain(|_, objects| !only_mine || is_mine(objects));
        let mut rows: Vec<_> = stream::iter(all_runs).map(&row).buffered(8).collect().await;
        rows.sort_by(|a, b| a.started.cmp(&b.started));
        Ok(rows)
    }
}
