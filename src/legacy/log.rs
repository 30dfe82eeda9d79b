//! The log lines that only the bash script of formats 1 and 2 writes. Its lines of output and of archives are the same
//! as in format 3.
//!
//! An event is `NUMBER x WORDS`. Task output is `t.WORKER.STREAM:NUMBER:BASE64`, and each such stream is a sequence of
//! records. A record is either a NUL, `FILE OFFSET`, a newline and the bytes; or a NUL and one of `FILE cut`, `- cut`
//! and `JOB started`.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};

use crate::protocol::log::{Channel, Counts, EndReason, Frame, Line, TaskRecord};

const EVENTS: &str = "x";
const LONGEST_HEADER: usize = 512;
const TOOLS_MISSING: &str = "the image lacks GNU find, xargs or tar, so files that tasks wrote in the context on their \
                        workers, or that lie in a tmpfs, do not come back";

/// Decodes the script's lines. A record can span lines, so this keeps the parser's state for each stream.
#[derive(Default)]
pub struct LegacyLogDecoder(HashMap<String, Reading>);

#[derive(Default)]
enum Reading {
    /// Outside any record: bytes are skipped until the next record starts.
    #[default]
    Nothing,
    Header(Vec<u8>),
    /// Inside the content of that file, at that offset.
    Bytes(String, u64),
}

impl LegacyLogDecoder {
    /// Returns `None` for a line that is neither the script's event nor its task output.
    pub fn split(line: &str) -> Option<Line<'_>> {
        if !line.starts_with("t.") {
            return Line::split(line).filter(|line| line.channel == EVENTS);
        }
        let (channel, (number, payload)) =
            line.split_once(':').and_then(|(channel, rest)| Some((channel, rest.split_once(':')?)))?;
        Some(Line { number: number.parse().ok()?, channel, payload })
    }

    /// Each line must be given once, and in order.
    pub fn frame(&mut self, line: &Line<'_>) -> Option<Frame> {
        let Some(stream) = line.channel.strip_prefix("t.") else { return event(line.payload) };
        // Anything else that the worker's login prints also arrives as a numbered line, so invalid base64 is ignored.
        let bytes = BASE64_STANDARD.decode(line.payload).unwrap_or_default();
        let records = records(self.0.entry(stream.into()).or_default(), &bytes);
        Some(Frame::Tasks(stream.split('.').next()?.into(), records))
    }
}

fn records(reading: &mut Reading, bytes: &[u8]) -> Vec<TaskRecord> {
    let mut records = Vec::new();
    for (number, mut piece) in bytes.split(|byte| *byte == 0).enumerate() {
        if number > 0 {
            *reading = Reading::Header(Vec::new());
        }
        if let Reading::Header(header) = reading {
            let end = piece.iter().position(|byte| *byte == b'\n');
            header.extend(
                piece[..end.unwrap_or(piece.len())].iter().take(LONGEST_HEADER.saturating_sub(header.len())),
            );
            let Some(end) = end else { continue };
            let header = String::from_utf8_lossy(header).into_owned();
            let (file, what) = header.rsplit_once(' ').unwrap_or_default();
            records.extend(match (file, what) {
                ("-", "cut") => Some(TaskRecord::ShareUsed),
                (_, "cut") => Some(TaskRecord::FileCut(file.into())),
                (_, "started") => file.trim_start_matches("job").parse().ok().map(TaskRecord::Started),
                _ => None,
            });
            *reading = what.parse().map_or(Reading::Nothing, |offset| Reading::Bytes(file.into(), offset));
            piece = &piece[end + 1..];
        }
        if let Reading::Bytes(file, offset) = reading {
            records.push(TaskRecord::Bytes { file: file.clone(), offset: *offset, bytes: piece.into() });
            *offset = offset.saturating_add(piece.len() as u64);
        }
    }
    records
}

fn why(word: &str) -> EndReason {
    match word {
        "ended" => EndReason::Ended,
        "timeout" => EndReason::Timeout,
        "stopped" => EndReason::Stopped,
        "evicted" => EndReason::Evicted,
        "late" => EndReason::Late,
        "lost" => EndReason::Lost,
        _ => EndReason::Image,
    }
}

fn counts(text: &str) -> Option<Counts> {
    let numbers: Vec<_> = text.split(':').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let [known, done, running, busy_workers] = *numbers.first_chunk()?;
    Some(Counts { known, done, running, busy_workers })
}

fn event(payload: &str) -> Option<Frame> {
    let (kind, rest) = payload.split_once(' ').unwrap_or((payload, ""));
    let bytes = |kibibytes: &str| kibibytes.parse::<u64>().ok()?.checked_mul(1024);
    Some(match (kind, rest.split_once(' ')) {
        ("ready", Some((worker, task))) => Frame::Ready { worker: worker.into(), task: Some(task.into()) },
        ("ready", None) => Frame::Ready { worker: rest.into(), task: None },
        ("progress", _) => Frame::Progress(counts(rest)?),
        ("receiving", _) => Frame::Receiving(rest.into()),
        ("idle", _) => Frame::Idle(rest.into()),
        ("serving", _) => Frame::Serving(rest.into()),
        ("gathering", _) => Frame::Gathering,
        ("full", Some((needed, free))) => Frame::DiskFull { needed: bytes(needed)?, free: bytes(free)? },
        ("uncollected", _) => Frame::Uncollected(rest.into()),
        ("untooled", _) => Frame::Warning(TOOLS_MISSING.into()),
        ("offer", _) => Frame::ResultsSent,
        ("ending", _) => Frame::Ending,
        ("unlinked", _) => Frame::Lost(rest.into()),
        ("unstarted", _) => Frame::Unstarted(rest.into()),
        ("oom", _) => Frame::OutOfMemory(rest.into()),
        ("start", _) => Frame::Started { log_dir: rest.into() },
        ("exit", Some((code, word))) => Frame::Exit { code: code.parse().ok()?, why: why(word) },
        ("archive", Some((letter, sum))) => Frame::ArchiveEnd {
            channel: Channel::of_letter(letter)?,
            sha256: (sum != "failed").then(|| sum.into()),
        },
        ("end", _) => Frame::End,
        _ => Frame::Tick,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::run::log::TaskOutput;

    const FIRST: &[u8] = b"noise\0job1_NEW.out 0\none\ntw\0job2_RESUBMITTED.err 0\n\nlast\0job2 started\n\
                           \0job1_NEW.out 6\no\nthr\0job1_NEW.out cut\n\0job3_NEW.out 0\na\n";
    const RESTARTED: &[u8] = b"\0job3_NEW.out 0\na\nb\n\0- cut\n";

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn each_line_comes_once_wherever_the_records_are_cut(step in 1..200usize) {
            let (mut old, mut tasks, mut out) = (LegacyLogDecoder::default(), TaskOutput::default(), Vec::new());
            for (stream, bytes) in [(1, FIRST), (2, RESTARTED)] {
                for chunk in bytes.chunks(step) {
                    let line = format!("t.worker1.{stream}:1:{}", BASE64_STANDARD.encode(chunk));
                    let Some(Frame::Tasks(worker, records)) = old.frame(&LegacyLogDecoder::split(&line).unwrap()) else { panic!() };
                    out.extend(tasks.add(&worker, &records));
                }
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
