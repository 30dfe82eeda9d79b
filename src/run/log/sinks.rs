//! Where the contents of the master's log go: to the user as they come, and into files for the results.

use std::time::{Duration, Instant};

use super::{Echo, Progress, Spools, TaskOutput};
use crate::names::Memory;
use crate::protocol::log::{Channel, TaskRecord};
use crate::run::Session;

/// While the application is in the middle of a line, the tasks' output is held back, up to this time and this size.
const HOLD_TIME: Duration = Duration::from_secs(1);
const HOLD_SIZE: usize = 1 << 20;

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

pub struct Sinks<'a> {
    session: &'a Session,
    shown: Shown,
    echo: Echo,
    tasks: TaskOutput,
    pub progress: Progress,
    /// Whether stdout, and stderr, were left in the middle of a line.
    is_mid_line: [bool; 2],
    /// Task output that has not been shown yet, and when it was first held back.
    held: Option<(Vec<u8>, Instant)>,
}

impl<'a> Sinks<'a> {
    pub fn new(session: &'a Session, shown: Shown) -> Self {
        let echo = Echo::new(&session.interrupt, &session.report);
        Self {
            session,
            shown,
            echo,
            tasks: TaskOutput::default(),
            progress: Progress::default(),
            is_mid_line: [false; 2],
            held: None,
        }
    }

    /// False once nobody reads that stream.
    pub async fn output(&mut self, channel: Channel, bytes: &[u8], spools: Option<&mut Spools>) -> bool {
        let length = spools.map(|spools| spools.write(channel, bytes));
        match (channel, length) {
            (Channel::Stdout, _) => self.is_mid_line[0] = !bytes.ends_with(b"\n"),
            (Channel::Stderr, _) => {
                self.is_mid_line[1] = !bytes.ends_with(b"\n");
                self.progress.add_stderr(bytes);
            }
            (_, Some(length)) => {
                self.session.report.status(&format!("receiving the results: {}", Memory(length)))
            }
            (_, None) => {}
        }
        self.shown == Shown::Nothing || self.echo.write(channel, bytes).await
    }

    pub fn task_output(&mut self, worker: &str, records: &[TaskRecord], spools: Option<&mut Spools>) {
        let lines = self.tasks.add(worker, records);
        self.pass_on(&lines, spools);
    }

    pub fn tick(&mut self, spools: Option<&mut Spools>) {
        let lines = self.tasks.tick();
        self.pass_on(&lines, spools);
    }

    /// Flushes the tasks' remaining output, including last lines that have no newline.
    pub async fn finish(&mut self, spools: Option<&mut Spools>) {
        let lines = self.tasks.finish();
        self.pass_on(&lines, spools);
        self.show_tasks(true).await;
    }

    fn pass_on(&mut self, lines: &[u8], spools: Option<&mut Spools>) {
        spools.map(|spools| spools.write(Channel::Tasks, lines));
        if self.shown == Shown::OutputAndTasks && !lines.is_empty() {
            self.held.get_or_insert((Vec::new(), Instant::now())).0.extend_from_slice(lines);
        }
    }

    /// Shows the held task output if it is due. An unfinished line on stdout also holds it back, because stdout and
    /// stderr may go to the same place.
    pub async fn show_tasks(&mut self, is_last: bool) {
        let is_mid_line = self.is_mid_line.contains(&true);
        let is_due = |(lines, since): &mut (Vec<u8>, Instant)| {
            is_last || !is_mid_line || lines.len() > HOLD_SIZE || since.elapsed() > HOLD_TIME
        };
        if let Some((lines, _)) = self.held.take_if(is_due) {
            self.is_mid_line = [false; 2];
            self.echo.write(Channel::Stderr, &[&b"\n"[..is_mid_line.into()], &lines].concat()).await;
        }
    }

    pub fn describe_progress(&self, workers: u32) -> Option<String> {
        self.progress.describe(self.tasks.jobs_started, workers)
    }

    /// `workers` is the number of workers while the application runs. `None` clears the progress line.
    pub fn show_progress(&self, workers: Option<u32>) {
        if self.shown != Shown::Nothing {
            self.session.report.progress(workers.and_then(|workers| self.describe_progress(workers)));
        }
    }
}
