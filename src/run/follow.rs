//! Follows the master's log across broken and stalled connections.

use std::time::Duration;

use anyhow::{Result, bail};
use bollard::container::LogOutput;
use bollard::errors::Error;
use bollard::query_parameters::LogsOptionsBuilder;
use futures::StreamExt;
use futures::stream::LocalBoxStream;
use jiff::Timestamp;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::frames::{Decoder, Frame, Gap};
use crate::cluster::Handle;
use crate::engine::Engine;

/// The master sends a tick every 5 s.
const STALL: Duration = Duration::from_secs(12);

pub enum Item {
    Frame(Timestamp, Frame),
    /// A line that the master's own script, or a tool under it, wrote to stderr.
    Remark(String),
    /// Everything that the log held when `catch_up` was called has been given.
    CaughtUp,
}

pub struct Follower<'a> {
    engine: &'a Engine,
    master: Handle,
    decoder: Decoder,
    stream: Option<LocalBoxStream<'a, Result<LogOutput, Error>>>,
    catching_up: bool,
    /// The time of the last frame, or `None` to read from the start.
    resume: Option<Timestamp>,
    /// Connections since the last new frame.
    fruitless: u32,
    gaps: u32,
    /// When to give up on the stream, or without one, when to open the next.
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
            catching_up: false,
            resume: None,
            fruitless: 0,
            gaps: 0,
            deadline: Instant::now(),
            stall: STALL,
        }
    }

    /// Asks for a `CaughtUp`. A followed log has no end, so this reads it once without following.
    pub fn catch_up(&mut self) {
        if !self.catching_up {
            (self.catching_up, self.stream, self.deadline) = (true, None, Instant::now());
        }
    }

    /// Safe to cancel. It tries for ever: whether the run is alive is for the caller to find out.
    pub async fn next(&mut self) -> Result<Item> {
        loop {
            let Some(stream) = &mut self.stream else {
                sleep_until(self.deadline).await;
                self.open();
                continue;
            };
            let Ok(message) = timeout_at(self.deadline, stream.next()).await else {
                // An engine reads a long log from its start to find where we left off.
                self.stall *= 2;
                self.close();
                continue;
            };
            self.deadline = Instant::now() + self.stall;
            match message {
                Some(Ok(LogOutput::StdOut { message })) => {
                    if let Some(frame) = self.decode(&message)? {
                        return Ok(frame);
                    }
                }
                Some(Ok(LogOutput::StdErr { message })) => {
                    return Ok(Item::Remark(
                        String::from_utf8_lossy(split_time(&message).1).trim_end().to_owned(),
                    ));
                }
                None | Some(Err(Error::DockerResponseServerError { status_code: 404 | 409, .. }))
                    if self.catching_up =>
                {
                    self.catching_up = false;
                    self.close();
                    return Ok(Item::CaughtUp);
                }
                other => {
                    tracing::debug!(?other, "the log stream ended");
                    self.close();
                }
            }
        }
    }

    fn decode(&mut self, message: &[u8]) -> Result<Option<Item>> {
        let (time, line) = split_time(message);
        match self.decoder.decode(line) {
            Ok(None) => Ok(None),
            Ok(Some(frame)) => {
                (self.resume, self.fruitless, self.gaps, self.stall) = (time, 0, 0, STALL);
                Ok(Some(Item::Frame(time.unwrap_or_default(), frame)))
            }
            Err(Gap) if self.gaps == 3 => {
                bail!("a part of the master's log is missing on its node; its disk may be full")
            }
            Err(Gap) => {
                (self.resume, self.gaps) = (None, self.gaps + 1);
                self.close();
                Ok(None)
            }
        }
    }

    fn open(&mut self) {
        let since = self.resume.map_or(0, |time| time.as_second() - 1).try_into().unwrap_or(0);
        let options = LogsOptionsBuilder::new().stdout(true).stderr(true).timestamps(true).since(since);
        let (docker, options) = (&self.engine.unhurried, Some(options.follow(!self.catching_up).build()));
        self.stream = Some(match &self.master {
            Handle::Container(id) => docker.logs(id, options).boxed_local(),
            Handle::Task(id) => docker.task_logs(id, options).boxed_local(),
            Handle::NotCreated => futures::stream::empty().boxed_local(),
        });
        self.deadline = Instant::now() + self.stall;
    }

    fn close(&mut self) {
        self.stream = None;
        self.deadline = Instant::now() + Duration::from_millis(25 << self.fruitless.min(7));
        self.fruitless += 1;
    }
}

fn split_time(message: &[u8]) -> (Option<Timestamp>, &[u8]) {
    let mut parts = message.splitn(2, |byte| *byte == b' ');
    let time = parts.next().and_then(|time| str::from_utf8(time).ok()?.parse().ok());
    (time, parts.next().unwrap_or_default())
}
