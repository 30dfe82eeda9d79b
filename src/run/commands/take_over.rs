//! `attach` and `stop`.

use anyhow::Result;

use super::ps::RunState;
use crate::run::Suggestion;
use crate::run::collection::Collection;
use crate::run::driver::Driver;
use crate::run::log::Shown;
use crate::run::machine::{Event, Goal, Results};
use crate::run::{FAILED, Outcome, Session};

impl Session {
    /// Follows a run to its end, or with `stop` ends it; then collects and removes it.
    pub async fn take_over(
        &self,
        prefix: &str,
        stop: bool,
        keep: bool,
        task_output: bool,
    ) -> Result<Outcome> {
        let (run, objects) = self.find(prefix).await?;
        self.mention_owner(&run, &objects);
        if stop && objects.record.is_none() {
            self.cluster.remove(&run).await?;
            self.report.step(&match self.state_of(&objects) {
                RunState::Queued => format!("Took run {run} out of the queue"),
                _ => format!("Removed what was left of run {run}"),
            });
            return Ok(Outcome::default());
        }
        let objects = self.interrupt.unless(self.await_deployment(&run, objects)).await?;
        let record = self.record_of(&run, &objects)?;
        let collection = Collection::new(self, &record.context)?;
        self.report.set_unfinished(Some(self.commands.command_line(Suggestion::Stop(&run))));
        let shown = if stop { Shown::Nothing } else { Shown::output(task_output) };
        let mut driver = Driver::new(self, &record, Goal::Results { keep }, Some(collection)).showing(shown);
        let (mut outcome, results) = driver.run(if stop { Event::Stop } else { Event::Timer }).await;
        // `stop` succeeded, so it exits 0. The run's own exit code is in `run.json`.
        if stop
            && (outcome.code != FAILED || matches!(results, Results::Whole | Results::None | Results::Taken))
        {
            let why = outcome.error.take();
            self.report.step(
                &why.map_or(format!("Run {run} had already ended"), |why| format!("Run {run}: {why:#}")),
            );
            (outcome.run, outcome.code) = (None, 0);
        }
        Ok(outcome)
    }
}
