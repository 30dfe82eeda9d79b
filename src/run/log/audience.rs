//! Where the contents of the master's log go: to the user as they come, and into files for the results.

use super::{Channel, Echo, Progress, Spools, TaskOutput};
use crate::names::Memory;
use crate::run::Session;

/// What the user sees of a run.
#[derive(Clone, Copy, PartialEq)]
pub enum Shown {
    Nothing,
    Output,
    /// `--task-output`.
    OutputAndTasks,
}

impl Shown {
    pub fn output(with_tasks: bool) -> Self {
        if with_tasks { Self::OutputAndTasks } else { Self::Output }
    }
}

pub struct Audience<'a> {
    session: &'a Session,
    shown: Shown,
    echo: Echo,
    tasks: TaskOutput,
    pub progress: Progress,
}

impl<'a> Audience<'a> {
    pub fn new(session: &'a Session, shown: Shown) -> Self {
        let echo = Echo::new(&session.interrupt, &session.report);
        Self { session, shown, echo, tasks: TaskOutput::default(), progress: Progress::default() }
    }

    /// False once nobody reads that stream.
    pub async fn output(&mut self, channel: Channel, bytes: &[u8], spools: Option<&mut Spools>) -> bool {
        let length = spools.map(|spools| spools.write(channel, bytes));
        match (channel, length) {
            (Channel::Stdout, _) => {}
            (Channel::Stderr, _) => self.progress.add_stderr(bytes),
            (_, Some(length)) => {
                self.session.report.status(&format!("receiving the results: {}", Memory(length)))
            }
            (_, None) => {}
        }
        self.shown == Shown::Nothing || self.echo.write(channel, bytes).await
    }

    pub fn task_output(&mut self, stream: &str, bytes: &[u8], spools: Option<&mut Spools>) {
        let lines = self.tasks.add(stream, bytes);
        self.pass_on(&lines, spools);
    }

    /// Gives the tasks' last lines their ends.
    pub fn finish(&mut self, spools: Option<&mut Spools>) {
        let lines = self.tasks.finish();
        self.pass_on(&lines, spools);
    }

    fn pass_on(&self, lines: &[u8], spools: Option<&mut Spools>) {
        spools.map(|spools| spools.write(Channel::Tasks, lines));
        if self.shown == Shown::OutputAndTasks && !lines.is_empty() {
            self.session.report.task_output(lines);
        }
    }

    pub fn describe_progress(&self, workers: u32) -> Option<String> {
        self.progress.describe(self.tasks.jobs_started, workers)
    }

    /// `workers` is their number, for as long as the application runs.
    pub fn show_progress(&self, workers: Option<u32>) {
        if self.shown != Shown::Nothing {
            self.session.report.progress(workers.and_then(|workers| self.describe_progress(workers)));
        }
    }
}
