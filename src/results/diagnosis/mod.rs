//! Finds why a run failed, from its logs and from what the client saw of the run. Only the cause with the strongest
//! evidence is reported, and without evidence nothing is.

mod blocked;
mod java;
mod missing;
mod python;
mod rules;
mod start;
mod tasks;
#[cfg(test)]
mod tests;
mod trace;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::lines::{lines_of, pattern, quote};
use super::{STDERR_LOG, STDOUT_LOG, context_folder, tools};
use crate::names::ContextDir;
use crate::plan::WorkerSize;
use crate::text::{count, nearest_file, some_of};
use missing::Process;
use rules::{Advice, Matcher};
pub use tasks::FailedJob;
use tasks::{FailedTask, Failure};
pub use trace::{Place, Source};

/// The most distinct task failures that are reported. Tasks can fail in several ways at once.
const MAX_KINDS_OF_FAILURE: usize = 3;
/// The code of a process that SIGKILL ended, as the kernel does for lack of memory.
const KILLED: u8 = 137;

/// What is known of a run apart from its logs.
pub struct Run<'a> {
    pub context: &'a ContextDir,
    /// The targets of `--data`.
    pub data: Vec<String>,
    pub worker_size: Option<WorkerSize>,
    /// runcompss's exit code, or `None` if runcompss did not exit by itself.
    pub runcompss_exit_code: Option<u8>,
    /// The containers in which the kernel killed a process for lack of memory.
    pub out_of_memory: &'a BTreeSet<String>,
    /// The workers whose containers were missing at some point, which explains the runtime's failure to start them.
    pub absent: BTreeSet<String>,
}

#[derive(Debug, Clone, Default)]
pub struct Finding {
    pub cause: String,
    /// The file that `lines` are quoted from.
    pub file: Option<PathBuf>,
    pub lines: Vec<String>,
    pub cure: Option<String>,
    /// The option that runcompss refused, without its dashes, for the command line to suggest one of ours.
    pub unknown_option: Option<String>,
    /// Where in the user's code it happened.
    pub place: Option<Place>,
}

pub fn diagnose(results: &Path, run: &Run<'_>) -> Vec<Finding> {
    let (rules, logs) = (Matcher::new(), tools::log_files(results));
    let tasks = tasks::failed(&results.join(STDERR_LOG), &logs, run.context.path());
    let mut findings = of_tasks(&tasks, results, run, &rules);
    if findings.is_empty() {
        // When the runtime itself fails, the exit code is 1. Any other code means that the run survived the errors in
        // the runtime's logs.
        let of_runtime = || {
            let is_log = |file: &&PathBuf| file.extension().is_some_and(|extension| extension == "log");
            let output = [STDERR_LOG, STDOUT_LOG].map(|name| results.join(name));
            let is_deliberate =
                lines_of(&output[1]).any(|line| line.contains("User program ended with exitcode"));
            if is_deliberate || run.runcompss_exit_code.is_some_and(|code| code != 1) {
                return None;
            }
            let files = output.into_iter().chain(logs.iter().filter(is_log).cloned());
            let is_explained = |line: &str| {
                pattern!(r"resource (worker\d+)")
                    .captures(line)
                    .is_some_and(|found| run.absent.contains(&found[1]))
            };
            rules.search(files, &is_explained).or_else(|| blocked::find(results, run))
        };
        findings.extend(
            start::find(results, run)
                .or_else(|| of_main_program(results, run, &rules))
                .or_else(|| of_killed_master(run))
                .or_else(of_runtime),
        );
    }
    for finding in &mut findings {
        finding
            .lines
            .iter_mut()
            .chain([&mut finding.cause])
            .chain(&mut finding.cure)
            .for_each(|it| *it = quote(it));
    }
    findings
}

/// One finding for each way in which a task failed for good.
fn of_tasks(tasks: &[FailedTask], results: &Path, run: &Run<'_>, rules: &Matcher) -> Vec<Finding> {
    let missing = |lines: &[String]| missing::explain(lines, Process::Task, results, run);
    let advice = |task: &FailedTask| {
        match &task.failure {
        Failure::Raised(trace) => rules.explain(trace).or_else(|| missing(&trace.lines())),
        Failure::Died => lack_of_memory(task, run).or_else(|| {
            Some(Advice {
                cause: "its process died without an exception".into(),
                cure: "a crash in native code, a signal or os._exit ends a process that way".into(),
            })
        }),
        Failure::Other(lines) if lines.iter().any(|line| pattern!(r"\b137\b|Killed|signal 9").is_match(line)) => {
            lack_of_memory(task, run)
        }
        Failure::Other(lines) => missing_input(&results.join(STDERR_LOG)).or_else(|| missing(lines)).or_else(|| {
            let cure = "its jobs printed no error, as when an output file is left unwritten; with -d the workers say why";
            lines.is_empty().then(|| Advice { cause: String::new(), cure: cure.into() })
        }),
    }
    };
    let mut ways = Vec::<(String, Vec<&FailedTask>)>::new();
    for task in tasks {
        let way = match &task.failure {
            // An `OutOfMemoryError` is thrown wherever the next allocation happens to be, so all of them count as one
            // failure.
            Failure::Raised(trace) if trace.headlines().any(|line| line.contains("OutOfMemoryError")) => {
                "heap".into()
            }
            Failure::Raised(trace) => trace.signature(),
            Failure::Died => "died".into(),
            Failure::Other(lines) => pattern!(r"\d+").replace_all(&lines.concat(), "").into_owned(),
        };
        match ways.iter().position(|(known, _)| *known == way) {
            Some(index) => ways[index].1.push(task),
            None if task.name.is_some() && ways.len() < MAX_KINDS_OF_FAILURE => ways.push((way, vec![task])),
            None => {}
        }
    }
    let finding = |(_, tasks): (_, Vec<&FailedTask>)| {
        let names: BTreeSet<_> = tasks.iter().filter_map(|task| task.name.as_ref()).collect();
        let what =
            format!("a task failed: {} ({} failed this way)", some_of(names), count(tasks.len(), "task"));
        let lines = match &tasks[0].failure {
            Failure::Raised(trace) => trace.lines(),
            Failure::Died => Vec::new(),
            Failure::Other(lines) => lines.clone(),
        };
        let place = match &tasks[0].failure {
            Failure::Raised(trace) => trace.place(run.context.path()),
            _ => None,
        };
        Finding { place, ..Finding::new(what, advice(tasks[0]), tasks[0].file.clone(), lines) }
    };
    ways.into_iter().map(finding).collect()
}

fn missing_input(stderr: &Path) -> Option<Advice> {
    let unsent = pattern!(r"Can't send (?:n[ei]+ther )?file '(.*?)'");
    let path = lines_of(stderr).find_map(|line| Some(unsent.captures(&line)?[1].to_owned()))?;
    Some(Advice {
        cause: format!("its input file {path} does not exist"),
        cure: "a file parameter must be in the context, on a volume, or made by an earlier task".into(),
    })
}

fn lack_of_memory(task: &FailedTask, run: &Run<'_>) -> Option<Advice> {
    let workers: Vec<_> = run.out_of_memory.intersection(&task.workers).collect();
    let limit = run.worker_size.map(|size| format!(", which is {}", size.memory)).unwrap_or_default();
    (!workers.is_empty()).then(|| Advice {
        cause: format!("{} ran out of memory, and the kernel killed the task's process", some_of(workers)),
        cure: format!("raise --c-memory{limit}, or lower --c-cpu-units so that fewer tasks share it"),
    })
}

fn of_main_program(results: &Path, run: &Run<'_>, rules: &Matcher) -> Option<Finding> {
    run.runcompss_exit_code?; // a program that is being stopped may raise anything
    let (file, trace) = [STDERR_LOG, STDOUT_LOG].into_iter().find_map(|name| {
        let file = results.join(name);
        let python = python::find(lines_of(&file), run.context.path()).uncaught;
        python.or_else(|| java::find(lines_of(&file))?.trace()).map(|trace| (file, trace))
    })?;
    // With no frame of the user's, it was the runtime that tried to open the application.
    let missing = pattern!(r"^FileNotFoundError: .*: '(.*)'$").captures(trace.error.headline());
    if let Some(name) = missing.as_ref().map(|found| &found[1]).filter(|_| trace.error.frames.is_empty()) {
        let cure = match nearest_file(&results.join(context_folder(run.context)), "py", name) {
            Some(near) => format!("did you mean {near}?"),
            None => "give its path relative to the context directory, and build the image again if the file is new".into(),
        };
        let cause = format!("the application {name} is not in the context {}", run.context);
        return Some(Finding { cause, cure: Some(cure), ..Finding::default() });
    }
    let advice =
        rules.explain(&trace).or_else(|| missing::explain(&trace.lines(), Process::Main, results, run));
    let place = trace.place(run.context.path());
    Some(Finding { place, ..Finding::new("the main program failed".into(), advice, file, trace.lines()) })
}

fn of_killed_master(run: &Run<'_>) -> Option<Finding> {
    (run.out_of_memory.contains("master") && matches!(run.runcompss_exit_code, Some(1 | KILLED))).then(|| {
        Finding {
            cause: "the master ran out of memory, and the kernel killed a process there".into(),
            cure: Some(
                "raise the master's limit in your override, or keep large data in tasks and files".into(),
            ),
            ..Finding::default()
        }
    })
}

impl Finding {
    fn new(what: String, advice: Option<Advice>, file: PathBuf, lines: Vec<String>) -> Self {
        let (cause, cure) = match advice {
            Some(Advice { cause, cure }) if cause.is_empty() => (what, Some(cure)),
            Some(Advice { cause, cure }) => (format!("{what}, because {cause}"), Some(cure)),
            None => (what, None),
        };
        Self { cause, file: (!lines.is_empty()).then_some(file), lines, cure, ..Self::default() }
    }
}
