//! `fetch`: a run's results as they are now. Nothing on the cluster changes.

use anyhow::{Context, Result};

use crate::error::hinted;
use crate::plan::Record;
use crate::run::Suggestion;
use crate::run::collection::Collection;
use crate::run::driver::Driver;
use crate::run::live_master::Master;
use crate::run::machine::{Event, Goal, Results};
use crate::run::{Outcome, Session};

impl Session {
    pub async fn fetch(&self, prefix: &str) -> Result<Outcome> {
        let (run, objects) = self.find(prefix).await?;
        let record = self.record_of(&run, &objects)?;
        let master = self.enter("fetch", &record, &objects)?;
        let mut collection = Collection::new(self, &record.context)?;
        collection.keeps_final_results = true;
        let is_needed = collection.superseded(&record).is_none();
        let mut driver =
            Driver::new(self, &record, Goal::Results { keep: true }, Some(collection)).read_only();
        let fetched = match &master {
            _ if !is_needed => Ok(Outcome::default()),
            Some(master) => self.fetch_so_far(&mut driver, &record, master).await,
            None => Ok(self.outcome_of_ended_run(driver.run(Event::Timer).await)),
        };
        let has_written = fetched.as_ref().is_ok_and(|outcome| outcome.results.is_some());
        match driver.collection.as_ref().and_then(|it| it.superseded(&record)).filter(|_| !has_written) {
            Some(folder) => {
                self.report.step(&format!("Run {run} has ended, and its results are in {}", folder.display()))
            }
            None => return fetched,
        }
        Ok(Outcome::default())
    }

    async fn fetch_so_far(
        &self,
        driver: &mut Driver<'_>,
        record: &Record,
        master: &Master<'_>,
    ) -> Result<Outcome> {
        if let Some(end) = driver.catch_up().await {
            return Ok(self.outcome_of_ended_run(end));
        }
        if driver.machine.start().is_none() {
            return Err(hinted(
                format!("run {} has not started, and has no results yet", record.run),
                "try again in a moment",
            ));
        }
        let collection = driver.collection.as_mut().context("the output was not kept")?;
        driver.sinks.finish(Some(&mut collection.spools)).await;
        let progress = driver.sinks.describe_progress(driver.machine.workers().count());
        match collection.save_so_far(self, record, &driver.machine, (master, progress)).await {
            // The run may have ended during the fetch. In that case its final results are collected instead.
            Err(error) => driver.catch_up().await.map(|end| self.outcome_of_ended_run(end)).ok_or(error),
            saved => saved,
        }
    }

    /// The outcome of fetching a run that has ended. If the results are complete, `fetch` exits 0 whatever the run's
    /// own exit code, which is in `run.json`.
    fn outcome_of_ended_run(&self, (mut outcome, results): (Outcome, Results)) -> Outcome {
        if let Some(run) = outcome.run.take_if(|_| results == Results::Whole) {
            let attach = self.commands.command_line(Suggestion::Attach(&run));
            self.report.step(&format!(
                "Run {run} has ended with exit code {}; `{attach}` also removes it",
                outcome.code
            ));
            (outcome.code, outcome.error) = (0, None);
        }
        outcome
    }
}
