//! Turns the workers' records of what tasks print into lines, each prefixed with its worker, job and stream.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;

use crate::protocol::log::TaskRecord;

/// A line is broken at this length, because a row of dots can go on for hours with no newline.
const LONGEST_LINE: usize = 64 << 10;
/// The limit on all task output, with the line prefixes. The workers' own limits do not count the prefixes, which may
/// be most of a short line.
const MAX_BYTES: usize = 256 << 20;
/// A progress bar is shown at every second tick at most.
const TICKS_TO_SKIP: u8 = 1;

/// A line with no newline yet.
#[derive(Default)]
struct Line {
    text: Vec<u8>,
    has_returned: bool,
    /// Whether the line is a progress bar, where text after a carriage return replaces the line. A single carriage
    /// return in mid-line does not make it one, since that may be a stray from a CRLF file.
    is_bar: bool,
    is_shown: bool,
    ticks_to_skip: u8,
}

#[derive(Default)]
pub struct TaskOutput {
    /// How far each file has been read. A worker that starts again may send some of it twice.
    ends: HashMap<String, u64>,
    unfinished: BTreeMap<String, Line>,
    written: usize,
    /// The highest job number seen. That is also a count, because the runtime numbers its jobs as it starts them.
    pub jobs_started: u64,
}

/// "worker1 job3 out" for job3_NEW.out, and "worker1 job3.resubmitted err" for a retry's.
fn label(worker: &str, file: &str) -> Option<String> {
    let (job, (attempt, stream)) =
        file.split_once('_').and_then(|(job, rest)| Some((job, rest.split_once('.')?)))?;
    let retry = if attempt == "NEW" { String::new() } else { format!(".{}", attempt.to_lowercase()) };
    Some(format!("{worker} {job}{retry} {stream}").replace(char::is_control, "?"))
}

fn write_line(out: &mut Vec<u8>, label: &str, text: &[u8]) {
    out.extend([label.as_bytes(), b": ", text, b"\n"].concat());
}

impl TaskOutput {
    /// Returns the lines that these records complete.
    pub fn add(&mut self, worker: &str, records: &[TaskRecord]) -> Vec<u8> {
        let mut out = Vec::new();
        for record in records {
            match record {
                TaskRecord::Bytes { file, offset, bytes } => {
                    let Some(label) = label(worker, file) else { continue };
                    let end = self.ends.entry(label.clone()).or_default();
                    let new = bytes.iter().skip(end.saturating_sub(*offset) as usize);
                    let text: Vec<_> = new.map(|byte| if *byte == 0 { b'?' } else { *byte }).collect();
                    *end = (*end).max(offset.saturating_add(bytes.len() as u64));
                    self.take(&label, &text, &mut out);
                }
                TaskRecord::FileCut(file) => {
                    let Some(label) = label(worker, file) else { continue };
                    self.unfinished.remove(&label).inspect(|line| write_line(&mut out, &label, &line.text));
                    let why = "a job's stream may take a quarter of its worker's share of 128 MiB";
                    _ = writeln!(out, "note: the rest of {label} is left out: {why}");
                }
                TaskRecord::ShareUsed => {
                    let why = "it has used its share of 128 MiB";
                    _ = writeln!(out, "note: the rest of what tasks print on {worker} is left out: {why}");
                }
                TaskRecord::Started(job) => self.jobs_started = self.jobs_started.max(*job),
            }
        }
        self.within_limit(out)
    }

    fn within_limit(&mut self, lines: Vec<u8>) -> Vec<u8> {
        let before = self.written;
        self.written = before.saturating_add(lines.len());
        match (before > MAX_BYTES, self.written > MAX_BYTES) {
            (true, _) => Vec::new(),
            (_, true) => b"note: the rest of what tasks print is left out: it has reached 256 MiB\n".into(),
            _ => lines,
        }
    }

    /// The latest state of each progress bar that is due.
    pub fn tick(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        for (label, line) in self.unfinished.iter_mut().filter(|(_, line)| line.is_bar) {
            if line.ticks_to_skip > 0 {
                line.ticks_to_skip -= 1;
            } else if !line.is_shown && !line.text.is_empty() {
                write_line(&mut out, label, &line.text);
                (line.is_shown, line.ticks_to_skip) = (true, TICKS_TO_SKIP);
            }
        }
        self.within_limit(out)
    }

    /// The last lines of files that do not end in a newline.
    pub fn finish(&mut self) -> Vec<u8> {
        let mut out = Vec::new();
        std::mem::take(&mut self.unfinished)
            .iter()
            .for_each(|(label, line)| write_line(&mut out, label, &line.text));
        self.within_limit(out)
    }

    fn take(&mut self, label: &str, bytes: &[u8], out: &mut Vec<u8>) {
        let mut line = self.unfinished.remove(label).unwrap_or_default();
        for piece in bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
            let (text, end) = match piece {
                [text @ .., end @ (b'\n' | b'\r')] => (text, Some(*end)),
                text => (text, None),
            };
            if !text.is_empty() {
                if std::mem::take(&mut line.has_returned) {
                    line.is_bar |= line.text.is_empty() || line.text.contains(&b'\r');
                    if line.is_bar { line.text.clear() } else { line.text.push(b'\r') }
                }
                line.text.extend_from_slice(text);
                line.is_shown = false;
            }
            if end == Some(b'\n') || line.text.len() >= LONGEST_LINE {
                write_line(out, label, &std::mem::take(&mut line).text);
            } else if end.is_some() {
                line.has_returned = true;
            }
        }
        self.unfinished
            .extend((line.has_returned || !line.text.is_empty()).then(|| (label.to_owned(), line)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// More bytes of one of worker1's files.
    fn print(tasks: &mut TaskOutput, file: &str, bytes: &[u8]) -> Vec<u8> {
        let offset = tasks.ends.get(&label("worker1", file).unwrap()).copied().unwrap_or(0);
        tasks.add("worker1", &[TaskRecord::Bytes { file: file.into(), offset, bytes: bytes.into() }])
    }

    #[test]
    fn empty_lines_count_with_their_labels() {
        let mut tasks = TaskOutput { written: MAX_BYTES - 100, ..TaskOutput::default() };
        assert_eq!(print(&mut tasks, "job1_NEW.out", b"\n\n").len(), 38);
        assert!(print(&mut tasks, "job1_NEW.out", &[b'\n'; 9]).starts_with(b"note: "));
        assert_eq!([print(&mut tasks, "job1_NEW.out", b"\nlast"), tasks.finish()].concat(), b"");
    }

    #[test]
    fn a_progress_bar_shows_its_latest_state_now_and_then() {
        let mut tasks = TaskOutput::default();
        let mut out = print(&mut tasks, "job2_NEW.out", b"stray\r: dos\r\nhalf a li");
        for bytes in ["\r0%\r10%", "\r20%", "\r30%\r", "", "", "\r90%\r100%\n"] {
            out.extend([print(&mut tasks, "job1_NEW.err", bytes.as_bytes()), tasks.tick()].concat());
        }
        assert_eq!(
            String::from_utf8(out).unwrap().replace("worker1 ", ""),
            "job2 out: stray\r: dos\njob1 err: 10%\njob1 err: 30%\njob1 err: 100%\n"
        );
    }
}
