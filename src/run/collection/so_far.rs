//! The files of a run that goes on, through its master, into a snapshot.

use std::path::Path;

use anyhow::{Context, Result};

use super::Shared;
use crate::plan::{Record, worker_names};
use crate::results::{Destination, Part, Remarks, Snapshot};
use crate::run::Session;
use crate::run::visit::Master;
use crate::text::some_of;

struct Fetcher<'a> {
    master: &'a Master<'a>,
    destination: &'a Destination,
    snapshot: Shared<Snapshot>,
    /// The files that were being written as they were read.
    torn: Vec<String>,
}

/// By tar's own words, in which it has escaped the names.
fn torn_files(remarks: &str) -> impl Iterator<Item = String> {
    remarks.lines().filter_map(|line| {
        let (_, line) = line.split_once("tar: ./")?;
        Some(line.split_once(": file changed as we").or(line.split_once(": File shrank"))?.0.to_owned())
    })
}

impl Fetcher<'_> {
    /// False for a worker that is not there. `role` says who reads the volumes that are shared.
    async fn add(&mut self, part: Part, container: &str, role: &str) -> Result<bool> {
        let (master, destination) = (self.master, self.destination);
        let place = if part == Part::Logs { "logs" } else { "context" };
        let Some(survey) = master.ask(container, &["survey", place, role], b"", destination.spool()?).await?
        else {
            return Ok(false);
        };
        let surveyed = self.snapshot.run(|snapshot| snapshot.begin(part, survey.files)).await?;
        let archive = match surveyed.wanted.is_empty() {
            true => None,
            false => {
                let answer =
                    master.ask(container, &["pack", place], &surveyed.wanted, destination.spool()?).await?;
                let answer = answer.context("it was lost meanwhile")?;
                self.torn.extend(torn_files(&answer.remarks).filter(|_| place == "context"));
                Some(answer.files)
            }
        };
        self.snapshot.run(|snapshot| snapshot.complete(surveyed, archive)).await.map(|()| true)
    }
}

pub async fn fetch(
    session: &Session,
    record: &Record,
    master: &Master<'_>,
    destination: &Destination,
    results: &Path,
) -> Result<Remarks> {
    let snapshot = Shared::new(Snapshot::new(results, destination.path(), &record.context));
    let (mut fetcher, mut remarks) =
        (Fetcher { master, destination, snapshot, torn: Vec::new() }, Remarks::default());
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
    remarks.warnings = fetcher.snapshot.into_inner()?.finish();
    remarks.warnings.extend(
        (!absent.is_empty()).then(|| format!("nothing came from {}: not there now", some_of(absent))),
    );
    remarks.warnings.extend((!fetcher.torn.is_empty()).then(|| {
        format!(
            "these changed as they were read, and may not be whole: {}. Fetch again for them",
            some_of(fetcher.torn)
        )
    }));
    Ok(remarks)
}
