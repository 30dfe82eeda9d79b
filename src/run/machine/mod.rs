//! The deterministic state machine that watches a deployed run: events and the time go in, and actions come out. The
//! machine makes no request, reads no clock and prints nothing; `driver.rs` does that.
//!
//! The master's log says what the application does. Polls of the cluster say what the log cannot: that a container
//! never started, or that the master itself is gone. A poll can be ahead of the log, so the log is read to its end
//! before a poll is allowed to end the run.

mod conclusion;
mod event;
mod failures;
mod on_log;
mod on_poll;
mod problem;
pub mod reasons;
#[cfg(all(test, target_os = "linux"))]
mod simulation;
mod sizing;
mod stop;
mod workers;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use jiff::Timestamp;

pub use event::*;
pub use problem::Problem;
pub use workers::{Loss, Workers};

use super::Signal;
use super::suggestion::Commands;
use crate::cluster::Handle;
use crate::plan::Record;
use crate::protocol::log::EndReason;
use crate::results::usage::Usage;
use conclusion::MasterEnd;

/// How long a master that should be ending may stay silent. This is longer than the keep-alive timeout of the
/// connections between the master and its workers.
const ENDING_TIME: Duration = Duration::from_secs(100);

/// `docs/architecture.md` has a diagram of these states.
#[derive(Debug, Clone, PartialEq)]
enum State {
    /// The log has not shown the application's start.
    Starting,
    /// The start timeout has passed. The client's machine may have been suspended, so the decision waits for a poll
    /// made after `since`.
    ConfirmingLateStart {
        since: Time,
    },
    /// A poll says that the run cannot start. The log is read to its end, in case the application has started after
    /// all.
    ConfirmingFailedStart(Problem),
    Running,
    /// The run is to be stopped, once a later poll has shown whether its master has a container.
    LocatingMaster {
        since: Time,
    },
    /// A request to stop is on its way, and may not arrive.
    RequestingStop,
    /// The master has not answered the request to stop. The log is read to its end to see if there is anything to save.
    ConfirmingUnansweredStop,
    /// The master will end, and its `exit` line is awaited.
    AwaitingExit,
    /// The log says that the master's disk had no room for the workers' files. That line may be old, so the log is read
    /// to its end.
    ConfirmingFullDisk,
    /// Waiting for the master's next attempt to gather the files. If its disk is still full, the run is left on the
    /// cluster for the user to free space.
    AwaitingDiskSpace {
        since: Time,
    },
    /// After the `exit` line, the files are coming through the log.
    ReceivingFiles,
    /// The master's container has ended, and its log is read to the end.
    ReadingRestOfLog,
    /// The master has logged everything. Polls have yet to say where and why workers were lost.
    AwaitingLossReasons {
        since: Time,
    },
    Collecting(MasterEnd),
    Over,
}

/// How far to follow the run.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Goal {
    /// Until the application starts. A run that fails before then is handled as for `Results`.
    Start {
        keep: bool,
    },
    Results {
        keep: bool,
    },
    /// Until the run ends, only for its exit code. Nothing is collected.
    Verdict,
}

/// Why a run is ending, when the application did not end by itself.
#[derive(Debug, Clone, PartialEq)]
enum Cause {
    Signal(Signal),
    /// By `runcompss-docker stop`, from this client or another.
    Stopped,
    Timeout,
    Failed(Problem),
}

pub struct Start {
    /// By the clock of the master's node.
    pub logged: Timestamp,
    pub seen: Time,
    pub log_dir: String,
}

struct Exit {
    logged: Timestamp,
    code: u8,
    why: EndReason,
    /// Whether the master's last line has been read too.
    is_log_whole: bool,
}

pub struct Machine<'a> {
    record: &'a Record,
    commands: &'a Commands,
    goal: Goal,
    state: State,
    /// When the current state times out.
    deadline: Option<Time>,
    /// When to poll next. `None` while a poll is in progress.
    next_poll: Option<Time>,
    /// Where the master's log is being read from, once the master has a container.
    followed: Option<Handle>,
    workers: Workers<'a>,
    /// The lines that the master wrote to stderr before the application started.
    remarks: Vec<String>,
    /// The content of the image's `LOCK_FILE`, which lists the installed packages. Empty if there is none.
    pub packages: String,
    /// The time of the latest line of the log.
    pub last_logged: Option<Timestamp>,
    pub usage: Usage,
    /// The workers that the user has already been warned are near their memory limit.
    near_limit: BTreeSet<String>,
    stops: sizing::StopTimer,
    /// The workers that `scale` has started and the master has turned away, each with the reason.
    pub not_added: BTreeMap<String, String>,
    start: Option<Start>,
    /// When the application was over, by the master's clock.
    ending: Option<Timestamp>,
    /// Whether Docker has told the master to stop.
    is_evicted: bool,
    /// The containers whose files the master could not gather.
    uncollected: Vec<String>,
    exit: Option<Exit>,
    cause: Option<Cause>,
    /// `now` and `actions` belong to the event that is being handled.
    now: Time,
    actions: Vec<Action>,
}

impl<'a> Machine<'a> {
    pub fn new(record: &'a Record, commands: &'a Commands, goal: Goal) -> Self {
        Self {
            record,
            commands,
            goal,
            state: State::Starting,
            deadline: Some(Duration::from_secs(record.start_timeout)),
            next_poll: Some(Time::ZERO),
            followed: None,
            workers: Workers::new(record),
            remarks: Vec::new(),
            packages: String::new(),
            last_logged: None,
            usage: Usage::default(),
            near_limit: BTreeSet::new(),
            stops: Default::default(),
            not_added: BTreeMap::new(),
            start: None,
            ending: None,
            is_evicted: false,
            uncollected: Vec::new(),
            exit: None,
            cause: None,
            now: Time::ZERO,
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, now: Time, event: Event) -> Vec<Action> {
        self.now = now;
        match (&self.state, event) {
            (State::Collecting(fate), Event::Collected { refused }) => self.on_collected(*fate, &refused),
            (State::Collecting(fate), Event::NotCollected(problem, remains)) => {
                self.on_not_collected(*fate, problem, remains);
            }
            (State::Collecting(_) | State::Over, _)
            | (_, Event::Collected { .. } | Event::NotCollected(..)) => {}
            (_, Event::Log(item)) => self.on_log(item),
            (_, Event::Poll(poll)) => self.on_poll(poll),
            (_, Event::Signal(signal)) => self.begin_stop(Cause::Signal(signal)),
            (_, Event::Stop) => self.begin_stop(Cause::Stopped),
            (_, Event::Failed(problem)) => self.give_up(problem),
            (_, Event::Timer) if self.deadline.is_some_and(|deadline| deadline <= now) => self.on_deadline(),
            (_, Event::Timer) => {}
        }
        // Checked after every event, because a flood of output would starve `Event::Timer`.
        if self.next_poll.is_some_and(|due| due <= now) {
            self.poll_now();
        }
        std::mem::take(&mut self.actions)
    }

    /// When to send `Event::Timer`, if nothing else happens first.
    pub fn wake_at(&self) -> Option<Time> {
        self.deadline.into_iter().chain(self.next_poll).min()
    }

    pub fn workers(&self) -> &Workers<'a> {
        &self.workers
    }

    pub fn start(&self) -> Option<&Start> {
        self.start.as_ref()
    }

    pub fn is_application_running(&self) -> bool {
        self.start.is_some() && self.ending.is_none() && self.exit.is_none() && self.state != State::Over
    }

    /// Whether a race in Docker kept the master from starting; see `cluster::State::is_secret_mount_race`. Swarm
    /// replaces such a worker by itself, but it is never allowed to restart a master.
    pub fn failed_on_secret_mount_race(&self) -> bool {
        self.start.is_none()
            && self.workers.master().is_some_and(|master| master.state.is_secret_mount_race())
    }

    /// Whether a worker's loss or return still needs a poll before it can be reported.
    pub fn has_unreported_loss(&self) -> bool {
        self.workers.has_unreported_loss()
    }

    /// The exit code of runcompss, if it ended by itself and was not stopped.
    pub fn runcompss_exit_code(&self) -> Option<u8> {
        self.exit
            .as_ref()
            .filter(|exit| exit.why == EndReason::Ended && self.cause.is_none())
            .map(|exit| exit.code)
    }

    /// How long the application ran, and how long the master then took to gather the files.
    pub fn logged_times(&self) -> Option<(Duration, Duration)> {
        let (start, exit) = (self.start.as_ref()?.logged, self.exit.as_ref()?.logged);
        let ending = self.ending.unwrap_or(exit);
        Some((ending.duration_since(start).unsigned_abs(), exit.duration_since(ending).unsigned_abs()))
    }

    /// Switches to `state`, with its entry action and its timeout.
    fn enter(&mut self, state: State) {
        match state {
            State::ConfirmingLateStart { .. } | State::LocatingMaster { .. } => self.poll_now(),
            State::ConfirmingFailedStart(_)
            | State::ConfirmingUnansweredStop
            | State::ConfirmingFullDisk
            | State::ReadingRestOfLog => self.actions.push(Action::CatchUp),
            State::Collecting(_) | State::Over => self.next_poll = None,
            _ => {}
        }
        let timeout = match state {
            State::RequestingStop => Some(self.stop_request_timeout()),
            State::Starting
            | State::ConfirmingLateStart { .. }
            | State::Running
            | State::LocatingMaster { .. } => None,
            State::AwaitingLossReasons { .. } | State::Collecting(_) | State::Over => None,
            _ => Some(ENDING_TIME),
        };
        (self.state, self.deadline) = (state, timeout.map(|timeout| self.now + timeout));
    }

    fn on_deadline(&mut self) {
        match self.state {
            State::Starting => self.enter(State::ConfirmingLateStart { since: self.now }),
            State::RequestingStop => self.enter(State::ConfirmingUnansweredStop),
            _ => {
                let who = self.workers.who("master");
                self.give_up(Problem::new(format!(
                    "{who} has not been heard from for {} s",
                    ENDING_TIME.as_secs()
                )));
            }
        }
    }

    fn say(&mut self, message: Message) {
        self.actions.push(Action::Say(message));
    }
}
