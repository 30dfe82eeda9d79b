//! Parses a job's stderr. Keeps its last lines with credentials hidden, and picks out the messages from our own program
//! in the container.

use std::collections::VecDeque;

use super::secrets::Secrets;
use crate::report::Report;
use crate::text::printable;

/// The prefix of our own messages: each line from `docker/requirements/client.py`, and the agent's verdict on a set-up.
const OURS: &str = crate::protocol::setup::VERDICT;
const SHOWN_LINES: usize = 40;
const LONGEST_LINE: usize = 64 << 10;
const MAX_WARNINGS: usize = 10;

pub struct JobLog<'a> {
    secrets: &'a Secrets,
    lines: VecDeque<String>,
    rest: Vec<u8>,
    notes: Vec<String>,
    warnings: Vec<String>,
    /// Our program's last message that is neither a note nor a warning. It says how the job ended.
    pub verdict: String,
}

impl<'a> JobLog<'a> {
    pub fn new(secrets: &'a Secrets) -> Self {
        Self {
            secrets,
            lines: VecDeque::new(),
            rest: Vec::new(),
            notes: Vec::new(),
            warnings: Vec::new(),
            verdict: String::new(),
        }
    }

    pub fn add(&mut self, bytes: &[u8], show: impl Fn(&str)) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.rest.extend(piece.iter().take(LONGEST_LINE.saturating_sub(self.rest.len())));
            if !piece.ends_with(b"\n") {
                continue;
            }
            let line = String::from_utf8_lossy(&std::mem::take(&mut self.rest)).trim_end().to_owned();
            if let Some(ours) = line.strip_prefix(OURS) {
                self.handle_control_line(ours);
            } else if !line.is_empty() {
                // A progress display, such as dpkg's, redraws its line after each carriage return.
                let line = self.clean(line.rsplit('\r').next().unwrap_or_default());
                show(&line);
                self.lines.drain(..self.lines.len().saturating_sub(SHOWN_LINES));
                self.lines.push_back(line);
            }
        }
    }

    fn handle_control_line(&mut self, line: &str) {
        match line.split_once(' ').unwrap_or((line, "")) {
            ("again", _) => self.lines.clear(),
            ("note", text) => self.notes.push(self.clean(text)),
            ("warning", text) if self.warnings.len() < MAX_WARNINGS => self.warnings.push(self.clean(text)),
            ("warning", _) => {}
            _ => self.verdict = line.to_owned(),
        }
    }

    pub fn clean(&self, line: &str) -> String {
        printable(&console::strip_ansi_codes(&self.secrets.hide(line)))
    }

    pub fn text(&self) -> String {
        self.lines.iter().map(|line| format!("\n  | {line}")).collect()
    }

    pub fn rest_of_line(&self, start: &str) -> Option<&str> {
        self.lines.iter().find_map(|line| line.strip_prefix(start))
    }

    pub fn report_notes(&self, report: &Report) {
        self.notes.iter().for_each(|note| report.note(note));
        self.warnings.iter().for_each(|warning| report.warn(warning));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_that_was_redrawn_is_quoted_as_it_ended() {
        let secrets = Secrets::default();
        let mut log = JobLog::new(&secrets);
        log.add(b"Reading 5%\rReading 50%\rRead 9 files\r\nfailed\n", |_| {});
        assert_eq!(log.text(), "\n  | Read 9 files\n  | failed");
    }
}
