//! Runs that are already on the cluster: `ps`, `logs`, `attach`, `stop` and `prune`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::Serialize;

use super::conclude::{Conclusion, Phases};
use super::follow::{DAMAGED, Follower, Item};
use super::frames::{Channel, Frame};
use super::sink::{Echo, Spools};
use super::watch::{Cause, Until, Watch};
use super::{FAILED, Outcome, Session, if_any, reason};
use crate::cluster::{self, DEPLOY_TIME, Handle, Holding, Mark, State};
use crate::engine::PATIENCE;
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
        let is_old =
            holding.touched.is_none_or(|time| time + DEPLOY_TIME < cluster::clock(&self.cluster.engine));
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

    async fn find(&self, prefix: &str) -> Result<(RunId, Holding)> {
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

    fn record_of(&self, run: &RunId, holding: &Holding) -> Result<Record> {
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

    /// Prints the application's output, and changes nothing.
    pub async fn logs(&self, prefix: &str, follow: bool) -> Result<()> {
        let (run, mut holding) = self.find(prefix).await?;
        self.record_of(&run, &holding)?;
        let mut echo = Echo::new(&self.interrupt, &self.report);
        let (mut follower, mut is_last_read, mut quiet_since) = (None, false, Instant::now());
        loop {
            let master = holding.master();
            let is_alive = match master.map(|master| &master.state) {
                Some(State::NodeDown) => {
                    return Err(anyhow!("the master's node is down, and its log with it"));
                }
                Some(State::Ended { .. } | State::Removed) | None => false,
                Some(_) => true,
            };
            if let Some(master) = master.filter(|master| master.handle != Handle::NotCreated) {
                let follower = follower
                    .get_or_insert_with(|| Follower::new(&self.cluster.engine, master.handle.clone()));
                if !(follow && is_alive || is_last_read) {
                    follower.catch_up();
                    (is_last_read, quiet_since) = (true, Instant::now());
                }
                ensure!(
                    !is_last_read || quiet_since.elapsed() < PATIENCE,
                    "the log of {} cannot be read",
                    reason::who(master)
                );
            } else if !(follow && is_alive) {
                return Ok(());
            }
            // A quiet spell is the time to ask whether the master is still there.
            loop {
                let next = if_any(follower.as_mut().map(Follower::next));
                let Ok(item) = tokio::time::timeout(Duration::from_secs(2), next).await else { break };
                quiet_since = Instant::now();
                match item {
                    Item::Damaged => self.report.warn(DAMAGED),
                    Item::Frame(_, Frame::Data(channel, bytes))
                        if !echo.write(channel, &bytes).await && channel == Channel::Stdout =>
                    {
                        return Ok(());
                    }
                    Item::Frame(_, Frame::Exit { .. }) | Item::CaughtUp => return Ok(()),
                    _ => {}
                }
            }
            holding.members = self.cluster.backend.survey(&run).await?;
        }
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
