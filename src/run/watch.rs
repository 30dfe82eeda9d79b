//! Watches a deployed run until it ends.
//!
//! The master's log says what the application does. Surveys of the cluster say what the log cannot:
//! that a container never started, or that the master itself is gone.

use std::time::Duration;

use anyhow::{Error, Result, anyhow, bail};
use bollard::query_parameters::KillContainerOptionsBuilder;
use futures::FutureExt;
use futures::future::{LocalBoxFuture, pending};
use jiff::Timestamp;
use tokio::time::{Instant, sleep, sleep_until};

use super::Session;
use super::follow::{DAMAGED, Follower, Item};
use super::frames::{Channel, Frame};
use super::interrupt::Signal;
use super::reason;
use super::roster::Roster;
use super::sink::{Echo, Spools};
use crate::cluster::{Handle, Mark, Member, State};
use crate::engine::status_of;
use crate::error::hinted;
use crate::names::Memory;
use crate::plan::{Delivery, Record};
use crate::text::some_of;

/// How long a master that should be ending may stay silent. It outlasts the links' keep-alive.
const ENDING_TIME: Duration = Duration::from_secs(100);
/// A master that has not been listed for this long is not about to be.
const LISTING_TIME: Duration = Duration::from_secs(10);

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
                item = async { match &mut self.follower { Some(log) => log.next().await, None => pending().await } } => {
                    self.on_item(item).await
                }
                () = async { match deadline { Some(time) => sleep_until(time).await, None => pending().await } } => {
                    self.on_deadline().map(|()| None)
                }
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

    fn survey_now(&mut self) {
        (self.survey, self.is_surveyed) = (self.session.cluster.backend.survey(&self.record.run), false);
    }

    /// Surveys come quickly while they can speed up the start, and then at most every 2 s.
    fn survey_later(&mut self) {
        let age = self.began.elapsed();
        let pause = match (&self.follower, self.started) {
            _ if self.roster.has_suspects() => Duration::from_millis(250),
            (None, _) => (age / 8).clamp(Duration::from_millis(100), Duration::from_secs(2)),
            (_, None) => (age / 4).clamp(Duration::from_secs(1), Duration::from_secs(2)),
            _ => Duration::from_secs(2),
        };
        let (backend, run) = (&self.session.cluster.backend, &self.record.run);
        self.survey = sleep(pause).then(|()| backend.survey(run)).boxed_local();
    }

    async fn on_survey(&mut self, members: Vec<Member>) -> Result<Option<Master>> {
        self.roster.update(members);
        self.is_surveyed = true;
        let step = self.check_master();
        self.survey_later();
        if step.is_some() || self.exit.is_some() {
            return Ok(step);
        }
        if self.started.is_some() {
            self.roster.suspect_dead_nodes();
            self.settle_suspects().await?;
            return self.report_losses().await;
        }
        self.show_progress();
        let failure = self.roster.start_failure().or_else(|| self.is_late.then(|| self.too_late()));
        match failure.filter(|_| self.pending_end.is_none() && self.cause.is_none()) {
            Some(error) => Ok(self.end_unless_log_differs(Master::Running, Some(error))),
            None => Ok(None),
        }
    }

    fn check_master(&mut self) -> Option<Master> {
        let Some(master) = self.roster.master().cloned() else {
            let is_missing = !self.is_current || self.began.elapsed() > LISTING_TIME;
            return is_missing.then(|| self.end(Master::Removed, Some(anyhow!("the master was removed"))));
        };
        if self.follower.is_none()
            && master.handle != Handle::NotCreated
            && !matches!(master.state, State::Pending(_))
        {
            self.follower = Some(Follower::new(&self.session.cluster.engine, master.handle.clone()));
        }
        let failure = reason::failure(
            &master,
            if self.may_have_results() { "was lost" } else { "did not start" },
            self.record,
        );
        match master.state {
            State::NodeDown => Some(self.end(Master::NodeDown, failure)),
            State::Removed => Some(self.end(Master::Removed, failure)),
            State::Ended { .. } if !matches!(self.pending_end, Some((Master::Dead, _))) => {
                self.end_unless_log_differs(Master::Dead, failure)
            }
            _ => None,
        }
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

    async fn on_item(&mut self, item: Item) -> Result<Option<Master>> {
        let (time, frame) = match item {
            Item::Frame(time, frame) => (time, frame),
            Item::Remark(line) => {
                tracing::debug!(line, "the master's stderr");
                if self.started.is_none() && self.remarks.len() < 5 && !self.remarks.contains(&line) {
                    self.remarks.push(line);
                }
                return Ok(None);
            }
            Item::Damaged => {
                self.session.report.warn(DAMAGED);
                return Ok(None);
            }
            Item::CaughtUp => {
                self.is_current = true;
                let end = self
                    .pending_end
                    .take()
                    .filter(|(master, _)| *master == Master::Dead || self.started.is_none());
                return Ok(end.map(|(master, error)| self.end(master, error)));
            }
        };
        let is_ending = self.is_ending() || matches!(self.pending_end, Some((Master::Dead, _)));
        if is_ending && frame != Frame::Tick {
            self.deadline = Some(Instant::now() + ENDING_TIME);
        }
        match frame {
            Frame::Data(channel, bytes) => self.on_data(channel, &bytes).await,
            Frame::Ready(name) => {
                self.roster.set_ready(name);
                self.show_progress();
            }
            Frame::Started { log_dir } => {
                (self.started, self.log_dir) = (Some((time, Instant::now())), log_dir);
                self.deadline = self.deadline.filter(|_| is_ending);
                self.session.report.clear();
                self.session.report.step(&format!("Run {}: {}", self.record.run, self.roster.readiness()));
            }
            Frame::Lost(name) => {
                self.roster.suspect(name);
                self.survey_later();
            }
            Frame::Unstarted(name) => {
                self.roster.lose(name, "COMPSs could not start its process there".into())
            }
            Frame::OutOfMemory(name) if self.roster.set_out_of_memory(&name) => {
                let who = self.roster.who(&name);
                self.session.report.warn(&format!(
                    "{who} ran out of memory, and the kernel killed a process; raise --c-memory"
                ));
            }
            Frame::Exit { code, why } => {
                (self.exit, self.is_current) = (Some((code, time)), true);
                self.deadline = Some(Instant::now() + ENDING_TIME);
                self.on_exit(code, &why).await?;
                let is_sending = self.record.delivery == Delivery::Log && self.started.is_some();
                return Ok((!is_sending).then_some(Master::Finished));
            }
            Frame::ArchiveEnd { channel, sha256 } => {
                self.spools.iter_mut().for_each(|spools| spools.expect(channel, sha256.clone()));
            }
            Frame::End => return Ok(Some(Master::Finished)),
            Frame::OutOfMemory(_) | Frame::Tick => {}
        }
        Ok(None)
    }

    async fn on_data(&mut self, channel: Channel, bytes: &[u8]) {
        let length = self.spools.as_mut().map_or(0, |spools| spools.write(channel, bytes));
        if let Some(echo) = &mut self.echo {
            echo.write(channel, bytes).await;
        }
        if matches!(channel, Channel::Context | Channel::Logs) {
            self.session.report.status(&format!("receiving the results: {}", Memory(length)));
        }
    }

    async fn on_exit(&mut self, code: u8, why: &str) -> Result<()> {
        while self.roster.has_suspects()
            || (why == "evicted" && self.roster.master().is_some_and(|m| m.state == State::Running))
        {
            self.roster.update(self.session.cluster.backend.survey(&self.record.run).await?);
            self.settle_suspects().await?;
            if self.roster.has_suspects() || why == "evicted" {
                sleep(Duration::from_millis(250)).await;
            }
        }
        self.report_losses().await?;
        let cause = match why {
            "ended" => None,
            "timeout" => Some(Cause::Timeout),
            "stopped" => Some(Cause::Stopped),
            "late" => Some(Cause::Failed(self.too_late())),
            "lost" if self.started.is_some() => Some(Cause::Failed(self.all_lost())),
            "lost" => Some(Cause::Failed(self.roster.start_failure().unwrap_or_else(|| self.all_lost()))),
            "evicted" => {
                let master = self
                    .roster
                    .master()
                    .filter(|master| !matches!(master.state, State::Ended { code: Some(_), .. }));
                let failure = master.and_then(|master| reason::failure(master, "was lost", self.record));
                Some(Cause::Failed(
                    failure.unwrap_or_else(|| anyhow!("{} was stopped by Docker", self.roster.who("master"))),
                ))
            }
            _ => {
                let (words, hint) = reason::of_exit_code(code.into(), self.record);
                Some(Cause::Failed(self.with_remarks(hinted(words, hint))))
            }
        };
        // A stop that came too late, as it does for a run that ended long ago, changes nothing.
        let is_overtaken = matches!(self.cause, Some(Cause::Stopped)) && !matches!(why, "lost" | "stopped");
        if self.cause.is_none() || is_overtaken {
            self.cause = cause;
        }
        Ok(())
    }

    /// Workers that were removed in order to stop the run are not lost.
    async fn settle_suspects(&mut self) -> Result<()> {
        if self.roster.has_removed_suspects() && self.session.is_marked(self.record, Mark::Stopped).await? {
            self.roster.forget_suspects();
            self.cause.get_or_insert(Cause::Stopped);
        }
        self.roster.convict();
        Ok(())
    }

    async fn report_losses(&mut self) -> Result<Option<Master>> {
        for loss in &self.roster.lost[self.reported_losses..] {
            self.session.report.warn(&format!("{} was lost: {}", self.roster.who(&loss.worker), loss.reason));
        }
        self.reported_losses = self.roster.lost.len();
        // runcompss would wait for ever.
        if self.roster.all_lost() && !self.is_ending() {
            return self.halt(Cause::Failed(self.all_lost())).await;
        }
        Ok(None)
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

    fn show_progress(&self) {
        let (image, run) = (self.record.image.split('@').next().unwrap_or_default(), &self.record.run);
        let (readiness, waiting) = (self.roster.readiness(), self.roster.waiting_for());
        self.session
            .report
            .status(&format!("starting run {run}\nimage {image}\n{readiness}\nwaiting for {waiting}"));
    }

    fn too_late(&self) -> Error {
        let limit = humantime::format_duration(Duration::from_secs(self.record.start_timeout));
        let waiting = self.roster.waiting_for();
        let hint = if waiting.contains("no login yet") {
            reason::OVERLAY
        } else {
            "a first pull can be slow: raise --start-timeout"
        };
        self.with_remarks(hinted(
            format!("the run did not start within {limit}; it was waiting for {waiting}"),
            hint,
        ))
    }

    fn all_lost(&self) -> Error {
        let reasons =
            self.roster.lost.iter().map(|loss| format!("{}: {}", self.roster.who(&loss.worker), loss.reason));
        anyhow!(some_of(reasons)).context("all workers were lost")
    }

    fn with_remarks(&self, error: Error) -> Error {
        if self.remarks.is_empty() {
            return error;
        }
        let hint = crate::error::hint_of(&error).unwrap_or(reason::DOCTOR);
        anyhow!(self.remarks.join("; ")).context(crate::error::Hinted::new(error.to_string(), hint))
    }
}
