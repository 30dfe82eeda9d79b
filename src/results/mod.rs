//! The results folder: assembled in a temporary folder beside its destination, renamed into place, and then read to
//! diagnose a failure.

mod assembly;
pub mod diagnosis;
pub mod dockerfile;
mod durable;
mod folder;
mod lines;
pub mod page;
pub mod provenance;
pub mod tools;
pub mod usage;

use std::ffi::OsString;
use std::path::Path;

pub use assembly::{Assembly, Remarks, Request, Wanted, copy_files};
pub use folder::{Destination, Staging, write_file};

use crate::names::ContextDir;

pub const STDOUT_LOG: &str = "application_log.out";
pub const STDERR_LOG: &str = "application_log.err";
pub const RUN_FILE: &str = "run.json";
pub const LOGS_DIR: &str = "debug/.COMPSs";
pub const TASKS_LOG: &str = "debug/tasks.log";
pub const LOCK_FILE: &str = "debug/requirements.lock";
pub const PAGE_FILE: &str = "debug/report.html";
const WORKERS_DIR: &str = "debug/workers";
const STAGING_PREFIX: &str = ".runcompss-docker-";

/// A directory that we wrote, which stays out of images unless the user asks for it.
#[derive(PartialEq)]
pub enum Output {
    /// Results that the user may have put there as input.
    Results,
    /// This context's own results in their usual place, a dry run's stack, or results that are being collected.
    Incidental,
}

/// Whether `dir` is a directory that we wrote, and of which kind. If the user chose its name or its place, it is
/// recognised by the files in it.
pub fn kind_of_output(dir: &Path, context: &ContextDir) -> Option<Output> {
    let name = dir.file_name().unwrap_or_default().to_string_lossy();
    let unnumbered = name
        .rsplit_once('.')
        .filter(|(_, number)| number.parse::<u32>().is_ok())
        .map_or(&*name, |(rest, _)| rest);
    let has_our_name = dir.parent() == Some(context.path())
        && (unnumbered == context.results_name() || name == context.compose_name());
    let has_results = holds(dir, [RUN_FILE, STDOUT_LOG, STDERR_LOG]);
    let has_stack = name.ends_with("-compose") && holds(dir, ["launch.sh", "project.xml", "resources.xml"]);
    match has_our_name && has_results || has_stack || name.starts_with(STAGING_PREFIX) {
        true => Some(Output::Incidental),
        false => (has_our_name || has_results).then_some(Output::Results),
    }
}

fn holds<const N: usize>(dir: &Path, files: [&str; N]) -> bool {
    files.iter().all(|file| dir.join(file).is_file())
}

/// Whether new results can take this path without moving anything of the user's: it is free, empty, or holds a
/// run's results, perhaps with their logs deleted.
pub fn is_replaceable(path: &Path) -> bool {
    let is_placeholder =
        |name: OsString| [".gitkeep", ".keep", ".gitignore", ".DS_Store"].iter().any(|it| name == *it);
    path.symlink_metadata().is_err()
        || path
            .read_dir()
            .is_ok_and(|entries| entries.flatten().all(|entry| is_placeholder(entry.file_name())))
        || [STDOUT_LOG, "docker-compose.yml"].into_iter().any(|other| holds(path, [RUN_FILE, other]))
}

/// The name of the folder in the results that holds the context's files: the context's own name, with `-context` added
/// if the results already use that name.
pub fn context_folder(context: &ContextDir) -> String {
    match context.name() {
        taken @ ("debug" | STDOUT_LOG | STDERR_LOG | RUN_FILE | "docker-compose.yml") => {
            format!("{taken}-context")
        }
        name => name.to_owned(),
    }
}
