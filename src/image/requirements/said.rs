//! The stderr of pip's container: pip's last lines with no credentials, and what our script tells us between them.

use std::collections::VecDeque;

use super::inputs::Requirements;
use crate::report::Report;
use crate::text::some_of;

/// Starts each line of `docker/requirements/client.py`.
const OURS: &str = "runcompss-docker: ";
const SHOWN_LINES: usize = 40;
const LONGEST_LINE: usize = 64 << 10;
const MOST_WARNINGS: usize = 10;

#[derive(Clone, Copy)]
pub enum Verdict {
    /// With the index of the key that covers all that the builds read.
    Done {
        key: usize,
    },
    PipFailed,
}

pub struct Said<'a> {
    wanted: &'a Requirements,
    lines: VecDeque<String>,
    rest: Vec<u8>,
    notes: Vec<String>,
    warnings: Vec<String>,
    pub verdict: Option<Verdict>,
}

impl<'a> Said<'a> {
    pub fn new(wanted: &'a Requirements) -> Self {
        Self {
            wanted,
            lines: VecDeque::new(),
            rest: Vec::new(),
            notes: Vec::new(),
            warnings: Vec::new(),
            verdict: None,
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
                self.take_ours(ours);
            } else if !line.is_empty() {
                let line = self.clean(&line);
                show(&line);
                self.lines.drain(..self.lines.len().saturating_sub(SHOWN_LINES));
                self.lines.push_back(line);
            }
        }
    }

    fn take_ours(&mut self, line: &str) {
        match line.split_once(' ').unwrap_or((line, "")) {
            ("done", key) => self.verdict = key.parse().ok().map(|key| Verdict::Done { key }),
            ("pip", "failed") => self.verdict = Some(Verdict::PipFailed),
            ("again", _) => self.lines.clear(),
            ("note", text) => self.notes.push(self.clean(text)),
            ("warning", text) if self.warnings.len() < MOST_WARNINGS => self.warnings.push(self.clean(text)),
            _ => {}
        }
    }

    fn clean(&self, line: &str) -> String {
        console::strip_ansi_codes(&self.wanted.secrets.hide(line)).replace(char::is_control, " ")
    }

    pub fn text(&self) -> String {
        self.lines.iter().map(|line| format!("\n  | {line}")).collect()
    }

    pub fn tell_of_success(&self, report: &Report) {
        self.notes.iter().for_each(|note| report.note(note));
        self.warnings.iter().for_each(|warning| report.warn(warning));
        let name = &self.wanted.name;
        report.step(&match self.lines.iter().find_map(|line| line.strip_prefix("Successfully installed ")) {
            Some(packages) => format!("Installed {name}: {}", some_of(packages.split(' '))),
            None => format!("Wrote bytecode; {name} adds no package to the base"),
        });
    }
}
