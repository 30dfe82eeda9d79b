//! Each job's output, as much of it as a page can hold.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};

use crate::results::diagnosis::FailedJob;
use crate::results::lines::{last_lines_of, lines_of};
use crate::results::{STDERR_LOG, TASKS_LOG};

/// The page's budgets, in bytes of HTML: for all the jobs that failed, for all the others, and for one job.
const FAILED_JOBS_BUDGET: usize = 1 << 20;
const OTHER_JOBS_BUDGET: usize = 2_600_000;
const JOB_BUDGET: usize = 16 << 10;
/// The bytes of HTML that a job takes besides its lines.
const FAILED_COST: usize = 200;
const OTHER_COST: usize = 4;

#[derive(Default)]
pub struct Job {
    pub worker: String,
    /// The task's number, if the job failed.
    pub failed_task: Option<u64>,
    /// The job's last lines, each prefixed with the name of its stream.
    pub lines: VecDeque<String>,
    pub earlier_lines: usize,
    size: usize,
}

#[derive(Default)]
pub struct Jobs {
    pub failed: BTreeMap<u64, Job>,
    pub others: BTreeMap<u64, Job>,
    /// Whether some jobs were left out for lack of room.
    pub is_partial: bool,
    /// What tasks.log says of its own limits.
    pub notes: Vec<String>,
}

fn size_in_html(line: &str) -> usize {
    line.len() + 8 + 5 * line.bytes().filter(|byte| b"<>&\"".contains(byte)).count()
}

impl Job {
    /// Adds a line, and charges it to `room`. If it does not fit, drops this job's earliest lines to make room.
    fn add(&mut self, line: String, room: &mut usize) {
        let mut free = *room + self.size;
        self.size += size_in_html(&line);
        self.lines.push_back(line);
        while self.size > JOB_BUDGET.min(free) {
            self.size -= self.lines.pop_front().map_or(0, |line| size_in_html(&line));
            self.earlier_lines += 1;
        }
        free -= self.size;
        *room = free;
    }
}

/// "worker1 job3.resubmitted err: text" gives the worker, 3 and "resubmitted err: text".
fn parse(line: &str) -> Option<(&str, u64, &str)> {
    let (worker, rest) = line.split_once(" job")?;
    let (number, rest) = rest.split_once([' ', '.'])?;
    Some((worker, number.parse().ok()?, rest))
}

impl Jobs {
    pub fn read(results: &Path, logs: &[PathBuf]) -> Self {
        let (mut jobs, mut failed_room, mut others_room) =
            (Self::default(), FAILED_JOBS_BUDGET, OTHER_JOBS_BUDGET);
        for FailedJob { job, task, worker } in
            lines_of(&results.join(STDERR_LOG)).filter_map(|it| FailedJob::in_line(&it))
        {
            if failed_room < FAILED_JOBS_BUDGET / 2 {
                jobs.is_partial = true;
            } else if jobs
                .failed
                .insert(job, Job { worker, failed_task: Some(task), ..Job::default() })
                .is_none()
            {
                failed_room -= FAILED_COST;
            }
        }
        for line in last_lines_of(&results.join(TASKS_LOG), u64::MAX) {
            if let Some(note) = line.strip_prefix("note: ") {
                jobs.notes.push(note.to_owned());
            }
            let Some((worker, number, text)) = parse(&line).filter(|_| !line.starts_with("note: ")) else {
                continue;
            };
            if let Some(job) = jobs.failed.get_mut(&number) {
                job.add(text.to_owned(), &mut failed_room);
            } else if let Some(job) = jobs.others.get_mut(&number) {
                job.add(text.to_owned(), &mut others_room);
            } else if others_room > size_in_html(&line) {
                others_room -= OTHER_COST + worker.len();
                let job =
                    jobs.others.entry(number).or_insert(Job { worker: worker.into(), ..Job::default() });
                job.add(text.to_owned(), &mut others_room);
            } else {
                jobs.is_partial = true;
            }
        }
        jobs.add_runtimes_copies(logs, failed_room);
        jobs
    }

    /// The runtime also fetches the output files of a failed job. Those are used if `tasks.log` has no lines for that
    /// job.
    fn add_runtimes_copies(&mut self, logs: &[PathBuf], mut room: usize) {
        let silent: Vec<_> =
            self.failed.iter().filter(|(_, job)| job.lines.is_empty()).map(|(number, _)| *number).collect();
        for file in logs.iter().filter(|file| file.parent().is_some_and(|dir| dir.ends_with("jobs"))) {
            let name = file.file_name().unwrap_or_default().to_string_lossy();
            let Some((number, rest)) = name.trim_start_matches("job").split_once('_') else { continue };
            let number = number.parse().ok().filter(|number| silent.binary_search(number).is_ok());
            if let Some(job) = number.and_then(|number| self.failed.get_mut(&number)) {
                let stream = rest.trim_start_matches("NEW.").replace('.', " ").to_lowercase();
                last_lines_of(file, JOB_BUDGET as u64)
                    .for_each(|line| job.add(format!("{stream}: {line}"), &mut room));
            }
        }
    }
}
