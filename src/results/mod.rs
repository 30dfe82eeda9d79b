//! The results folder: built beside its place, renamed into it, and then read for what went wrong.

mod assembly;
pub mod diagnosis;
mod durable;
mod folder;
mod lines;
pub mod page;
pub mod tools;

use std::path::Path;

pub use assembly::{Assembly, Part, Remarks, Request, Snapshot, copy_files, renaming, unpack};
pub use folder::{Destination, Staging, write_file};

use crate::names::ContextDir;

pub const STDOUT_LOG: &str = "application_log.out";
pub const STDERR_LOG: &str = "application_log.err";
pub const RUN_FILE: &str = "run.json";
pub const LOGS_DIR: &str = "debug/.COMPSs";
pub const TASKS_LOG: &str = "debug/tasks.log";
pub const PAGE_FILE: &str = "debug/report.html";
const WORKERS_DIR: &str = "debug/workers";
const STAGING_PREFIX: &str = ".runcompss-docker-";

/// Whether a directory is one that we wrote, which must stay out of images. Under a name or in
/// a place that the user chose, it is known by its files.
pub fn is_our_output(dir: &Path, context: &ContextDir) -> bool {
    let name = dir.file_name().unwrap_or_default().to_string_lossy();
    let unnumbered = name
        .rsplit_once('.')
        .filter(|(_, number)| number.parse::<u32>().is_ok())
        .map_or(&*name, |(rest, _)| rest);
    let holds = |files: [&str; 3]| files.iter().all(|file| dir.join(file).is_file());
    dir.parent() == Some(context.path())
        && (unnumbered == context.results_name() || name == context.compose_name())
        || name.starts_with(STAGING_PREFIX)
        || holds([RUN_FILE, STDOUT_LOG, STDERR_LOG])
        || name.ends_with("-compose") && holds(["launch.sh", "project.xml", "resources.xml"])
}

/// The folder that holds the context's files: the context's own name, unless we use that one.
pub fn context_folder(context: &ContextDir) -> String {
    match context.name() {
        taken @ ("debug" | STDOUT_LOG | STDERR_LOG | RUN_FILE | "docker-compose.yml") => {
            format!("{taken}-context")
        }
        name => name.to_owned(),
    }
}
