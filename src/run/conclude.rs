//! The end of a run: results first, removal second.

use std::path::PathBuf;

use anyhow::{Error, Result, anyhow};
use tokio::time::Instant;

use super::collect::{Source, collect};
use super::run_file::{self, Phases};
use super::watch::{Cause, Master, Watch};
use super::{FAILED, Outcome, Session, Signal, TIMED_OUT};
use crate::cluster::{Handle, Mark};
use crate::error::{Hinted, hint_of};
use crate::plan::{Delivery, Files, Record};
use crate::results::{self, Destination, diagnosis};

pub struct Conclusion<'a> {
    pub session: &'a Session,
    pub record: &'a Record,
    pub destination: Destination,
    /// The plan's files, if this client made them.
    pub files: Option<Files>,
    pub keep: bool,
    pub phases: Phases,
}

/// The exit code, and the reason if it is not the application's own.
pub fn verdict(watch: &mut Watch<'_>) -> (u8, Option<Error>) {
    match watch.cause.take() {
        None => watch
            .exit
            .map_or((FAILED, Some(anyhow!("the master ended without a word"))), |(code, _)| (code, None)),
        Some(Cause::Signal(signal)) => (signal.exit_code(), Some(anyhow!("the run was interrupted"))),
        Some(Cause::Stopped) => (Signal::Terminate.exit_code(), Some(anyhow!("the run was stopped"))),
        Some(Cause::Timeout) => {
            (TIMED_OUT, Some(anyhow!("the application ran longer than --timeout, and was stopped")))
        }
        Some(Cause::Failed(error)) => (FAILED, Some(error)),
    }
}

impl Conclusion<'_> {
    pub async fn conclude(mut self, mut watch: Watch<'_>, mut master: Master) -> Outcome {
        let was_stopped = matches!(watch.cause, Some(Cause::Stopped));
        let (code, error) = verdict(&mut watch);
        let mut outcome = Outcome { run: Some(self.record.run.clone()), ..Outcome::ended(code, error) };
        if master == Master::OutOfReach {
            return self.leave(outcome);
        }
        if !watch.may_have_results() {
            // A master that is still starting would go on to run the application.
            self.keep &= matches!(master, Master::Finished | Master::Dead);
            return self.tidy(outcome).await;
        }
        if was_stopped && master == Master::Removed {
            return taken_by_another(outcome);
        }
        if let (Some((from, _)), Some((_, to))) = (watch.started, watch.exit) {
            self.phases.add("application", to.duration_since(from).unsigned_abs());
        }

        let handle = watch.roster.master().map_or(Handle::NotCreated, |master| master.handle.clone());
        if let (Master::Dead, Handle::Container(id)) = (&master, &handle)
            && self.session.lacks_container(id).await
        {
            master = Master::Removed;
        }
        let log_dir = watch.log_dir.clone();
        let source = match (&master, &handle) {
            (Master::Finished | Master::Dead, Handle::Container(id)) => {
                Source::Container { id, log_dir: &log_dir }
            }
            (Master::Finished, _) if self.record.delivery == Delivery::Log => Source::Spools,
            _ => Source::Nowhere,
        };
        let has_files = !matches!(source, Source::Nowhere);

        if master == Master::Finished && !has_files {
            let node = watch.roster.who("master");
            outcome.fail(anyhow!("the results are with {node}, another manager; give its address as --s"));
            return self.leave(outcome);
        }
        if !has_files {
            outcome.code = FAILED;
        }

        self.session.report.status("collecting the results");
        let saved = self.save(&mut watch, source, &outcome).await;
        self.session.report.clear();
        match saved {
            Ok((path, earlier)) => (outcome.results, outcome.earlier) = (Some(path), earlier),
            Err(_) if self.session.is_gone(self.record).await => return taken_by_another(outcome),
            Err(error) => {
                let ended = outcome
                    .error
                    .take()
                    .map_or(format!("the application exited {code}"), |why| why.to_string());
                outcome.fail(error.context(format!("the results could not be collected ({ended})")));
                return self.leave(outcome);
            }
        }
        (outcome.phases, outcome.is_complete) = (self.phases.0.clone(), has_files);
        let mut outcome = if has_files || master == Master::Removed {
            self.tidy(outcome).await
        } else {
            self.strand(outcome, &watch).await
        };
        if let Some(path) = &outcome.results {
            outcome.outputs = results::tools::outputs(path).await;
            let run = diagnosis::Run {
                context: &self.record.context,
                worker_size: self.record.worker_size,
                own_code: outcome.error.is_none().then_some(outcome.code),
                out_of_memory: &watch.roster.out_of_memory,
            };
            outcome.findings = if outcome.code == 0 { Vec::new() } else { diagnosis::diagnose(path, &run) };
        }
        outcome
    }

    async fn save(
        &mut self,
        watch: &mut Watch<'_>,
        source: Source<'_>,
        outcome: &Outcome,
    ) -> Result<(PathBuf, Option<PathBuf>)> {
        let (began, record, staging) = (Instant::now(), self.record, self.destination.stage()?);
        let mut spools = watch.spools.take().ok_or_else(|| anyhow!("the output was not kept"))?;
        let collected = collect(self.session, record, source, &mut spools, self.files.take(), &staging);
        tokio::join!(collected, watch.learn_nodes()).0?;
        self.phases.add("collect", began.elapsed());
        run_file::write(staging.path(), record, outcome, &watch.roster, &self.phases)?;
        staging.publish()
    }

    /// Removes the run, or with `--keep` notes that it may be removed.
    async fn tidy(&self, outcome: Outcome) -> Outcome {
        let (session, run) = (self.session, &self.record.run);
        if !self.keep {
            session.remove(run).await;
            return outcome;
        }
        match session.cluster.backend.mark(self.record, Mark::Collected).await {
            Ok(()) => session.report.note(&format!(
                "run {run} stays on the cluster until `{}`",
                session.command(&format!("prune {run}"))
            )),
            Err(error) => {
                session.report.warn(&format!("run {run} could not be marked as collected: {error:#}"))
            }
        }
        outcome
    }

    /// The master's files exist only on a node that we cannot read, so the master stays.
    async fn strand(&self, mut outcome: Outcome, watch: &Watch<'_>) -> Outcome {
        if let Err(error) = self.session.cluster.backend.dismiss_workers(self.record).await {
            self.session.report.warn(&format!("the workers could not be removed: {error:#}"));
        }
        let hint = format!(
            "only the output came back. The files are in the container of {}, where `docker cp` can read them. \
             If that node was only away, try `{}`. To remove the run: {}",
            watch.roster.who("master"),
            self.session.command(&format!("attach {}", self.record.run)),
            self.session.command(&format!("prune --force {}", self.record.run)),
        );
        outcome.error = Some(with_hint(outcome.error.take(), hint));
        outcome
    }

    /// Leaves the run on the cluster, and says how to finish it.
    fn leave(&self, mut outcome: Outcome) -> Outcome {
        let command = self.session.command(&format!("attach {}", self.record.run));
        let cure =
            outcome.error.as_ref().and_then(hint_of).map(|cure| format!("{cure}. ")).unwrap_or_default();
        let error = with_hint(
            outcome.error.take(),
            format!("{cure}The run is still on the cluster; finish it with: {command}"),
        );
        outcome.fail(error);
        outcome
    }
}

/// Two clients followed the run, and the other was quicker.
fn taken_by_another(mut outcome: Outcome) -> Outcome {
    if outcome.code == 0 {
        outcome.code = FAILED;
    }
    outcome.is_complete = true;
    outcome.error = Some(anyhow!("the run has ended, and another client has collected or removed it"));
    outcome
}

fn with_hint(error: Option<Error>, hint: String) -> Error {
    let error = error.unwrap_or_else(|| anyhow!("the master's files are out of reach"));
    let hinted = Hinted::new(error.to_string(), hint);
    let causes: Vec<_> = error.chain().skip(1).map(ToString::to_string).collect();
    if causes.is_empty() { hinted.into() } else { anyhow!(causes.join(": ")).context(hinted) }
}
