//! Which tasks failed, and what their jobs' output says of it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};

use super::trace::Trace;
use super::{java, python};
use crate::results::lines::{lines_of, pattern};

/// For a job that shows no exception, this many of the last lines that it printed are quoted.
const QUOTED_LAST_LINES: usize = 4;
/// Failed tasks beyond this many are neither read nor counted.
const MAX_TASKS: usize = 10_000;

pub enum Failure {
    Raised(Trace),
    /// The task's process died without reporting an error.
    Died,
    /// The job's last lines, and the runtime's reason.
    Other(Vec<String>),
}

pub struct FailedTask {
    /// The task's name. It is known only if the task failed for good, which ends the run. A task without a name had its
    /// failure ignored, or was due for a retry.
    pub name: Option<String>,
    pub failure: Failure,
    pub file: PathBuf,
    /// Where its jobs ran.
    pub workers: BTreeSet<String>,
}

/// The runtime's report of a job that has failed, on the application's stderr.
pub struct FailedJob {
    pub job: u64,
    pub task: u64,
    pub worker: String,
}

impl FailedJob {
    pub fn in_line(line: &str) -> Option<Self> {
        let found =
            pattern!(r"Job (\d+),? (?:for )?running [Tt]ask (\d+) on worker ([\w.-]+)").captures(line)?;
        Some(Self { job: found[1].parse().ok()?, task: found[2].parse().ok()?, worker: found[3].to_owned() })
    }
}

#[derive(Default)]
struct Attempts {
    name: Option<String>,
    jobs: Vec<u64>,
    workers: BTreeSet<String>,
}

/// The failed tasks, with those that failed for good first. `stderr` is the application's, where the runtime reports
/// each failed job.
pub fn failed(stderr: &Path, logs: &[PathBuf], context: &Path) -> Vec<FailedTask> {
    let mut files = HashMap::<u64, Vec<&PathBuf>>::new();
    for file in logs.iter().filter(|file| file.parent().is_some_and(|dir| dir.ends_with("jobs"))) {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        if let Some(job) =
            pattern!(r"^job(\d+)_\w+\.(err|out)$").captures(&name).and_then(|it| it[1].parse().ok())
        {
            files.entry(job).or_default().push(file);
        }
    }
    let mut tasks = attempts(stderr);
    tasks.sort_by_key(|task| task.name.is_none());
    if tasks.first().is_none_or(|task| task.name.is_none()) {
        return Vec::new();
    }
    let read = |Attempts { name, jobs, workers }| {
        let files = jobs.iter().flat_map(|job| files.get(job)).flatten();
        let failures = files.map(|file| (failure_in(file, context), (*file).clone()));
        let (failure, file) = failures
            .min_by_key(|(failure, file)| {
                let rank = match failure {
                    // After a class's initialiser has thrown, later tries only say that it did.
                    Failure::Raised(trace) => {
                        u8::from(trace.error.headline().contains("Could not initialize class"))
                    }
                    Failure::Died => 2,
                    Failure::Other(lines) => 3 + u8::from(lines.is_empty()),
                };
                (rank, file.extension().is_some_and(|extension| extension == "out"))
            })
            .unwrap_or((Failure::Other(Vec::new()), stderr.to_owned()));
        FailedTask { name, failure, file, workers }
    };
    tasks.into_iter().take(MAX_TASKS).map(read).collect()
}

fn attempts(stderr: &Path) -> Vec<Attempts> {
    let (mut tasks, mut task_of_job) = (BTreeMap::<u64, Attempts>::new(), HashMap::new());
    // The log gives a failed task's name first, and only some lines later the jobs that tell which task it is.
    let (mut last_task, mut unplaced) = (0, None::<String>);
    for line in lines_of(stderr) {
        let number = |found: &regex::Captures<'_>, group| found.get(group)?.as_str().parse::<u64>().ok();
        if let Some(FailedJob { job, task, worker }) = FailedJob::in_line(&line) {
            last_task = task;
            if task_of_job.insert(job, task).is_none() {
                let task = tasks.entry(task).or_default();
                task.jobs.push(job);
                task.workers.insert(worker);
            }
        } else if let Some(found) = pattern!(r"WARNING: +Task failed: \[\[Task id: (\d+)").captures(&line) {
            // This failure cancels only the task's successors, and the run goes on.
            number(&found, 1)
                .and_then(|task| tasks.get_mut(&task))
                .into_iter()
                .for_each(|task| task.name = None);
        } else if let Some(found) = pattern!(r"Task '(.*)' TOTALLY FAILED").captures(&line) {
            if let Some(earlier) = unplaced.replace(found[1].to_owned()) {
                tasks.entry(last_task).or_default().name = Some(earlier);
            }
        } else if let Some(found) = pattern!(r"Check files '.*/job\[?(\d+)").captures(&line)
            && let Some((job, name)) = number(&found, 1).zip(unplaced.take())
        {
            let task = tasks.entry(task_of_job.get(&job).copied().unwrap_or(u64::MAX - job)).or_default();
            task.name = Some(name);
            task.jobs.extend(task.jobs.is_empty().then_some(job));
        }
    }
    if unplaced.is_some() {
        tasks.entry(last_task).or_default().name = unplaced;
    }
    tasks.into_values().collect()
}

fn failure_in(file: &Path, context: &Path) -> Failure {
    let (python, java) =
        (python::find(lines_of(file), context), java::find(lines_of(file)).unwrap_or_default());
    if let Some(trace) = python.uncaught.or_else(|| java.trace().filter(|_| !has_died(&java))) {
        return Failure::Raised(trace);
    }
    if has_died(&java) {
        return Failure::Died;
    }
    // An exception that did not reach the runtime ended the job only if the job was an external program.
    let has_exit_code =
        java.reason().is_none_or(|reason| pattern!(r"(?i)exit (with )?value").is_match(reason));
    if let Some(trace) = python.last.filter(|_| has_exit_code) {
        return Failure::Raised(trace);
    }
    let is_runtimes = pattern!(r"^\s*$|^\t|^\[[A-Z][A-Z _-]*\]|^-{5}|^Caused by: |es\.bsc\.compss\.");
    let mut lines = Vec::new();
    for line in lines_of(file).filter(|line| !is_runtimes.is_match(line)) {
        lines.drain(..usize::from(lines.len() == QUOTED_LAST_LINES));
        lines.push(line);
    }
    lines.extend(java.reason().map(str::to_owned));
    Failure::Other(lines)
}

fn has_died(java: &java::Chain) -> bool {
    java.mentions(pattern!(r"Notification pipe closed|Cannot write in pipe"))
}
