//! `fetch`: a run's results as they are now. Nothing on the cluster changes.

use anyhow::Result;

use crate::error::hinted;
use crate::run::collection::Collection;
use crate::run::driver::Driver;
use crate::run::machine::{Event, Goal, Results};
use crate::run::{Outcome, Session};

impl Session {
    pub async fn fetch(&self, prefix: &str) -> Result<Outcome> {
        let (run, holding) = self.find(prefix).await?;
        let record = self.record_of(&run, &holding)?;
        let master = self.enter("fetch", &record, &holding)?;
        let collection = Collection::new(self, &record.context)?;
        let mut driver =
            Driver::new(self, &record, Goal::Results { keep: true }, Some(collection)).looking_on();
        if let Some(master) = &master {
            if let Some(end) = driver.catch_up().await {
                return Ok(self.fetched(end));
            }
            if driver.machine.start().is_none() {
                return Err(hinted(
                    format!("run {run} has not started, and has no results yet"),
                    "try again in a moment",
                ));
            }
            let progress = driver.audience.describe_progress(record.workers);
            let Driver { machine, audience, collection: Some(collection), .. } = &mut driver else {
                unreachable!("it was given one")
            };
            audience.finish(Some(&mut collection.spools));
            match collection.save_so_far(self, &record, machine, (master, progress)).await {
                Ok(outcome) => return Ok(outcome),
                // It may have ended meanwhile, and then it has its results ready.
                Err(error) => return driver.catch_up().await.map(|end| self.fetched(end)).ok_or(error),
            }
        }
        Ok(self.fetched(driver.run(Event::Timer).await))
    }

    /// How an ended run went is in run.json, and no concern of our exit code.
    fn fetched(&self, (mut outcome, results): (Outcome, Results)) -> Outcome {
        if results == Results::Whole {
            let run = outcome.run.take().map(|run| run.to_string()).unwrap_or_default();
            let attach = self.commands.spell(&format!("attach {run}"));
            self.report.step(&format!(
                "Run {run} has ended with exit code {}; `{attach}` also removes it",
                outcome.code
            ));
            (outcome.code, outcome.error) = (0, None);
        }
        outcome
    }
}
