//! Follows the master's log across broken and stalled connections.

use std::future::ready;
use std::io;
use std::time::Duration;

use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::query_parameters::{DownloadFromContainerOptions, LogsOptions, LogsOptionsBuilder};
use futures::stream::LocalBoxStream;
use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_util::codec::{AnyDelimiterCodec, FramedRead};
use tokio_util::io::StreamReader;

use super::decoder::{Decoder, Gap};
use crate::cluster::Handle;
use crate::engine::Engine;
use crate::protocol::LOG_COPY;
use crate::protocol::log::Frame;

/// A stream that is silent for this long counts as stalled, since the master logs a tick every 5 s.
const STALL_TIMEOUT: Duration = Duration::from_secs(12);

/// In `Mode::CatchingUpByFollowing`, a silence of this length counts as the end of the log.
const QUIET: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Following,
    /// Reading without following, so that the stream ends where the log does.
    CatchingUp,
    /// After a node has reconnected, Swarm can permanently refuse to read the log without following ("node is not
    /// available"), yet still let it be followed. The log then counts as read once it falls silent after some lines, or
    /// gives a line that is later than this timestamp.
    CatchingUpByFollowing(Timestamp),
}

pub const DAMAGED: &str =
    "some of the output is missing from the master's log; its node's disk may have been full";

#[derive(Debug)]
pub enum Item {
    Frame(Timestamp, Frame),
    /// A line that the agent, or what starts it, wrote to stderr.
    Remark(String),
    /// The log itself lacks some lines.
    Damaged,
    /// Everything that the log held when `catch_up` was called has been returned.
    CaughtUp {
        /// The master's container no longer exists, so the log may have held more than was read.
        is_missing: bool,
    },
}

pub struct Follower<'a> {
    engine: &'a Engine,
    master: Handle,
    decoder: Decoder,
    stream: Option<LocalBoxStream<'a, Result<LogOutput, Error>>>,
    /// The line received so far. Podman delivers a line in as many pieces as it read from the container.
    line: Vec<u8>,
    mode: Mode,
    /// Whether the open stream has delivered anything.
    has_received_data: bool,
    /// The time of the last frame, or `None` to read from the start.
    resume: Option<Timestamp>,
    /// How many connections have been closed since the last new frame. Sets the back-off before the next.
    reconnects_without_frame: u32,
    gaps: u32,
    /// With an open stream, when to give up on it. Without one, when to open the next.
    deadline: Instant,
    stall: Duration,
}

impl<'a> Follower<'a> {
    pub fn new(engine: &'a Engine, master: Handle) -> Self {
        Self {
            engine,
            master,
            decoder: Decoder::default(),
            stream: None,
            line: Vec::new(),
            mode: Mode::Following,
            has_received_data: false,
            resume: None,
            reconnects_without_frame: 0,
            gaps: 0,
            deadline: Instant::now(),
            stall: STALL_TIMEOUT,
        }
    }

    /// Continues from another copy of the same log, such as the keeper's.
    pub fn switch_to(&mut self, master: Handle) {
        self.master = master;
        self.pause();
    }

    /// Makes `next` return `Item::CaughtUp` at the log's current end. A followed log has no end, so the log is read
    /// once without following.
    pub fn catch_up(&mut self) {
        (self.mode, self.stream, self.deadline) = (Mode::CatchingUp, None, Instant::now());
    }

    /// Lets go of the connection, so that the engine sends nothing until more is asked for.
    pub fn pause(&mut self) {
        (self.stream, self.deadline) = (None, Instant::now());
    }

    /// Safe to cancel. Reconnects for ever: the caller must find out whether the run is still alive.
    pub async fn next(&mut self) -> Item {
        loop {
            if matches!(self.mode, Mode::CatchingUpByFollowing(until) if self.resume > Some(until)) {
                return self.caught_up(false);
            }
            let awaits_silence = matches!(self.mode, Mode::CatchingUpByFollowing(_));
            let Some(stream) = &mut self.stream else {
                sleep_until(self.deadline).await;
                self.open();
                continue;
            };
            let Ok(message) = timeout_at(self.deadline, stream.next()).await else {
                if awaits_silence && self.has_received_data {
                    return self.caught_up(false);
                }
                // Wait longer next time: the engine scans a long log from its start to find where we left off.
                self.stall *= 2;
                self.close();
                continue;
            };
            (self.has_received_data, self.deadline) =
                (true, Instant::now() + if awaits_silence { QUIET } else { self.stall });
            match message {
                Some(Ok(LogOutput::StdOut { message })) => {
                    if let Some(frame) = self.decode(&message) {
                        return frame;
                    }
                }
                Some(Ok(LogOutput::StdErr { message })) => {
                    let line = String::from_utf8_lossy(split_time(&message).1).trim_end().to_owned();
                    tracing::debug!(line, "the master's stderr");
                    return Item::Remark(line);
                }
                None if self.mode != Mode::Following => return self.caught_up(false),
                Some(Err(Error::DockerResponseServerError { status_code: 404 | 409, .. }))
                    if self.mode != Mode::Following =>
                {
                    return self.caught_up(matches!(self.master, Handle::Container(_)));
                }
                // Swarm sends its own errors with a stream type that bollard does not know, and reports as `Console`.
                Some(Ok(LogOutput::Console { .. })) if self.mode == Mode::CatchingUp => {
                    self.mode = Mode::CatchingUpByFollowing(Timestamp::now() + STALL_TIMEOUT);
                    self.close();
                }
                other => {
                    tracing::debug!(?other, "the log stream ended");
                    self.close();
                }
            }
        }
    }

    fn caught_up(&mut self, is_missing: bool) -> Item {
        self.mode = Mode::Following;
        self.close();
        Item::CaughtUp { is_missing }
    }

    fn decode(&mut self, message: &[u8]) -> Option<Item> {
        let (time, piece) = split_time(message);
        self.line.extend_from_slice(piece);
        if !piece.ends_with(b"\n") {
            return None;
        }
        match self.decoder.decode(&std::mem::take(&mut self.line)) {
            Ok(None) => None,
            Ok(Some(frame)) => {
                (self.resume, self.reconnects_without_frame, self.gaps, self.stall) =
                    (time, 0, 0, STALL_TIMEOUT);
                Some(Item::Frame(time.unwrap_or_default(), frame))
            }
            // A gap that is still there after reading from the start is in the log itself.
            Err(Gap) => {
                (self.resume, self.gaps) = (None, self.gaps + 1);
                self.close();
                self.decoder.accepts_gaps = self.gaps == 3;
                self.decoder.accepts_gaps.then_some(Item::Damaged)
            }
        }
    }

    fn open(&mut self) {
        let since = self.resume.map_or(0, |time| time.as_second() - 1).try_into().unwrap_or(0);
        let options = LogsOptionsBuilder::new().stdout(true).stderr(true).timestamps(true).since(since);
        let options = options.follow(self.mode != Mode::CatchingUp).build();
        self.stream = Some(log_of(self.engine, &self.master, options));
        self.line.clear();
        (self.has_received_data, self.deadline) = (false, Instant::now() + self.stall);
    }

    fn close(&mut self) {
        self.stream = None;
        self.deadline = Instant::now() + Duration::from_millis(25 << self.reconnects_without_frame.min(7));
        self.reconnects_without_frame += 1;
    }
}

pub(super) fn log_of<'a>(
    engine: &'a Engine,
    master: &Handle,
    options: LogsOptions,
) -> LocalBoxStream<'a, Result<LogOutput, Error>> {
    match master {
        Handle::Container(id) => engine.no_timeout.logs(id, Some(options)).boxed_local(),
        Handle::Task(id) => engine.no_timeout.task_logs(id, Some(options)).boxed_local(),
        Handle::Kept(id) => copy_of_log(engine, id),
        Handle::Gone | Handle::NotCreated => futures::stream::empty().boxed_local(),
    }
}

/// Reads the keeper's copy of the log. The tar is not unpacked but split into lines: its header and padding only give
/// lines that are not frames.
fn copy_of_log<'a>(engine: &'a Engine, keeper: &str) -> LocalBoxStream<'a, Result<LogOutput, Error>> {
    let options = DownloadFromContainerOptions { path: LOG_COPY.into() };
    let archive = engine.no_timeout.download_from_container(keeper, Some(options));
    let archive = archive.take_while(|chunk| {
        ready(!matches!(chunk, Err(Error::DockerResponseServerError { status_code: 404, .. })))
    });
    let lines = FramedRead::new(
        StreamReader::new(archive.map_err(io::Error::other)),
        AnyDelimiterCodec::new(b"\n".into(), Vec::new()),
    );
    // A master that was killed may have left half a line, which the tar's zeros then follow.
    let whole = lines.try_filter(|line| ready(!line.contains(&0)));
    whole
        .map_ok(|line| LogOutput::StdOut { message: [&line[..], b"\n"].concat().into() })
        .map_err(|error| io::Error::other(error).into())
        .boxed_local()
}

pub(super) fn split_time(message: &[u8]) -> (Option<Timestamp>, &[u8]) {
    let mut parts = message.splitn(2, |byte| *byte == b' ');
    let time = parts.next().and_then(|time| str::from_utf8(time).ok()?.parse().ok());
    (time, parts.next().unwrap_or_default())
}
