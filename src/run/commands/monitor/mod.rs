//! `monitor`: serves a live HTML report of a run. The runtime's logs are fetched only when a browser requests the page.

mod server;

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use flate2::read::GzDecoder;
use tokio::time::Instant;

use crate::error::hinted;
use crate::plan::Record;
use crate::protocol::exec::Purpose;
use crate::results::page::{self, Status};
use crate::results::{LOGS_DIR, copy_files};
use crate::run::Suggestion;
use crate::run::collection::{Collection, EndedMaster, Phases, Shared, summary};
use crate::run::driver::Driver;
use crate::run::live_master::Master;
use crate::run::machine::{Goal, Problem, Results, Verdict};
use crate::run::{Outcome, Session};

/// The shortest time between updates of the page. An update costs the manager three requests, on top of the state
/// machine's poll every two seconds.
const MIN_PAUSE: Duration = Duration::from_secs(6);
const BEHIND: &str = "The run's last logs were gone, so the tasks, graphs and log below are from before its end. \
                      debug/report.html in its results is whole.";
const REFRESH_TIMEOUT: Duration = Duration::from_secs(60);

/// A temporary folder that is laid out like the results, with only the files that the page is rendered from.
struct Mirror<'a> {
    master: Master<'a>,
    folder: tempfile::TempDir,
    /// The time of the last update, by the master's clock.
    since: i64,
    /// Whether the run ended, and was removed before its last logs could be read.
    is_behind: bool,
}

/// Where a log file goes in the mirror. Of the folders above the file, only `monitor` or `jobs` is kept. The runtime's
/// own folder, which is named after the application, is left out.
fn place_in(logs: &Path, path: &Path) -> Option<PathBuf> {
    let folder = path.parent()?.file_name().filter(|name| *name == "monitor" || *name == "jobs");
    Some(logs.join(folder.unwrap_or_default()).join(path.file_name()?))
}

impl Mirror<'_> {
    async fn update(&mut self) -> Result<()> {
        let answer = self
            .master
            .ask("master", Purpose::RecentLogs { since: self.since }, b"", tempfile::tempfile()?)
            .await?;
        let (mut answer, mut time) = (answer.context("the master gave no answer")?.files, String::new());
        if answer.read_line(&mut time)? > 0 {
            let logs = self.folder.path().join(LOGS_DIR);
            copy_files(GzDecoder::new(answer), |path| place_in(&logs, path))?;
            self.since = time.trim().parse()?;
        }
        Ok(())
    }

    /// Reads the final logs through the archive API, since a master that has ended serves no exec request. They go to a
    /// fresh folder first, because another client may be removing the master.
    async fn update_at_end(&self, session: &Session, log_dir: &str) -> Result<()> {
        let fresh = Shared::new(tempfile::tempdir_in(self.folder.path())?);
        let master = EndedMaster::open(&session.cluster.engine, &self.master.container).await?;
        master
            .download(log_dir, &fresh, |fresh, archive| {
                copy_files(archive, |path| place_in(fresh.path(), path))
            })
            .await?;
        let logs = self.folder.path().join(LOGS_DIR);
        _ = std::fs::remove_dir_all(&logs);
        std::fs::create_dir_all(&logs)?;
        Ok(std::fs::rename(fresh.into_inner()?.path(), logs)?)
    }

    /// Renders the page. With a verdict it is the final page, which does not reload itself.
    fn render(&self, driver: &mut Driver<'_>, record: &Record, verdict: Option<&Verdict>) -> Result<Bytes> {
        let folder = self.folder.path();
        driver.collection.as_mut().map(|collection| collection.write_output(folder)).transpose()?;
        let (machine, mut phases) = (&driver.machine, Phases::default());
        let so_far =
            machine.start().map(|start| jiff::Timestamp::now().duration_since(start.logged).unsigned_abs());
        machine
            .logged_times()
            .map(|(application, _)| application)
            .or(so_far)
            .inspect(|time| phases.add("application", *time));
        let (status, findings) = match verdict {
            Some(verdict) => (summary::ended(verdict), summary::diagnose(folder, record, machine, verdict)),
            None if machine.start().is_none() => (Status::Starting, Vec::new()),
            None => (Status::Running(driver.sinks.describe_progress(machine.workers().count())), Vec::new()),
        };
        let mut run = summary::for_page(record, machine, status, &phases, &findings);
        run.notices.extend(self.is_behind.then(|| BEHIND.into()));
        Ok(page::render(folder, &run, verdict.is_none().then_some(MIN_PAUSE)).into())
    }
}

impl Session {
    /// Goes on until a signal comes, also after the run has ended. `announce` is given the page's address.
    pub async fn monitor(
        &self,
        prefix: &str,
        port: u16,
        announce: impl Fn(&str) -> Result<()>,
    ) -> Result<Outcome> {
        let (run, objects) = self.find(prefix).await?;
        let record = self.record_of(&run, &objects)?;
        let cure = format!(
            "`{}` writes its page, as debug/report.html",
            self.commands.command_line(Suggestion::Attach(&run))
        );
        let master = self
            .enter("monitor", &record, &objects)?
            .ok_or_else(|| hinted(format!("run {run} has ended"), cure))?;
        let mut mirror = Mirror { master, folder: tempfile::tempdir()?, since: 1, is_behind: false };
        let collection = Collection::at(Some(&mirror.folder.path().join("unused")), &record.context)?;
        let mut driver = Driver::new(self, &record, Goal::Verdict, Some(collection)).read_only();
        let (address, mut requests) = server::listen(port).await?;
        let mut end = driver.catch_up().await;
        announce(&address)?;
        self.report
            .step(&format!("Serving the page of run {run}; Ctrl-C ends that, and leaves the run alone"));

        let (mut page, mut due) = (Bytes::new(), Instant::now());
        let outcome = loop {
            match end {
                // The state machine has given up following the run, which does not mean that the run has ended.
                Some((outcome, Results::OnCluster)) => return Ok(outcome),
                Some((outcome, _)) => break outcome,
                None => {}
            }
            tokio::select! {
                event = driver.next_event() => end = driver.handle(event).await,
                Some(browser) = requests.recv() => {
                    if Instant::now() >= due {
                        let began = Instant::now();
                        // After a failure the page is just a little out of date. If the run is over, the state machine
                        // will report that.
                        if let Ok(Err(error)) = tokio::time::timeout(REFRESH_TIMEOUT, mirror.update()).await {
                            tracing::debug!(%error, "the logs could not be read");
                        }
                        page = mirror.render(&mut driver, &record, None)?;
                        due = began + MIN_PAUSE.max(began.elapsed() * 5);
                    }
                    _ = browser.send(page.clone());
                }
            }
        };

        if let Some(start) = driver.machine.start() {
            mirror.is_behind = mirror.update_at_end(self, &format!("{}/.", start.log_dir)).await.is_err();
        }
        driver.sinks.finish(driver.collection.as_mut().map(|it| &mut it.spools)).await;
        let verdict = Verdict { code: outcome.code, problem: outcome.error.map(Problem::from) };
        let page = mirror.render(&mut driver, &record, Some(&verdict))?;
        self.report.step(&format!(
            "Run {run} has ended with exit code {}; its last page stays until Ctrl-C",
            verdict.code
        ));
        while let Some(browser) = requests.recv().await {
            _ = browser.send(page.clone());
        }
        Ok(Outcome::default())
    }
}
