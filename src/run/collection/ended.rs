//! An ended run's files, the master's and the workers', from the engine or from the log, into an assembly.

use std::fmt;
use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use flate2::read::GzDecoder;
use tokio::task::spawn_blocking;

use super::{EndedMaster, Shared};
use crate::plan::{GATHERED_DIR, Record, worker_names};
use crate::results::{Assembly, Remarks, Request, renaming, unpack};
use crate::run::Session;
use crate::run::log::{Channel, Spools};
use crate::run::machine::Source;

/// Some unchanged files are not on this machine, and the log has not been read that far.
#[derive(Debug)]
pub struct NeedsRestOfLog;

impl fmt::Display for NeedsRestOfLog {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the master has more to send")
    }
}

impl std::error::Error for NeedsRestOfLog {}

pub async fn fetch(
    session: &Session,
    record: &Record,
    source: &Source,
    spools: &mut Spools,
    assembly: Shared<Assembly>,
) -> Result<Remarks> {
    let logs = Shared::new(assembly.run(|it| it.logs()).await?);
    match source {
        Source::Container { id, log_dir, may_be_gone } => {
            ensure!(!(*may_be_gone && session.lacks_container(id).await), "the master is being removed");
            let master = EndedMaster::open(&session.cluster.engine, id).await?;
            let log_dir = format!("{log_dir}/.");
            let (context, logs) = tokio::join!(
                context_from_engine(&master, record, &assembly),
                master.download(&log_dir, &logs, |tree, archive| unpack(archive, tree)),
            );
            context.and(logs)?;
        }
        Source::Log { is_whole } => {
            let mut archive = |channel| {
                anyhow::Ok(spools.archive(channel)?.map(|file| BufReader::new(GzDecoder::new(file))))
            };
            if let Some(archive) = archive(Channel::Gathered)? {
                assembly.run(|it| it.add_gathered(archive)).await?;
            }
            match assembly.run(Assembly::add_listed).await?.is_empty() {
                true => {}
                false if !is_whole => bail!(NeedsRestOfLog),
                false => {
                    if let Some(archive) = archive(Channel::Context)? {
                        assembly.run(|it| it.add_requested(archive, Path::new(""))).await?;
                    }
                }
            }
            if let Some(archive) = archive(Channel::Logs)? {
                logs.run(|tree| unpack(archive, tree)).await?;
            }
        }
        Source::Nowhere => {}
    }
    let (assembly, workers) = (assembly.into_inner()?, worker_names(record.workers));
    let mut remarks = spawn_blocking(move || assembly.finish(workers)).await??;
    remarks.warnings.extend(renaming(logs.into_inner()?));
    Ok(remarks)
}

async fn context_from_engine(
    master: &EndedMaster<'_>,
    record: &Record,
    assembly: &Shared<Assembly>,
) -> Result<()> {
    if record.gathers() {
        master
            .download(&format!("{GATHERED_DIR}/."), assembly, |it, archive| it.add_gathered(archive))
            .await?;
    }
    for request in assembly.run(Assembly::add_listed).await? {
        let (path, base) = match request {
            Request::File(file) => {
                (record.context.path().join(&file), file.parent().map(PathBuf::from).unwrap_or_default())
            }
            Request::Directory(directory) => (record.context.path().join(&directory).join("."), directory),
        };
        master
            .download(&path.to_string_lossy(), assembly, move |it, archive| it.add_requested(archive, &base))
            .await?;
    }
    Ok(())
}
