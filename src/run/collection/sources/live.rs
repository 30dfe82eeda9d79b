//! From a run that goes on, through its master. Each container lists its own files, with their hashes.

use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Route;
use crate::legacy;
use crate::protocol::MASTER;
use crate::protocol::exec::{Directory, Purpose};
use crate::report::Report;
use crate::results::{Assembly, Destination, Wanted};
use crate::run::collection::Shared;
use crate::run::live_master::Master;
use crate::text::some_of;
use crate::transfer::{Part, manifest};

pub struct FromLiveRun<'a> {
    master: &'a Master<'a>,
    destination: &'a Destination,
    report: &'a Report,
    /// Whether a worker has already listed the volumes that all workers share. Only the first to answer lists them.
    has_shared_volumes: bool,
    absent: Vec<String>,
    /// The files that were being written as they were read.
    changed_while_read: Vec<String>,
}

fn locate(part: Part) -> (String, Directory) {
    match part {
        Part::Context => (MASTER.into(), Directory::Context),
        Part::Logs => (MASTER.into(), Directory::Logs),
        Part::Worker(number) => (format!("worker{number}"), Directory::Context),
    }
}

impl<'a> FromLiveRun<'a> {
    pub fn new(master: &'a Master<'a>, destination: &'a Destination, report: &'a Report) -> Self {
        Self {
            master,
            destination,
            report,
            has_shared_volumes: false,
            absent: Vec::new(),
            changed_while_read: Vec::new(),
        }
    }

    pub fn warnings(self) -> impl Iterator<Item = String> {
        let absent = (!self.absent.is_empty())
            .then(|| format!("nothing came from {}: not there now", some_of(self.absent)));
        let changed_while_read = (!self.changed_while_read.is_empty()).then(|| {
            format!(
                "these changed as they were read, and may not be whole: {}. Fetch again for them",
                some_of(self.changed_while_read)
            )
        });
        absent.into_iter().chain(changed_while_read)
    }
}

impl Route for FromLiveRun<'_> {
    async fn list(&mut self, part: Part, assembly: &Shared<Assembly>) -> Result<bool> {
        let ((container, directory), is_worker) = (locate(part), matches!(part, Part::Worker(_)));
        self.report.status(&format!("fetching the files of {container}"));
        let purpose = Purpose::Manifest { directory, lists_shared_volumes: !self.has_shared_volumes };
        let answer = self.master.ask(&container, purpose, b"", self.destination.spool()?).await?;
        if answer.is_none() && is_worker {
            self.absent.push(container);
            return Ok(false);
        }
        self.has_shared_volumes |= is_worker;
        let (mut files, has_agent) =
            (answer.context("the master gave no answer")?.files, self.master.has_agent);
        if files.fill_buf()?.is_empty() {
            return Ok(false);
        }
        let add = move |it: &mut Assembly| {
            it.add_manifest(
                part,
                if has_agent { manifest::read(files) } else { legacy::exec::read_listing(it, files)? },
            )
        };
        assembly.run(add).await.map(|()| true)
    }

    async fn send(
        &mut self,
        part: Part,
        wanted: Option<Arc<Wanted>>,
        assembly: &Shared<Assembly>,
    ) -> Result<()> {
        let (container, directory) = locate(part);
        let names = wanted.iter().flat_map(|wanted| wanted.files());
        let names: Vec<_> =
            names.flat_map(|name| [b"./", name.as_os_str().as_bytes(), b"\0"].concat()).collect();
        let answer = self
            .master
            .ask(&container, Purpose::Pack { directory }, &names, self.destination.spool()?)
            .await?;
        let answer = answer.context("it was lost meanwhile")?;
        self.changed_while_read
            .extend(answer.changed_while_read.into_iter().filter(|_| directory == Directory::Context));
        assembly.run(move |it| it.add_archive(part, answer.files, Path::new(""))).await
    }
}
