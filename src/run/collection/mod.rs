//! Brings a run's files into a results folder.

mod download;
mod generated;
mod run_file;
mod shared;
mod sources;
pub mod summary;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use tokio::time::Instant;

pub use download::EndedMaster;
pub use run_file::Phases;
pub use shared::Shared;

use super::live_master::Master;
use super::log::{Follower, Spools};
use super::machine::{Machine, Source, Verdict};
use super::preflight::checkpoints;
use super::{FAILED, Outcome, Session};
use crate::error::Mistakes;
use crate::names::ContextDir;
use crate::plan::{Files, Record};
use crate::protocol::MASTER;
use crate::protocol::log::Channel;
use crate::results::diagnosis::Finding;
use crate::results::page::{self, Status};
use crate::results::{
    self, Assembly, Destination, PAGE_FILE, Remarks, STDERR_LOG, STDOUT_LOG, Staging, TASKS_LOG, write_file,
};
use crate::text::some_of;
use crate::transfer::Part;
use sources::{FromContainer, FromLiveRun, FromLog, MASTERS_PARTS, assemble};

pub struct Collection {
    destination: Destination,
    pub spools: Spools,
    /// The plan's files and the phases so far, if this client deployed the run.
    pub deployed: Option<(Files, Phases)>,
    /// Set by `fetch`, whose snapshot must not displace the run's final results.
    pub keeps_final_results: bool,
}

/// A finished results folder, moved to its final path.
pub struct Saved {
    path: PathBuf,
    earlier: Option<PathBuf>,
    phases: Phases,
    findings: Vec<Finding>,
    usage: Option<String>,
    advice: Option<String>,
}

/// A staging folder that is receiving the run's files, and the data for the files that the client adds to it.
struct Draft {
    staging: Staging,
    files: Files,
    warnings: Vec<String>,
    phases: Phases,
}

/// How the run stands as its results are written.
enum Stage {
    Ended(Verdict),
    /// The run goes on. Holds its progress line, if there is one.
    Running(Option<String>),
}

impl Collection {
    /// Fails now if the results would have nowhere to go.
    pub fn new(session: &Session, context: &ContextDir) -> Result<Self> {
        Self::at(session.results_dir.as_deref(), context)
    }

    pub fn at(place: Option<&Path>, context: &ContextDir) -> Result<Self> {
        let destination = Destination::new(place, context).map_err(Mistakes::one)?;
        Ok(Self {
            spools: Spools::new(&destination)?,
            destination,
            deployed: None,
            keeps_final_results: false,
        })
    }

    /// Writes the stdout, stderr and task output received so far, replacing earlier versions. Failing to write the task
    /// output only returns a warning, since the results are complete without it.
    pub fn write_output(&mut self, results: &Path) -> Result<Option<String>> {
        fs::create_dir_all(results.join("debug"))?;
        let mut write = |channel, name| {
            let file = results.join(name);
            _ = fs::remove_file(&file);
            write_file(&file, self.spools.read(channel)?).inspect_err(|_| _ = fs::remove_file(&file))
        };
        write(Channel::Stdout, STDOUT_LOG).and_then(|()| write(Channel::Stderr, STDERR_LOG))?;
        Ok(write(Channel::Tasks, TASKS_LOG).err().map(|error| format!("{TASKS_LOG} is left out: {error:#}")))
    }

    /// For `fetch`: the destination folder, if another client has already put the run's final results there.
    pub fn superseded(&self, record: &Record) -> Option<&Path> {
        let folder = self.destination.path();
        (self.keeps_final_results && run_file::holds_final_results_of(folder, &record.run)).then_some(folder)
    }

    /// Saves the results of a run that has ended. Also returns each container from which some files could not be
    /// collected, with the reason.
    pub async fn save(
        &mut self,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        (source, follower): (&Source, Option<&mut Follower<'_>>),
    ) -> Result<(Saved, Vec<(String, String)>)> {
        session.report.status("collecting the results");
        let (began, mut draft) = (Instant::now(), self.draft(self.destination.stage()?)?);
        let assembly =
            Assembly::new(draft.staging.path(), &record.context, None).without(record.data_in_context());
        // On a plain engine the generated files are read from the master's container too, so both requests below must
        // wait until it is readable.
        if let Source::Container { id, .. } = source {
            EndedMaster::open(&session.cluster.engine, id).await?;
        }
        let (remarks, files) = tokio::join!(
            assemble_ended(session, record, source, (&mut self.spools, follower), assembly),
            generated::gather(
                session,
                record,
                self.deployed.as_ref().map(|(files, _)| files),
                &machine.packages
            ),
        );
        let Remarks { warnings, refused, .. } = remarks?;
        draft.warnings.extend(warnings);
        draft.files = files?;

        if let Some((_, phases)) = &self.deployed {
            draft.phases = phases.clone();
            machine.start().inspect(|start| draft.phases.add("start", start.seen));
        }
        let (application, gathering) = machine.logged_times().unzip();
        application.inspect(|time| draft.phases.add("application", *time));
        draft.phases.add("collect", began.elapsed() + gathering.unwrap_or_default());
        let stage = Stage::Ended(machine.verdict_with(source, &refused));
        Ok((self.publish(draft, session, record, machine, stage)?, refused))
    }

    /// For `fetch`: saves the results of a run that is still going. `progress` is its progress line.
    pub async fn save_so_far(
        &mut self,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        (master, progress): (&Master<'_>, Option<String>),
    ) -> Result<Outcome> {
        session.report.status("fetching the results");
        let (began, mut draft) = (Instant::now(), self.draft(self.destination.stage()?)?);
        let assembly = Assembly::new(draft.staging.path(), &record.context, Some(self.destination.path()));
        let mut route = FromLiveRun::new(master, &self.destination, &session.report);
        let parts =
            MASTERS_PARTS.into_iter().chain(machine.workers().numbers().into_iter().map(Part::Worker));
        // Missing files are not reported: the running application may have deleted a file since it was listed.
        let Remarks { warnings, refused, .. } =
            assemble(&mut route, parts, assembly).await.context("cannot fetch the master's files")?;
        draft.warnings.extend(warnings.into_iter().chain(route.warnings()));
        draft.files = generated::gather(session, record, None, &machine.packages).await?;
        draft.phases.add("collect", began.elapsed());
        let saved = self.publish(draft, session, record, machine, Stage::Running(progress))?;
        session.report.step(&format!("Fetched what run {} has so far; it goes on", record.run));
        let failures = some_of(refused.iter().map(|(worker, why)| format!("{worker}: {why}")));
        let mut outcome = match refused.is_empty() {
            true => Outcome::default(),
            false => {
                Outcome::ended(FAILED, Some(anyhow!(failures).context("some files could not be fetched")))
            }
        };
        saved.describe(&mut outcome).await;
        Ok(outcome)
    }

    fn draft(&mut self, staging: Staging) -> Result<Draft> {
        let warnings = self.write_output(staging.path())?.into_iter().collect();
        Ok(Draft { staging, files: Files::new(), warnings, phases: Phases::default() })
    }

    fn publish(
        &self,
        Draft { staging, files, mut warnings, phases }: Draft,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        stage: Stage,
    ) -> Result<Saved> {
        ensure!(self.superseded(record).is_none(), "the run's last results are there already");
        let folder = staging.path().to_owned();
        let context = folder.join(results::context_folder(&record.context));
        generated::write(&files, &folder, &context)?;
        let marked = record.checkpoints.iter().try_for_each(|saved| checkpoints::mark(saved, &context));
        warnings.extend(marked.err().map(|error| format!("{error:#}")));
        warnings.extend(record.records_provenance().then(|| results::provenance::failure(&folder)).flatten());
        let (verdict, status, mut findings) = match &stage {
            Stage::Ended(verdict) => {
                (Some(verdict), summary::ended(verdict), summary::diagnose(&folder, record, machine, verdict))
            }
            Stage::Running(progress) => (None, Status::Running(progress.clone()), Vec::new()),
        };
        run_file::write(&folder, record, verdict, machine, &phases)?;
        let began = Instant::now();
        let html =
            page::render(&folder, &summary::for_page(record, machine, status, &phases, &findings), None);
        // The results are complete without the page, so a failure is only a warning.
        warnings.extend(
            write_file(&folder.join(PAGE_FILE), html.as_bytes()).err().map(|error| format!("{error:#}")),
        );
        tracing::debug!(seconds = began.elapsed().as_secs_f64(), "the page is written");

        let (path, earlier) = staging.publish()?;
        for file in findings.iter_mut().filter_map(|finding| finding.file.as_mut()) {
            *file = path.join(file.strip_prefix(&folder).unwrap_or(file));
        }
        if let Some(moved) = earlier.as_ref().filter(|moved| !results::is_replaceable(moved)) {
            warnings.push(format!(
                "{} held files that are not a run's results; they are now in {}",
                path.display(),
                moved.display()
            ));
        }
        session.report.clear();
        warnings.iter().for_each(|warning| session.report.warn(warning));
        let (usage, advice) = (summary::usage(record, machine), summary::slow_stop(record, machine));
        Ok(Saved { path, earlier, phases, findings, usage, advice })
    }
}

async fn assemble_ended(
    session: &Session,
    record: &Record,
    source: &Source,
    (spools, follower): (&mut Spools, Option<&mut Follower<'_>>),
    assembly: Assembly,
) -> Result<Remarks> {
    let from_container = async |id, log_dir, assembly| {
        let container = EndedMaster::open(&session.cluster.engine, id).await?;
        let mut route = FromContainer { container, record, log_dir, lacks_context: false };
        let mut remarks = assemble(&mut route, MASTERS_PARTS, assembly).await?;
        remarks.missing.extend(route.lacks_context.then(|| "all of its context".into()));
        anyhow::Ok(remarks)
    };
    let mut remarks = match source {
        Source::Container { id, log_dir, may_be_gone } => {
            ensure!(!(*may_be_gone && session.lacks_container(id).await), "the master is being removed");
            from_container(id, Some(log_dir), assembly).await?
        }
        Source::Keeper(id) => from_container(id, None, assembly).await?,
        Source::Log { is_whole } => {
            let mut route = FromLog { session, record, spools, rest: follower.filter(|_| !is_whole) };
            assemble(&mut route, MASTERS_PARTS, assembly).await?
        }
        Source::Nowhere => assembly.finish()?,
    };
    match (source, some_of(&remarks.missing)) {
        _ if remarks.missing.is_empty() => {}
        // The container has ended, so only somebody else can have removed these files, from a shared volume.
        (Source::Container { .. }, files) => {
            remarks.warnings.push(format!("these files were deleted before they could be read: {files}"))
        }
        (_, files) => remarks.refused.push((MASTER.into(), format!("it had not saved {files}"))),
    }
    Ok(remarks)
}

impl Saved {
    /// Adds to `outcome` where the results are, and what was found in them.
    pub async fn describe(self, outcome: &mut Outcome) {
        (outcome.outputs, outcome.findings) = (results::tools::outputs(&self.path).await, self.findings);
        (outcome.usage, outcome.advice) = (self.usage, self.advice);
        (outcome.results, outcome.earlier, outcome.phases) = (Some(self.path), self.earlier, self.phases.0);
    }
}
