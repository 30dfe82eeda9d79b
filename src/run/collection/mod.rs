//! Brings a run's files into a results folder.

mod download;
mod generated;
mod run_file;

use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use flate2::read::GzDecoder;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

pub use run_file::Phases;

use super::log::{Channel, Spools};
use super::machine::{Machine, Source, Verdict};
use super::{Outcome, Session};
use crate::error::Mistakes;
use crate::names::ContextDir;
use crate::plan::{Files, Record};
use crate::results::{self, Destination, LOGS_DIR, STDERR_LOG, STDOUT_LOG, diagnosis, unpack, write_file};
use download::download;

pub struct Collection {
    destination: Destination,
    pub spools: Spools,
    /// The plan's files and the phases so far, if this client deployed the run.
    pub deployed: Option<(Files, Phases)>,
}

/// A results folder that is in its place.
pub struct Saved {
    path: PathBuf,
    earlier: Option<PathBuf>,
    phases: Phases,
}

impl Collection {
    /// Fails now if the results would have nowhere to go.
    pub fn new(session: &Session, context: &ContextDir) -> Result<Self> {
        let destination = Destination::new(session.results_dir.as_deref(), context).map_err(Mistakes::one)?;
        Ok(Self { spools: Spools::new(&destination)?, destination, deployed: None })
    }

    pub async fn save(
        &mut self,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        source: &Source,
        verdict: Verdict,
    ) -> Result<Saved> {
        session.report.status("collecting the results");
        let (began, staging) = (Instant::now(), self.destination.stage()?);
        for (channel, name) in [(Channel::Stdout, STDOUT_LOG), (Channel::Stderr, STDERR_LOG)] {
            write_file(&staging.path().join(name), self.spools.read(channel)?)?;
        }
        let context = staging.path().join(results::context_folder(&record.context));
        let logs = staging.path().join(LOGS_DIR);
        let (fetched, files) = tokio::join!(
            fetch(session, record, source, &mut self.spools, &context, &logs),
            generated::gather(session, record, self.deployed.as_ref().map(|(files, _)| files)),
        );
        let files = fetched.and(files)?;
        [&context, &logs].into_iter().try_for_each(std::fs::create_dir_all)?;
        generated::write(&files, staging.path(), &context)?;

        let mut phases = self.deployed.as_ref().map(|(_, phases)| phases.clone()).unwrap_or_default();
        machine.start().filter(|_| self.deployed.is_some()).inspect(|start| phases.add("start", start.seen));
        machine.application_time().inspect(|time| phases.add("application", *time));
        phases.add("collect", began.elapsed());
        run_file::write(staging.path(), record, verdict, machine.workers(), &phases)?;
        let (path, earlier) = staging.publish()?;
        session.report.clear();
        Ok(Saved { path, earlier, phases })
    }
}

async fn fetch(
    session: &Session,
    record: &Record,
    source: &Source,
    spools: &mut Spools,
    context: &Path,
    logs: &Path,
) -> Result<()> {
    match source {
        Source::Container { id, log_dir, may_be_gone } => {
            ensure!(!(*may_be_gone && session.lacks_container(id).await), "the master is being removed");
            let (engine, path) = (&session.cluster.engine, record.context.to_string());
            let (first, second) =
                tokio::join!(download(engine, id, &path, context), download(engine, id, log_dir, logs));
            first.and(second)
        }
        Source::Log => {
            for (channel, into) in [(Channel::Context, context.to_owned()), (Channel::Logs, logs.to_owned())]
            {
                if let Some(archive) = spools.archive(channel)? {
                    spawn_blocking(move || unpack(BufReader::new(GzDecoder::new(archive)), &into)).await??;
                }
            }
            Ok(())
        }
        Source::Nowhere => Ok(()),
    }
}

impl Saved {
    /// Adds where the results are, and what they show.
    pub async fn describe(self, outcome: &mut Outcome, record: &Record, machine: &Machine<'_>) {
        outcome.outputs = results::tools::outputs(&self.path).await;
        if outcome.code != 0 {
            let run = diagnosis::Run {
                context: &record.context,
                worker_size: record.worker_size,
                own_code: outcome.error.is_none().then_some(outcome.code),
                out_of_memory: machine.workers().out_of_memory(),
            };
            outcome.findings = diagnosis::diagnose(&self.path, &run);
        }
        (outcome.results, outcome.earlier, outcome.phases) = (Some(self.path), self.earlier, self.phases.0);
    }
}
