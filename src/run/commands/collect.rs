//! `collect`: waits for several runs, and brings each into the folder that it was started with.

use std::collections::BTreeMap;
use std::path::{self, PathBuf};
use std::sync::Arc;

use anyhow::Result;
use futures::{StreamExt, stream};

use super::find::{is_mine, shown_record};
use super::ps::RunState;
use crate::cluster::{Cluster, RunObjects};
use crate::names::RunId;
use crate::plan::Record;
use crate::report::{Report, Reporter};
use crate::results::{Destination, is_replaceable};
use crate::run::collection::Collection;
use crate::run::driver::Driver;
use crate::run::machine::Goal;
use crate::run::{Interrupt, Outcome, Session};
use crate::text::{count, printable};

/// Each run that is followed holds a connection to the manager.
const AT_ONCE: usize = 8;

impl Session {
    /// If `wanted` is empty, collects all of the user's runs whose results are still to be collected. `tell` gets each
    /// outcome as soon as it is known. Returns the exit codes.
    pub async fn collect(&self, wanted: &[String], keep: bool, tell: impl Fn(&Outcome)) -> Result<Vec<u8>> {
        let (mut all_runs, mut codes) =
            (self.interrupt.unless(self.cluster.backend.all_runs()).await?, Vec::new());
        let mut finish = |outcome: Outcome| {
            tell(&outcome);
            codes.push(outcome.code);
        };
        let mut named = Vec::new();
        for word in wanted {
            match self.choose(word, &all_runs) {
                Ok(run) => named.push(run),
                Err(error) => finish(Outcome { name: Some(word.clone()), ..error.into() }),
            }
        }
        // A run that lost its place in the queue is a result that is missing, so it counts as a failure.
        let is_due = |objects: &RunObjects| match self.state_of(objects) {
            RunState::Collected => false,
            RunState::Leftover => objects.record.is_none(),
            _ => true,
        };
        all_runs.retain(
            |run, it| if wanted.is_empty() { is_mine(it) && is_due(it) } else { named.contains(run) },
        );
        let mut runs: Vec<_> = all_runs.into_iter().collect();
        runs.sort_by_key(|(_, it)| (it.record.is_none(), self.state_of(it) != RunState::Ended, it.began));
        runs.iter().for_each(|(run, objects)| self.mention_owner(run, objects));
        let records = runs.iter().filter_map(|(_, objects)| Some((shown_record(objects)?, is_mine(objects))));
        let mut folders = distinct_folders(
            records.map(|(record, is_mine)| (self.folder_of(&record, is_mine), record)).collect(),
        );

        let mut left = runs.len();
        let each = runs.into_iter().map(|(run, objects)| {
            let (folder, name) = (folders.remove(&run), shown_record(&objects).and_then(|it| it.origin.name));
            async move {
                let outcome =
                    self.collect_one(&run, objects, folder, keep).await.unwrap_or_else(Outcome::from);
                Outcome { run: Some(run), name, ..outcome }
            }
        });
        let mut outcomes = stream::iter(each).buffer_unordered(AT_ONCE);
        while left > 0 {
            self.report.status(&format!("waiting for {}", count(left, "run")));
            let Some(outcome) = outcomes.next().await else { break };
            self.report.clear();
            if outcome.results.is_some() || self.interrupt.received().is_none() {
                finish(outcome);
            }
            left -= 1;
        }
        Ok(codes)
    }

    /// The folder for a run's results. The folder stored in the run's record is used only for the user's own runs,
    /// because a label must not choose where another user's client writes. Anybody can claim to be the owner, so even
    /// then the stored path is not used if it holds anything but results.
    fn folder_of(&self, record: &Record, is_mine: bool) -> PathBuf {
        let usual = PathBuf::from(record.context.results_name());
        let usual = path::absolute(&usual).unwrap_or(usual);
        let Some(remembered) = record.origin.results_dir.as_ref().filter(|_| is_mine).map(PathBuf::from)
        else {
            return usual;
        };
        let is_writable =
            || Destination::new(Some(&remembered), &record.context).and_then(|it| it.spool()).is_ok();
        if remembered == usual || is_replaceable(&remembered) && is_writable() {
            return remembered;
        }
        self.report.note(&printable(&format!(
            "run {} was started for {}, which holds other files or cannot be written here",
            record.run,
            remembered.display()
        )));
        usual
    }

    /// Collects one run in a session of its own, which receives no signals. Ctrl-C ends the wait and leaves the run
    /// alone, but a collection or a removal that has begun is finished.
    async fn collect_one(
        &self,
        run: &RunId,
        objects: RunObjects,
        folder: Option<PathBuf>,
        keep: bool,
    ) -> Result<Outcome> {
        let session = Session {
            cluster: Cluster::on(self.cluster.engine.clone())?,
            report: Arc::new(OnlyWarnings { run: run.clone(), report: self.report.clone() }),
            interrupt: Interrupt::channel().1,
            results_dir: folder,
            commands: self.commands.clone(),
        };
        let record =
            session.record_of(run, &self.interrupt.unless(session.await_deployment(run, objects)).await?)?;
        let collection = Collection::new(&session, &record.context)?;
        let mut driver = Driver::new(&session, &record, Goal::Results { keep }, Some(collection));
        loop {
            let event = self.interrupt.unless(async { Ok(driver.next_event().await) }).await?;
            if let Some((outcome, _)) = driver.handle(event).await {
                return Ok(outcome);
            }
        }
    }
}

/// Gives every run a distinct folder. Where runs would share one, each gets its name or id appended to the path.
fn distinct_folders(runs: Vec<(PathBuf, Record)>) -> BTreeMap<RunId, PathBuf> {
    let with_suffix = |folder: &PathBuf, suffix: &str| {
        let is_plain = |c: char| c.is_alphanumeric() || "-_.=+,".contains(c);
        let mut path = folder.clone().into_os_string();
        path.push(format!("-{}", suffix.replace(|c| !is_plain(c), "_")));
        PathBuf::from(path)
    };
    let mut folders: Vec<_> = runs.iter().map(|(folder, _)| folder.clone()).collect();
    for uses_names in [true, false] {
        // Some file systems ignore case.
        let keys: Vec<_> = folders.iter().map(|folder| folder.to_string_lossy().to_lowercase()).collect();
        for ((folder, key), (first, record)) in folders.iter_mut().zip(&keys).zip(&runs) {
            if keys.iter().filter(|other| *other == key).count() > 1 {
                let name = record.origin.name.as_deref().filter(|_| uses_names);
                *folder = with_suffix(first, name.unwrap_or(record.run.as_str()));
            }
        }
    }
    runs.into_iter().map(|(_, record)| record.run).zip(folders).collect()
}

/// Several runs share the terminal, so each passes on only its warnings.
struct OnlyWarnings {
    run: RunId,
    report: Report,
}

impl Reporter for OnlyWarnings {
    fn warn(&self, text: &str) {
        self.report.warn(&format!("run {}: {text}", self.run));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_runs_get_one_folder() {
        let runs =
            [("/a", None), ("/b", Some("../x y")), ("/b", None), ("/b", Some("same")), ("/b", Some("Same"))];
        let run = |(number, (folder, name)): (usize, (&str, Option<&str>))| {
            let run = RunId::parse(&format!("{number:012}")).unwrap();
            let mut record = Record { run, ..Record::example() };
            record.origin.name = name.map(str::to_owned);
            (folder.into(), record)
        };
        let folders: Vec<_> =
            distinct_folders(runs.into_iter().enumerate().map(run).collect()).into_values().collect();
        let expected = ["/a", "/b-.._x_y", "/b-000000000002", "/b-000000000003", "/b-000000000004"];
        assert_eq!(folders, expected.map(PathBuf::from));
    }
}
