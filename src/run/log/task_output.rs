//! The workers' records (`docker/launch/tasks.sh`) as lines, each behind its worker, job and stream.

use std::collections::{BTreeMap, HashMap};
use std::io::Write;

/// A row of dots can go on for hours with no newline.
const LONGEST_LINE: usize = 64 << 10;
/// The workers' shares count no labels, which may be most of a short line.
const MOST_BYTES: usize = 256 << 20;
const LONGEST_HEADER: usize = 512;
/// A progress bar is shown at every second tick at most.
const TICKS_TO_SKIP: u8 = 1;

#[derive(Default)]
enum Reading {
    /// Whatever comes before the next record.
    #[default]
    Nothing,
    Header(Vec<u8>),
    Bytes {
        label: String,
        offset: u64,
    },
}

/// A line with no newline yet.
#[derive(Default)]
struct Line {
    text: Vec<u8>,
    has_returned: bool,
    /// Whether text after a carriage return replaces it. One such return may be a stray, from a CRLF file.
    is_bar: bool,
    is_shown: bool,
    ticks_to_skip: u8,
}

#[derive(Default)]
pub struct TaskOutput {
    streams: HashMap<String, Reading>,
    /// How far each file has been read. A worker that starts again may send some of it twice.
    ends: HashMap<String, u64>,
    unfinished: BTreeMap<String, Line>,
    written: usize,
    /// The runtime numbers its jobs as it starts them.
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
    /// Returns the lines that these bytes complete.
    pub fn add(&mut self, stream: &str, bytes: &[u8]) -> Vec<u8> {
        let (worker, mut out) = (stream.split('.').next().unwrap_or_default(), Vec::new());
        let mut reading = self.streams.remove(stream).unwrap_or_default();
        for (number, mut piece) in bytes.split(|byte| *byte == 0).enumerate() {
            if number > 0 {
                reading = Reading::Header(Vec::new());
            }
            if let Reading::Header(header) = &mut reading {
                let end = piece.iter().position(|byte| *byte == b'\n');
                header.extend(
                    piece[..end.unwrap_or(piece.len())]
                        .iter()
                        .take(LONGEST_HEADER.saturating_sub(header.len())),
                );
                let Some(end) = end else { continue };
                (reading, piece) =
                    (self.begin(worker, &String::from_utf8_lossy(header), &mut out), &piece[end + 1..]);
            }
            if let Reading::Bytes { label, offset } = &mut reading {
                let end = self.ends.entry(label.clone()).or_default();
                let new = &piece[(end.saturating_sub(*offset) as usize).min(piece.len())..];
                *offset = offset.saturating_add(piece.len() as u64);
                *end = (*end).max(*offset);
                self.take(label, new, &mut out);
            }
        }
        self.streams.insert(stream.to_owned(), reading);
        self.within_limit(out)
    }

    fn within_limit(&mut self, lines: Vec<u8>) -> Vec<u8> {
        let before = self.written;
        self.written = before.saturating_add(lines.len());
        match (before > MOST_BYTES, self.written > MOST_BYTES) {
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

    fn begin(&mut self, worker: &str, header: &str, out: &mut Vec<u8>) -> Reading {
        let (file, what) = header.rsplit_once(' ').unwrap_or_default();
        match (label(worker, file), what, what.parse()) {
            (Some(label), _, Ok(offset)) => return Reading::Bytes { label, offset },
            (Some(label), "cut", _) => {
                self.unfinished.remove(&label).inspect(|line| write_line(out, &label, &line.text));
                _ = writeln!(
                    out,
                    "note: the rest of {label} is left out: a job's stream may take a quarter of its worker's share of 128 MiB"
                );
            }
            (None, "cut", _) => {
                _ = writeln!(
                    out,
                    "note: the rest of what tasks print on {worker} is left out: it has used its share of 128 MiB"
                );
            }
            (None, "started", _) => {
                self.jobs_started =
                    self.jobs_started.max(file.trim_start_matches("job").parse().unwrap_or(0));
            }
            _ => {}
        }
        Reading::Nothing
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
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    const FIRST: &[u8] = b"noise\0job1_NEW.out 0\none\ntw\0job2_RESUBMITTED.err 0\n\nlast\0job2 started\n\
                           \0job1_NEW.out 6\no\nthr\0job1_NEW.out cut\n\0job3_NEW.out 0\na\n";
    const RESTARTED: &[u8] = b"\0job3_NEW.out 0\na\nb\n\0- cut\n";

    #[test]
    fn empty_lines_count_with_their_labels() {
        let mut tasks = TaskOutput { written: MOST_BYTES - 100, ..TaskOutput::default() };
        assert_eq!(tasks.add("worker1.1", b"\0job1_NEW.out 0\n\n\n").len(), 38);
        assert!(tasks.add("worker1.1", &[b'\n'; 9]).starts_with(b"note: "));
        assert_eq!([tasks.add("worker1.1", b"\nlast"), tasks.finish()].concat(), b"");
    }

    #[test]
    fn a_progress_bar_shows_its_latest_state_now_and_then() {
        let (mut tasks, mut out) = (TaskOutput::default(), Vec::new());
        out.extend(tasks.add("worker1.1", b"\0job2_NEW.out 0\nstray\r: dos\r\nhalf a li\0job1_NEW.err 0\n"));
        for bytes in ["\r0%\r10%", "\r20%", "\r30%\r", "", "", "\r90%\r100%\n"] {
            out.extend([tasks.add("worker1.1", bytes.as_bytes()), tasks.tick()].concat());
        }
        assert_eq!(
            String::from_utf8(out).unwrap().replace("worker1 ", ""),
            "job2 out: stray\r: dos\njob1 err: 10%\njob1 err: 30%\njob1 err: 100%\n"
        );
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn each_line_comes_once_wherever_the_records_are_cut(step in 1..200usize) {
            let (mut tasks, mut out) = (TaskOutput::default(), Vec::new());
            for (stream, bytes) in [("worker1.1", FIRST), ("worker1.2", RESTARTED)] {
                bytes.chunks(step).for_each(|chunk| out.extend(tasks.add(stream, chunk)));
            }
            let text = String::from_utf8([out, tasks.finish()].concat()).unwrap();
            let lines: Vec<_> = text.lines().map(|line| line.split(" is left out").next().unwrap()).collect();
            prop_assert_eq!(lines, [
                "worker1 job1 out: one",
                "worker1 job2.resubmitted err: ",
                "worker1 job1 out: two",
                "worker1 job1 out: thr",
                "note: the rest of worker1 job1 out",
                "worker1 job3 out: a",
                "worker1 job3 out: b",
                "note: the rest of what tasks print on worker1",
                "worker1 job2.resubmitted err: last",
            ]);
            prop_assert_eq!(tasks.jobs_started, 2);
        }
    }
}
