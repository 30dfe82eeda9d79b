//! Finding a run by its name or its id, and saying whose it is.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep};

use super::ps::RunState;
use crate::cluster::ticket::LEASE;
use crate::cluster::{ObjectsByRun, RunObjects};
use crate::error::{Mistakes, hinted};
use crate::names::RunId;
use crate::plan::{Origin, Record};
use crate::run::Suggestion;
use crate::run::{Session, owner};
use crate::text::{printable, some_of};

const LOST_ITS_PLACE: &str = "lost its place in the queue, since its client has gone";

/// The run's record, for display only: a queued run has just an abridged record.
pub(super) fn shown_record(objects: &RunObjects) -> Option<Record> {
    Record::parse(objects.record.as_ref().or(objects.waiting.as_ref())?).ok()
}

/// Such as "3f2a9c0b17de (nightly, of ana@laptop)".
pub(super) fn describe(run: &RunId, objects: &RunObjects) -> String {
    let Origin { name, owner: its, .. } =
        shown_record(objects).map(|record| record.origin).unwrap_or_default();
    let owner = its.filter(|its| its != owner()).map(|owner| format!("of {owner}"));
    match name.into_iter().chain(owner).collect::<Vec<_>>().join(", ") {
        details if details.is_empty() => run.to_string(),
        details => format!("{run} ({})", printable(&details)),
    }
}

pub(super) fn is_mine(objects: &RunObjects) -> bool {
    shown_record(objects).is_some_and(|record| record.origin.owner.as_deref() == Some(owner()))
}

impl Session {
    pub(super) async fn find(&self, wanted: &str) -> Result<(RunId, RunObjects)> {
        let mut all_runs = self.cluster.backend.all_runs().await?;
        let run = self.choose(wanted, &all_runs)?;
        Ok(all_runs.remove_entry(&run).expect("it was chosen from these"))
    }

    /// Finds the run that `wanted` means: a full id first, then a name, then a prefix of an id.
    pub(super) fn choose(&self, wanted: &str, all_runs: &ObjectsByRun) -> Result<RunId> {
        let has_name =
            |objects| shown_record(objects).is_some_and(|it| it.origin.name.as_deref() == Some(wanted));
        let is_whole_id = all_runs.keys().any(|run| run.as_str() == wanted);
        let mut found: Vec<_> =
            all_runs.iter().filter(|(_, objects)| !is_whole_id && has_name(objects)).collect();
        if found.is_empty() {
            found.extend(all_runs.iter().filter(|(run, _)| run.as_str().starts_with(&wanted.to_lowercase())));
        }
        let hint = format!("`{}` lists the runs", self.commands.command_line(Suggestion::Ps));
        if found.len() > 1 || wanted.is_empty() {
            let runs = some_of(found.iter().map(|(run, objects)| describe(run, objects)));
            return Err(Mistakes::one(hinted(
                format!("'{wanted}' does not name one run; it could be {runs}"),
                hint,
            )));
        }
        let (run, _) = found.pop().ok_or_else(|| {
            hinted(format!("there is no run '{wanted}' at {}", self.cluster.engine.endpoint), hint)
        })?;
        Ok(run.clone())
    }

    /// Says whose run it is, if it is somebody else's.
    pub(super) fn mention_owner(&self, run: &RunId, objects: &RunObjects) {
        if let Some(owner) = shown_record(objects).and_then(|it| it.origin.owner).filter(|its| its != owner())
        {
            self.report.note(&format!("run {run} belongs to {}", printable(&owner)));
        }
    }

    /// Follows a queued run until it has a master or has left the queue.
    pub(super) async fn await_deployment(&self, run: &RunId, mut objects: RunObjects) -> Result<RunObjects> {
        let (mut renewed, mut seen) = (objects.touched, Instant::now());
        while self.state_of(&objects) == RunState::Queued {
            self.report.status(&format!("waiting for run {run} to leave the queue"));
            sleep(Duration::from_secs(3)).await;
            let now = self.cluster.backend.all_runs().await?.remove(run);
            objects = now.with_context(|| format!("run {run} has left the queue"))?;
            if objects.touched != renewed {
                (renewed, seen) = (objects.touched, Instant::now());
            }
            ensure!(seen.elapsed() < LEASE, "run {run} has {LOST_ITS_PLACE}");
        }
        Ok(objects)
    }

    pub(super) fn record_of(&self, run: &RunId, objects: &RunObjects) -> Result<Record> {
        if self.state_of(objects) == RunState::Queued {
            let hint = format!("`{}` waits for it", self.commands.command_line(Suggestion::Attach(run)));
            return Err(hinted(format!("run {run} is still in the queue"), hint));
        }
        let hint =
            format!("`{}` removes what is left of it", self.commands.command_line(Suggestion::Stop(run)));
        let why = if objects.waiting.is_some() { LOST_ITS_PLACE } else { "no master" };
        let label = objects.record.as_deref().ok_or_else(|| hinted(format!("run {run} has {why}"), hint))?;
        Record::parse(label).with_context(|| format!("cannot take over run {run}"))
    }
}
