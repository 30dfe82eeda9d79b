//! How far the tasks are, in one line.

use std::collections::HashSet;
use std::time::Duration;

use bollard::query_parameters::LogsOptionsBuilder;
use futures::StreamExt;

use super::decoder::Decoder;
use super::follow::{log_of, split_time};
use crate::cluster::Handle;
use crate::engine::Engine;
use crate::protocol::log::{Counts, Frame};
use crate::results::diagnosis::FailedJob;

/// How much of each line of the application's stderr is kept. That is enough to recognise the runtime's messages.
const LINE_START: usize = 256;
const LAST_LINES: &str = "200";
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Progress {
    /// Known only if runcompss was given `-m`.
    pub counts: Option<Counts>,
    /// The tasks of which a job has failed, whether or not they were tried again.
    failed: HashSet<u64>,
    line: Vec<u8>,
}

impl Progress {
    pub fn add_stderr(&mut self, bytes: &[u8]) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.line.extend(piece.iter().take(LINE_START.saturating_sub(self.line.len())));
            if piece.ends_with(b"\n") {
                self.failed
                    .extend(FailedJob::in_line(&String::from_utf8_lossy(&self.line)).map(|job| job.task));
                self.line.clear();
            }
        }
    }

    /// `None` while nothing is known.
    pub fn describe(&self, jobs_started: u64, workers: u32) -> Option<String> {
        let failed = self.failed.len();
        match self.counts {
            Some(Counts { known, done, running, busy_workers }) => Some(format!(
                "Tasks: {done} of {known} done, {running} running, {failed} failed; {busy_workers} of {workers} workers busy"
            )),
            None if failed > 0 => Some(format!("Jobs started: {jobs_started}; tasks failed: {failed}")),
            None => (jobs_started > 0).then(|| format!("Jobs started: {jobs_started}")),
        }
    }
}

/// For `ps`: the latest task counts in the last lines of the master's log. The master logs the counts repeatedly, so
/// only a flood of output pushes them out of those lines.
pub async fn latest_counts(engine: &Engine, master: &Handle) -> Option<Counts> {
    let options = LogsOptionsBuilder::new().stdout(true).timestamps(true).tail(LAST_LINES).build();
    let lines = log_of(engine, master, options).take_until(tokio::time::sleep(TIMEOUT));
    let (mut lines, mut decoder, mut latest) = (std::pin::pin!(lines), Decoder::default(), None);
    decoder.accepts_gaps = true;
    while let Some(Ok(line)) = lines.next().await {
        if let Ok(Some(Frame::Progress(counts))) = decoder.decode(split_time(line.as_ref()).1) {
            latest = Some(counts);
        }
    }
    latest
}
