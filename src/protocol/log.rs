//! The master's log, which is its channel to the client.
//!
//! Docker's log holds back unfinished lines, alters binary ones and cannot resume at a byte. So each line is
//! `NUMBER CHANNEL PAYLOAD`, numbered from 1 in its channel, and a client can read again from any earlier time and
//! drop what it has seen. The payload is JSON for an event, and base64 for anything else.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::{Deserialize, Serialize};

use super::usage::Sample;

/// The most bytes in one `Frame::Data`. Docker splits a line at 16 KiB.
pub const MAX_DATA: usize = 12_000;
const EVENTS: &str = "v";
const TASKS: &str = "t";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    Stdout,
    Stderr,
    /// A tar.gz of `GATHERED_DIR`. Only a master on another node sends it.
    Gathered,
    /// A tar.gz of the context's files that `Gathered` does not include, also from a master on another node.
    Context,
    /// A tar.gz of the runtime's logs, from a master on another node. Only formats before 3 have this channel.
    Logs,
    /// The text lines that the client builds from `Frame::Tasks`. The log itself never has data on this channel.
    Tasks,
}

const LETTERS: [(Channel, &str); 5] = [
    (Channel::Stdout, "o"),
    (Channel::Stderr, "e"),
    (Channel::Gathered, "g"),
    (Channel::Context, "c"),
    (Channel::Logs, "l"),
];

impl Channel {
    pub fn of_letter(letter: &str) -> Option<Self> {
        LETTERS.iter().find(|(_, its)| *its == letter).map(|(channel, _)| *channel)
    }

    fn letter(self) -> &'static str {
        LETTERS.iter().find(|(channel, _)| *channel == self).expect("the master writes no other").1
    }
}

/// Why the master ended.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndReason {
    /// `runcompss` exited, and the exit code is its own.
    Ended,
    Timeout,
    /// A client asked the master to stop.
    Stopped,
    /// Docker is stopping the master's container.
    Evicted,
    /// The workers were not ready in time.
    Late,
    /// No worker was left.
    Lost,
    /// The master could not start, and the exit code is that of a `Failure`.
    Image,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Frame {
    #[serde(skip)]
    Data(Channel, Vec<u8>),
    /// What the tasks of that worker have printed.
    #[serde(skip)]
    Tasks(String, Vec<TaskRecord>),
    Progress(Counts),
    /// A worker has asked the master for the bundles that its node needs, so the transfer is beginning.
    Receiving(String),
    /// A worker has joined. On a Swarm, the task's id distinguishes the worker from its replacements.
    Ready {
        worker: String,
        task: Option<String>,
    },
    /// The link to a worker has closed.
    Lost(String),
    /// The runtime could not start its process on a worker.
    Unstarted(String),
    OutOfMemory(String),
    /// An OOM kill ended the runtime's process on a worker, but the worker's container is still running.
    Idle(String),
    /// The runtime has started its process on a worker that was idle, or that joined after the application started.
    Serving(String),
    Started {
        log_dir: String,
    },
    /// The master has begun to end the run.
    Ending,
    /// Docker has told the master to stop, and may kill it within seconds.
    Evicted,
    /// The master is still fetching the workers' files.
    Gathering,
    /// The master's disk has no room for the files being gathered. The sizes are in bytes. The master will try again.
    DiskFull {
        needed: u64,
        free: u64,
    },
    /// That container's files are not among what the master has gathered.
    Uncollected(String),
    /// A warning to show to the user.
    Warning(String),
    Exit {
        code: u8,
        why: EndReason,
    },
    /// The end of the archive on that channel. `sha256` is `None` if the master could not pack the archive.
    ArchiveEnd {
        channel: Channel,
        sha256: Option<String>,
    },
    /// The results have been sent. Only `Channel::Context` follows, which a client that has those files can skip.
    ResultsSent,
    /// The master has nothing more to send.
    End,
    /// The next part of `LOCK_FILE`.
    Packages(String),
    /// Each of these containers' usage since its previous sample.
    Usage(Vec<(String, Sample)>),
    /// The master has no cgroup to read.
    Unmeasured,
    /// The runtime has stopped its Python processes on a worker. At shutdown it stops them on one worker at a time.
    PythonStopped,
    /// A worker that `scale` has started could not be added to the runtime, and was dismissed.
    NotAdded {
        worker: String,
        why: String,
    },
    /// A sign of life, or an event that only a later release knows.
    Tick,
}

/// Task counts, as the runtime's monitor reports them.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Counts {
    pub known: u64,
    pub done: u64,
    pub running: u64,
    pub busy_workers: u64,
}

/// An update about the files in which the runtime keeps each job's output, such as `job3_NEW.out`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum TaskRecord {
    Bytes {
        file: String,
        offset: u64,
        #[serde(with = "serde_bytes")]
        bytes: Vec<u8>,
    },
    /// The rest of that file is left out.
    FileCut(String),
    /// The worker has used up its quota of task output, and sends no more.
    ShareUsed,
    /// The highest job number seen so far.
    Started(u64),
}

/// Turns frames into log lines, and numbers the lines of each channel.
#[derive(Default)]
pub struct Encoder(HashMap<&'static str, u64>);

impl Encoder {
    /// Returns the frame's line, including the newline.
    pub fn line(&mut self, frame: &Frame) -> String {
        let (channel, payload) = match frame {
            Frame::Data(channel, bytes) => (channel.letter(), BASE64_STANDARD.encode(bytes)),
            Frame::Tasks(worker, records) => {
                let bytes = postcard::to_stdvec(&(worker, records)).expect("records are plain data");
                (TASKS, BASE64_STANDARD.encode(bytes))
            }
            event => (EVENTS, serde_json::to_string(event).expect("an event is plain data")),
        };
        let number = self.0.entry(channel).or_default();
        *number += 1;
        format!("{number} {channel} {payload}\n")
    }
}

/// A line, without its newline, whose payload has yet to be decoded.
pub struct Line<'a> {
    pub number: u64,
    pub channel: &'a str,
    pub payload: &'a str,
}

impl<'a> Line<'a> {
    pub fn split(line: &'a str) -> Option<Self> {
        let (number, rest) = line.split_once(' ')?;
        let (channel, payload) = rest.split_once(' ')?;
        Some(Self { number: number.parse().ok()?, channel, payload })
    }

    pub fn frame(&self) -> Option<Frame> {
        let bytes = || BASE64_STANDARD.decode(self.payload).ok();
        match self.channel {
            EVENTS => match serde_json::from_str(self.payload) {
                Err(error) => error.is_data().then_some(Frame::Tick),
                Ok(event) => Some(event),
            },
            TASKS => {
                postcard::from_bytes(&bytes()?).ok().map(|(worker, records)| Frame::Tasks(worker, records))
            }
            letter => Some(Frame::Data(Channel::of_letter(letter)?, bytes()?)),
        }
    }
}
