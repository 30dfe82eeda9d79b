//! Brings a run's files into a results folder.

mod download;
mod ended;
mod generated;
mod head_start;
mod run_file;
mod shared;
mod so_far;
pub mod summary;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, ensure};
use tokio::time::Instant;

pub use download::EndedMaster;
pub use ended::NeedsRestOfLog;
pub use run_file::Phases;
pub use shared::Shared;

use super::log::{Channel, Spools};
use super::machine::{Machine, Source, Verdict};
use super::preflight::checkpoints;
use super::visit::Master;
use super::{FAILED, Outcome, Session};
use crate::error::Mistakes;
use crate::names::ContextDir;
use crate::plan::{Files, Record};
use crate::results::diagnosis::Finding;
use crate::results::page::{self, Status};
use crate::results::{
    self, Destination, PAGE_FILE, Remarks, STDERR_LOG, STDOUT_LOG, Staging, TASKS_LOG, write_file,
};
use crate::text::some_of;
use head_start::{HeadStart, stage};

pub struct Collection {
    destination: Destination,
    pub spools: Spools,
    /// The plan's files and the phases so far, if this client deployed the run.
    pub deployed: Option<(Files, Phases)>,
    /// For `fetch`, whose folder must not push the run's last results aside.
    pub gives_way: bool,
    head_start: Option<HeadStart>,
}

/// A results folder that is in its place.
pub struct Saved {
    path: PathBuf,
    earlier: Option<PathBuf>,
    phases: Phases,
    findings: Vec<Finding>,
}

/// A folder that is being given the run's own files, and what will go into ours.
struct Draft {
    staging: Staging,
    files: Files,
    warnings: Vec<String>,
    phases: Phases,
}

/// How the run stands as its results are written.
enum Stage {
    Ended(Verdict),
    /// With the line on its progress.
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
            gives_way: false,
            head_start: None,
        })
    }

    /// What has come through the log, over any earlier version. Returns a warning if the tasks' lines could
    /// not be written, since the results are whole without them.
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

    /// The folder, if another client has put the run's last results where ours would go.
    pub fn superseded(&self, record: &Record) -> Option<&Path> {
        let folder = self.destination.path();
        (self.gives_way && run_file::is_last_of(folder, &record.run)).then_some(folder)
    }

    /// While the master in that container lists its files.
    pub fn copy_ahead(&mut self, session: &Session, record: &Record, container: String) {
        if self.head_start.is_none() {
            let folder = stage(&self.destination, &record.context).ok();
            self.head_start =
                folder.map(|folder| HeadStart::begin(&session.cluster.engine, container, folder));
        }
    }

    /// Takes away whatever was copied for results that are not to be saved.
    pub async fn discard(&mut self) {
        if let Some(head_start) = self.head_start.take() {
            head_start.stop().await;
        }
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
        let began = Instant::now();
        // With no master to compare them with, the copies would be dropped and leave their directories.
        if matches!(source, Source::Nowhere) {
            self.discard().await;
        }
        let (staging, assembly) = match self.head_start.take() {
            Some(head_start) => {
                let (mut staging, assembly) = head_start.stop().await;
                staging.begin_flush();
                (staging, assembly)
            }
            None => stage(&self.destination, &record.context)?,
        };
        let mut draft = self.draft(staging)?;
        let (remarks, files) = tokio::join!(
            ended::fetch(session, record, source, &mut self.spools, assembly),
            generated::gather(session, record, self.deployed.as_ref().map(|(files, _)| files)),
        );
        let Remarks { warnings, refused } = remarks?;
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

    /// For `fetch`, with the line on the run's progress.
    pub async fn save_so_far(
        &mut self,
        session: &Session,
        record: &Record,
        machine: &Machine<'_>,
        (master, progress): (&Master<'_>, Option<String>),
    ) -> Result<Outcome> {
        session.report.status("fetching the results");
        let (began, mut draft) = (Instant::now(), self.draft(self.destination.stage()?)?);
        let Remarks { warnings, refused } =
            so_far::fetch(session, record, master, &self.destination, draft.staging.path()).await?;
        draft.warnings.extend(warnings);
        draft.files = generated::gather(session, record, None).await?;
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
        run_file::write(&folder, record, verdict, machine.workers(), &phases)?;
        let began = Instant::now();
        let html =
            page::render(&folder, &summary::for_page(record, machine, status, &phases, &findings), None);
        // The results are whole without it.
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
        Ok(Saved { path, earlier, phases, findings })
    }
}

impl Saved {
    /// Adds where the results are, and what they show.
    pub async fn describe(self, outcome: &mut Outcome) {
        (outcome.outputs, outcome.findings) = (results::tools::outputs(&self.path).await, self.findings);
        (outcome.results, outcome.earlier, outcome.phases) = (Some(self.path), self.earlier, self.phases.0);
    }
}
