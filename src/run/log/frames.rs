//! The master's log, decoded. `docker/launch/frames.sh` writes it.
//!
//! Each line is `NUMBER CHANNEL PAYLOAD`, numbered from 1 in its channel, so a log can be read
//! again from any earlier point and still give each frame once. The workers' lines are numbered by grep, as
//! `t.WORKER.STREAM:NUMBER:PAYLOAD`.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};

use crate::names::Memory;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Channel {
    Stdout,
    Stderr,
    /// The context directory, the runtime's logs, and what the master has gathered, each as a tar.gz.
    Context,
    Logs,
    Gathered,
    /// Not in the log as such: the lines that we make of `Frame::TaskOutput`.
    Tasks,
}

impl Channel {
    fn parse(letter: &str) -> Option<Self> {
        Some(match letter {
            "o" => Self::Stdout,
            "e" => Self::Stderr,
            "c" => Self::Context,
            "l" => Self::Logs,
            "g" => Self::Gathered,
            _ => return None,
        })
    }
}

/// Why the master ended.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Why {
    /// runcompss did, and the code is its own.
    Ended,
    Timeout,
    /// A client asked.
    Stopped,
    /// Docker is taking the master away.
    Evicted,
    /// The workers were not ready in time.
    Late,
    /// No worker was left.
    Lost,
    /// The image lacks something, and the code says what.
    Image,
}

impl Why {
    fn parse(word: &str) -> Self {
        match word {
            "ended" => Self::Ended,
            "timeout" => Self::Timeout,
            "stopped" => Self::Stopped,
            "evicted" => Self::Evicted,
            "late" => Self::Late,
            "lost" => Self::Lost,
            _ => Self::Image,
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Frame {
    Data(Channel, Vec<u8>),
    /// Part of one of a worker's streams of records.
    TaskOutput {
        stream: String,
        bytes: Vec<u8>,
    },
    Progress(Counts),
    /// The master has begun to send the context to a worker.
    Receiving(String),
    /// On a Swarm, the task's id tells a worker from its replacements.
    Ready {
        worker: String,
        task: Option<String>,
    },
    /// The link to a worker has closed.
    Lost(String),
    /// The runtime could not start its process on a worker.
    Unstarted(String),
    OutOfMemory(String),
    /// A kill for lack of memory took the runtime's process, and left the worker.
    Idle(String),
    /// The runtime has started its process on a worker that was idle, or came after the start.
    Serving(String),
    Started {
        log_dir: String,
    },
    /// The master has begun to end the run.
    Ending,
    /// It is still fetching the workers' files.
    Gathering,
    /// Its list of the context takes a while, and can be read as it grows.
    Listing,
    /// Its disk has no room for them. It will try again.
    DiskFull {
        needed: Memory,
        free: Memory,
    },
    /// That container's files are not among what it has gathered.
    Uncollected(String),
    /// The image lacks the tools for gathering.
    Untooled,
    /// All that follows is files that did not change.
    Offer,
    Exit {
        code: u8,
        why: Why,
    },
    ArchiveEnd {
        channel: Channel,
        sha256: String,
    },
    /// The master has nothing more to send.
    End,
    /// A sign of life, or an event that only a later release knows.
    Tick,
}

/// Of tasks, as the runtime's monitor has them.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct Counts {
    pub known: u64,
    pub done: u64,
    pub running: u64,
    pub busy_workers: u64,
}

impl Counts {
    /// From a line of the log, wherever that stands in it.
    pub fn in_line(line: &[u8]) -> Option<Self> {
        match parse(str::from_utf8(line).ok()?.trim_end())? {
            (.., Frame::Progress(counts)) => Some(counts),
            _ => None,
        }
    }

    fn parse(text: &str) -> Option<Self> {
        let numbers: Vec<_> = text.split(':').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let [known, done, running, busy_workers] = *numbers.first_chunk()?;
        Some(Self { known, done, running, busy_workers })
    }
}

/// A line is missing before this one.
#[derive(Debug, PartialEq)]
pub struct Gap;

#[derive(Default)]
pub struct Decoder {
    seen: HashMap<String, u64>,
    /// Set once the log itself is known to lack lines, as after a full disk on its node.
    pub accepts_gaps: bool,
}

impl Decoder {
    /// `None` for a frame that was seen before, and for a line that is cut short or is no frame.
    pub fn decode(&mut self, line: &[u8]) -> Result<Option<Frame>, Gap> {
        let line = String::from_utf8_lossy(line);
        let Some((number, channel, frame)) = line.strip_suffix('\n').and_then(parse) else { return Ok(None) };
        let seen = self.seen.entry(channel.to_owned()).or_default();
        match number.checked_sub(*seen) {
            None | Some(0) => Ok(None),
            Some(2..) if !self.accepts_gaps => Err(Gap),
            Some(_) => {
                *seen = number;
                Ok(Some(frame))
            }
        }
    }
}

fn parse(line: &str) -> Option<(u64, &str, Frame)> {
    if let Some((stream, rest)) = line.strip_prefix("t.").and_then(|rest| rest.split_once(':')) {
        // Whatever else the worker's login has printed is numbered too.
        let (number, payload) = rest.split_once(':')?;
        let bytes = BASE64_STANDARD.decode(payload).unwrap_or_default();
        return Some((number.parse().ok()?, stream, Frame::TaskOutput { stream: stream.into(), bytes }));
    }
    let (number, rest) = line.split_once(' ')?;
    let (channel, payload) = rest.split_once(' ')?;
    let frame = match channel {
        "x" => event(payload)?,
        _ => Frame::Data(Channel::parse(channel)?, BASE64_STANDARD.decode(payload).ok()?),
    };
    Some((number.parse().ok()?, channel, frame))
}

fn kibibytes(number: &str) -> Option<Memory> {
    number.parse::<u64>().ok()?.checked_mul(1024).map(Memory)
}

fn event(payload: &str) -> Option<Frame> {
    let (kind, rest) = payload.split_once(' ').unwrap_or((payload, ""));
    Some(match (kind, rest.split_once(' ')) {
        ("ready", Some((worker, task))) => Frame::Ready { worker: worker.into(), task: Some(task.into()) },
        ("ready", None) => Frame::Ready { worker: rest.into(), task: None },
        ("progress", _) => Frame::Progress(Counts::parse(rest)?),
        ("receiving", _) => Frame::Receiving(rest.into()),
        ("idle", _) => Frame::Idle(rest.into()),
        ("serving", _) => Frame::Serving(rest.into()),
        ("gathering", _) => Frame::Gathering,
        ("listing", _) => Frame::Listing,
        ("full", Some((needed, free))) => {
            Frame::DiskFull { needed: kibibytes(needed)?, free: kibibytes(free)? }
        }
        ("uncollected", _) => Frame::Uncollected(rest.into()),
        ("untooled", _) => Frame::Untooled,
        ("offer", _) => Frame::Offer,
        ("ending", _) => Frame::Ending,
        ("unlinked", _) => Frame::Lost(rest.into()),
        ("unstarted", _) => Frame::Unstarted(rest.into()),
        ("oom", _) => Frame::OutOfMemory(rest.into()),
        ("start", _) => Frame::Started { log_dir: rest.into() },
        ("exit", Some((code, why))) => Frame::Exit { code: code.parse().ok()?, why: Why::parse(why) },
        ("archive", Some((channel, sum))) => {
            Frame::ArchiveEnd { channel: Channel::parse(channel)?, sha256: sum.into() }
        }
        ("end", _) => Frame::End,
        _ => Frame::Tick,
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_cuts_and_replays_give_each_frame_once(
            chunks in prop::collection::vec((any::<bool>(), prop::collection::vec(any::<u8>(), 1..40)), 1..20),
            breaks in prop::collection::vec((any::<Index>(), any::<Index>()), 0..4),
        ) {
            let mut numbers = [0, 0];
            let lines: Vec<_> = chunks.iter().map(|(is_stderr, bytes)| {
                numbers[usize::from(*is_stderr)] += 1;
                let (number, letter) = (numbers[usize::from(*is_stderr)], if *is_stderr { 'e' } else { 'o' });
                format!("{number} {letter} {}\n", BASE64_STANDARD.encode(bytes))
            }).collect();

            let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
            let mut read = |line: &str| frames.extend(decoder.decode(line.as_bytes()).unwrap());
            for (line, byte) in breaks {
                let (whole, rest) = lines.split_at(line.index(lines.len()));
                whole.iter().for_each(|line| read(line));
                read(&rest[0][..byte.index(rest[0].len())]);
            }
            lines.iter().for_each(|line| read(line));

            let channel = |is_stderr| if is_stderr { Channel::Stderr } else { Channel::Stdout };
            let expected: Vec<_> = chunks.into_iter().map(|(is_stderr, bytes)| Frame::Data(channel(is_stderr), bytes)).collect();
            prop_assert_eq!(frames, expected);
        }
    }

    #[test]
    fn a_missing_line_is_noticed() {
        let mut decoder = Decoder::default();
        assert_eq!(decoder.decode(b"1 x unlinked worker1\n"), Ok(Some(Frame::Lost("worker1".into()))));
        assert_eq!(decoder.decode(b"3 x end\n"), Err(Gap));
        decoder.accepts_gaps = true;
        assert_eq!(decoder.decode(b"3 x end\n"), Ok(Some(Frame::End)));
    }
}
