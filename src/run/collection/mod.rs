//! Brings a run's files into a results folder.

mod download;
mod fetch;
mod generated;
mod run_file;

use std::path::PathBuf;

use anyhow::Result;
use tokio::time::Instant;

pub use fetch::NeedsRestOfLog;
pub use run_file::Phases;

use super::log::{Channel, Spools};
use super::machine::{Machine, Source};
use super::{Outcome, Session};
use crate::error::Mistakes;
use crate::names::ContextDir;
use crate::plan::{Files, Record};
use crate::results::{self, Destination, Remarks, STDERR_LOG, STDOUT_LOG, diagnosis, write_file};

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

    /// Also returns the workers whose archives were refused, each with the reason.
    pub async fn save(
        &mut self,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        source: &Source,
    ) -> Result<(Saved, Vec<(String, String)>)> {
        session.report.status("collecting the results");
        let (began, staging) = (Instant::now(), self.destination.stage()?);
        for (channel, name) in [(Channel::Stdout, STDOUT_LOG), (Channel::Stderr, STDERR_LOG)] {
            write_file(&staging.path().join(name), self.spools.read(channel)?)?;
        }
        let (remarks, files) = tokio::join!(
            fetch::fetch(session, record, source, &mut self.spools, staging.path()),
            generated::gather(session, record, self.deployed.as_ref().map(|(files, _)| files)),
        );
        let Remarks { warnings, refused } = remarks?;
        generated::write(
            &files?,
            staging.path(),
            &staging.path().join(results::context_folder(&record.context)),
        )?;

        let mut phases = self.deployed.as_ref().map(|(_, phases)| phases.clone()).unwrap_or_default();
        machine.start().filter(|_| self.deployed.is_some()).inspect(|start| phases.add("start", start.seen));
        let (application, gathering) = machine.logged_times().unzip();
        application.inspect(|time| phases.add("application", *time));
        phases.add("collect", began.elapsed() + gathering.unwrap_or_default());
        let verdict = machine.verdict_with(source, &refused);
        run_file::write(staging.path(), record, verdict, machine.workers(), &phases)?;
        let (path, earlier) = staging.publish()?;
        session.report.clear();
        warnings.iter().for_each(|warning| session.report.warn(warning));
        Ok((Saved { path, earlier, phases }, refused))
    }
}

impl Saved {
    /// Adds where the results are, and what they show.
    pub async fn describe(self, outcome: &mut Outcome, record: &Record, machine: &Machine<'_>) {
        outcome.outputs = results::tools::outputs(&self.path).await;
        if outcome.code != 0 && machine.own_code() != Some(0) {
            let run = diagnosis::Run {
                context: &record.context,
                worker_size: record.worker_size,
                own_code: machine.own_code(),
                absent: machine.workers().absent(),
                out_of_memory: machine.workers().out_of_memory(),
            };
            outcome.findings = diagnosis::diagnose(&self.path, &run);
        }
        (outcome.results, outcome.earlier, outcome.phases) = (Some(self.path), self.earlier, self.phases.0);
    }
}
