//! Watches a deployed run until it ends.
//!
//! The master's log says what the application does. Surveys of the cluster say what the log cannot:
//! that a container never started, or that the master itself is gone.

mod log;
mod survey;
mod words;

use std::time::Duration;

use anyhow::{Error, Result, bail};
use bollard::query_parameters::KillContainerOptionsBuilder;
use futures::future::LocalBoxFuture;
use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};

use super::echo::Echo;
use super::follow::Follower;
use super::interrupt::Signal;
use super::roster::Roster;
use super::spools::Spools;
use super::{Session, if_any};
use crate::cluster::{Handle, Mark, Member, State};
use crate::engine::status_of;
use crate::plan::Record;

/// How long a master that should be ending may stay silent. It outlasts the links' keep-alive.
const ENDING_TIME: Duration = Duration::from_secs(100);

/// Why a run is ending, other than that its application did.
pub enum Cause {
    Signal(Signal),
    /// By `runcompss-docker stop`, here or elsewhere.
    Stopped,
    Timeout,
    Failed(Error),
}

/// How far to follow the run.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    Started,
    Ended,
}

/// The state of the master when the watch ends.
#[derive(PartialEq)]
pub enum Master {
    Running,
    /// It reported its end, and sent all that it had to.
    Finished,
    /// Its container ended without a word.
    Dead,
    Removed,
    NodeDown,
    /// It may be alive, and we cannot tell.
    OutOfReach,
}

pub struct Watch<'a> {
    session: &'a Session,
    record: &'a Record,
    pub roster: Roster<'a>,
    /// Without them nothing is collected, and the watch waits for no archive.
    pub spools: Option<Spools>,
    echo: Option<Echo>,
    follower: Option<Follower<'a>>,
    survey: LocalBoxFuture<'a, Result<Vec<Member>>>,
    began: Instant,
    deadline: Option<Instant>,
    /// Whether we would have seen the application start. Not so until an old log has been read.
    is_current: bool,
    /// Whether the roster is fresh enough to conclude that nothing has run. This client may have
    /// been asleep.
    is_surveyed: bool,
    is_late: bool,
    /// What ends the run once the log shows nothing newer: a master that is gone, or a failed start.
    pending_end: Option<(Master, Option<Error>)>,
    remarks: Vec<String>,
    reported_losses: usize,
    pub started: Option<(Timestamp, Instant)>,
    pub log_dir: String,
    pub exit: Option<(u8, Timestamp)>,
    pub cause: Option<Cause>,
}

impl<'a> Watch<'a> {
    /// `is_fresh` says that this client has just deployed the run.
    pub fn new(
        session: &'a Session,
        record: &'a Record,
        spools: Option<Spools>,
        echo: bool,
        is_fresh: bool,
    ) -> Self {
        Self {
            session,
            record,
            roster: Roster::new(record),
            spools,
            echo: echo.then(|| Echo::new(&session.interrupt, &session.report)),
            follower: None,
            survey: session.cluster.backend.survey(&record.run),
            began: Instant::now(),
            deadline: Some(Instant::now() + Duration::from_secs(record.start_timeout)),
            is_current: is_fresh,
            is_surveyed: false,
            is_late: false,
            pending_end: None,
            remarks: Vec::new(),
            reported_losses: 0,
            started: None,
            log_dir: String::new(),
            exit: None,
            cause: None,
        }
    }

    /// Whether the master's container can hold anything that the application made.
    pub fn may_have_results(&self) -> bool {
        self.started.is_some() || !self.is_current
    }

    /// With a `stop`, the run is ended as soon as the master is found.
    pub async fn run(&mut self, until: Until, mut stop: Option<Cause>) -> Master {
        let master = loop {
            let (deadline, is_ending) = (self.deadline, self.is_ending());
            let step = tokio::select! {
                biased;
                signal = self.session.interrupt.wait(), if !is_ending && stop.is_none() => {
                    stop = Some(Cause::Signal(signal));
                    self.survey_now();
                    Ok(None)
                }
                survey = &mut self.survey => match survey {
                    Ok(members) => self.on_survey(members).await,
                    Err(error) => Err(error),
                },
                item = if_any(self.follower.as_mut().map(Follower::next)) => self.on_item(item).await,
                () = if_any(deadline.map(sleep_until)) => self.on_deadline().map(|()| None),
            };
            let step = match (step, stop.take_if(|_| self.started.is_some() || self.is_surveyed)) {
                (Ok(None), Some(cause)) => self.halt(cause).await,
                (step, _) => step,
            };
            match step {
                Ok(Some(master)) => break master,
                Ok(None) if until == Until::Started && self.started.is_some() && self.cause.is_none() => {
                    break Master::Running;
                }
                Ok(None) => {}
                Err(error) => {
                    self.cause = Some(Cause::Failed(error));
                    break Master::OutOfReach;
                }
            }
        };
        self.session.report.clear();
        master
    }

    fn end(&mut self, master: Master, error: Option<Error>) -> Master {
        if self.cause.is_none() || (self.may_have_results() && master == Master::NodeDown) {
            self.cause = error.map(|error| Cause::Failed(self.with_remarks(error))).or(self.cause.take());
        }
        master
    }

    /// A survey can be ahead of the log, so the log gets its say first.
    fn end_unless_log_differs(&mut self, master: Master, error: Option<Error>) -> Option<Master> {
        let Some(follower) = &mut self.follower else {
            self.is_current = true; // with no container, nothing has run
            return Some(self.end(master, error));
        };
        follower.catch_up();
        self.pending_end = Some((master, error));
        self.deadline = Some(Instant::now() + ENDING_TIME);
        None
    }

    fn is_ending(&self) -> bool {
        self.cause.is_some() || self.exit.is_some()
    }

    fn on_deadline(&mut self) -> Result<()> {
        if self.is_ending() || self.pending_end.is_some() {
            bail!("{} has not been heard from for {} s", self.roster.who("master"), ENDING_TIME.as_secs());
        }
        (self.is_late, self.deadline) = (true, None);
        self.survey_now();
        Ok(())
    }

    /// Asks the master to stop the application, and goes on watching until it has.
    async fn halt(&mut self, cause: Cause) -> Result<Option<Master>> {
        if self.is_ending() {
            return Ok(None);
        }
        self.cause = Some(cause);
        self.deadline = Some(Instant::now() + ENDING_TIME);
        let (engine, backend) = (&self.session.cluster.engine, &self.session.cluster.backend);
        match self.roster.master().map(|master| (&master.state, &master.handle)) {
            Some((State::Ended { .. }, _)) => return Ok(None),
            Some((State::Running, Handle::Container(id))) => {
                let options = KillContainerOptionsBuilder::new().signal("USR1").build();
                match engine.call(|| engine.docker.kill_container(id, Some(options.clone()))).await {
                    Err(error) if status_of(&error).is_none() => return Err(error),
                    _ => {} // a refusal means that it has ended by itself
                }
            }
            Some((State::Running, Handle::Task(_))) => {
                backend.mark(self.record, Mark::Stopped).await?;
                backend.dismiss_workers(self.record).await?;
            }
            _ => {}
        }
        Ok(if self.started.is_none() { self.end_unless_log_differs(Master::Running, None) } else { None })
    }
}
