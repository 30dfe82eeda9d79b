//! The files of a run that goes on, through its master, into a snapshot.

use std::path::Path;

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;

use crate::plan::{Record, worker_names};
use crate::results::{Destination, Part, Remarks, Snapshot};
use crate::run::Session;
use crate::run::visit::Master;
use crate::text::some_of;

struct Fetcher<'a> {
    master: &'a Master<'a>,
    destination: &'a Destination,
    /// It goes to a thread for each step, so that a signal is heard meanwhile.
    snapshot: Option<Snapshot>,
}

impl Fetcher<'_> {
    async fn on_thread<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Snapshot) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut snapshot = self.snapshot.take().context("an earlier step was cut short")?;
        let (result, snapshot) = spawn_blocking(move || (work(&mut snapshot), snapshot)).await?;
        self.snapshot = Some(snapshot);
        result
    }

    /// False for a worker that is not there. `role` says who reads the volumes that are shared.
    async fn add(&mut self, part: Part, container: &str, role: &str) -> Result<bool> {
        let (master, destination) = (self.master, self.destination);
        let place = if part == Part::Logs { "logs" } else { "context" };
        let Some(survey) = master.ask(container, &["survey", place, role], b"", destination.spool()?).await?
        else {
            return Ok(false);
        };
        let surveyed = self.on_thread(|snapshot| snapshot.begin(part, survey)).await?;
        let archive = match surveyed.wanted.is_empty() {
            true => None,
            false => {
                let answer =
                    master.ask(container, &["pack", place], &surveyed.wanted, destination.spool()?).await?;
                Some(answer.context("it was lost meanwhile")?)
            }
        };
        self.on_thread(|snapshot| snapshot.complete(surveyed, archive)).await.map(|()| true)
    }
}

pub async fn fetch(
    session: &Session,
    record: &Record,
    master: &Master<'_>,
    destination: &Destination,
    results: &Path,
) -> Result<Remarks> {
    let snapshot = Some(Snapshot::new(results, destination.path(), &record.context));
    let (mut fetcher, mut remarks) = (Fetcher { master, destination, snapshot }, Remarks::default());
    for part in [Part::Context, Part::Logs] {
        fetcher.add(part, "master", "master").await.context("cannot fetch the master's files")?;
    }
    let (mut absent, mut role) = (Vec::new(), "reader");
    for worker in worker_names(record.workers) {
        session.report.status(&format!("fetching the files of {worker}"));
        match fetcher.add(Part::Worker(worker.clone()), &worker, role).await {
            Ok(true) => role = "other",
            Ok(false) => absent.push(worker),
            Err(error) => remarks.refused.push((worker, format!("{error:#}"))),
        }
    }
    remarks.warnings = fetcher.snapshot.map(Snapshot::finish).unwrap_or_default();
    remarks.warnings.extend(
        (!absent.is_empty()).then(|| format!("nothing came from {}: not there now", some_of(absent))),
    );
    Ok(remarks)
}
