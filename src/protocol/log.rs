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
pub const MOST_DATA: usize = 12_000;
const EVENTS: &str = "v";
const TASKS: &str = "t";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Channel {
    Stdout,
    Stderr,
    /// From a master on another node, as a tar.gz: `GATHERED_DIR`.
    Gathered,
    /// Likewise: the files of the context that are not in there.
    Context,
    /// Likewise, before format 3: the runtime's logs.
    Logs,
    /// Not in the log as such: the lines that the client makes of `Frame::Tasks`.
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
    /// The master could not start, and the code is a `Failure`'s.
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
    /// The master has begun to tell a worker what its node needs.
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
    /// Docker has told the master to stop, and may kill it within seconds.
    Evicted,
    /// The master is still fetching the workers' files.
    Gathering,
    /// Its disk has no room for them, in bytes. It will try again.
    DiskFull {
        needed: u64,
        free: u64,
    },
    /// That container's files are not among what the master has gathered.
    Uncollected(String),
    /// For the user.
    Warning(String),
    Exit {
        code: u8,
        why: Why,
    },
    /// `None` if the master could not pack that archive.
    ArchiveEnd {
        channel: Channel,
        sha256: Option<String>,
    },
    /// All that follows is `Channel::Context`, which a client that has those files need not read.
    ResultsSent,
    /// The master has nothing more to send.
    End,
    /// The next part of `LOCK_FILE`.
    Packages(String),
    /// For each of these containers, the stretch since its last sample.
    Usage(Vec<(String, Sample)>),
    /// The master has no cgroup to read.
    Unmeasured,
    /// The runtime has stopped its Python processes on a worker. It does so on one after another as it ends.
    PythonStopped,
    /// A worker that `scale` has started could not be added to the runtime, and was dismissed.
    NotAdded {
        worker: String,
        why: String,
    },
    /// A sign of life, or an event that only a later release knows.
    Tick,
}

/// Of tasks, as the runtime's monitor has them.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
pub struct Counts {
    pub known: u64,
    pub done: u64,
    pub running: u64,
    pub busy_workers: u64,
}

/// News of the files in which the runtime keeps each job's output, such as `job3_NEW.out`.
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
    /// The worker has used its share, and sends no more.
    ShareUsed,
    /// The highest number of a job so far.
    Started(u64),
}

/// Numbers the frames.
#[derive(Default)]
pub struct Encoder(HashMap<&'static str, u64>);

impl Encoder {
    /// With its newline.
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
