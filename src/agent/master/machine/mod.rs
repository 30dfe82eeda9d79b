//! Every decision of the master, as a deterministic machine: inputs and the time go in, and actions come out.
//! It does no I/O and reads no clock. `docs/architecture.md` draws its states.

mod ending;
mod growth;
#[cfg(test)]
mod tests;
mod workers;

use std::time::Duration;

use crate::protocol::link::{Order, Report};
use crate::protocol::log::{Counts, EndReason, Frame};
use crate::protocol::{FAILED, Failure, MasterSettings, TERMINATED, TICK, TIMED_OUT};
use ending::Gathering;
use growth::Growth;
use workers::Workers;

/// Between SIGTERM and SIGKILL for the application.
const GRACE: Duration = Duration::from_secs(5);
/// Replaces `GRACE` when Docker is stopping the master. A dockerd that shuts down gives its containers ten seconds in
/// all, and the files must be saved in that time.
const EVICTION_GRACE: Duration = Duration::from_secs(3);
/// How long to wait after `runcompss` fails. The cause may be workers that have just died, and their links take a
/// moment to close.
const SETTLING_TIME: Duration = Duration::from_millis(600);

/// The time since the master started.
pub type Time = Duration;
/// The id of one worker connection. No two connections have the same id.
pub type Link = u64;

#[derive(Debug, Clone)]
pub enum Input {
    /// The image has been checked, and the context is in place.
    Prepared(Result<(), Failure>),
    Joined {
        link: Link,
        name: String,
        task: Option<String>,
    },
    Reported(Link, Report),
    Unlinked(Link),
    /// The runtime has printed that it could not start its process on that worker.
    Unstarted(String),
    Progress(Counts),
    /// The answer to `Action::AddToRuntime`.
    Added(Result<(), String>),
    /// A client has asked the master to stop the run.
    Stop,
    /// SIGTERM, from Docker.
    Evict,
    /// `runcompss` has exited with this code.
    ApplicationEnded(u8),
    /// No process is left in the application's process group.
    ApplicationGone,
    /// The application's stdout and stderr have both been logged to their ends.
    OutputClosed,
    Gathered(Gathered),
    /// The answer to `Action::Send` and to `Action::Dismiss`.
    Done,
    /// The time of `Machine::wake_at` has come.
    Timer,
}

#[derive(Debug, Clone, Default)]
pub struct Gathered {
    /// The containers whose files are safe.
    pub saved: Vec<String>,
    /// The containers whose files did not fit on the disk. Gathering failed for any container in neither list.
    pub postponed: Vec<String>,
    /// The disk space that is needed and that is free, in bytes.
    pub needed: u64,
    pub free: u64,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Log(Frame),
    /// Makes the worker reachable by `ssh`, and sends it `Order::Welcome`.
    Welcome(Link),
    Tell(Link, Order),
    Close(Link),
    StartApplication,
    /// Tells the runtime of these workers.
    AddToRuntime(Vec<String>),
    /// Sends SIGTERM to the application's process group, since `runcompss` does not pass signals on to its JVM.
    TerminateApplication,
    /// Kills every process that the application and `exec` have started.
    KillProcesses,
    /// Saves the changes of these workers, each given by its name, its link and the size of its changes. If `own` is
    /// set, also saves the master's own files.
    Gather {
        workers: Vec<(String, Link, u64)>,
        own: Option<FilesToCopy>,
    },
    Send(Archive),
    /// Closes these links, so that their workers exit.
    Dismiss(Vec<Link>),
    /// The last action.
    Exit(u8),
}

/// Which of the master's changed files are copied to the results directory.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FilesToCopy {
    /// Only files that a client cannot read from a stopped container (those in a tmpfs), or only slowly (small ones).
    Small,
    /// Every changed file, because the client may never read this container.
    All,
}

/// What a master on another node writes to its log.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Archive {
    Gathered,
    /// Mostly the unchanged input, in case the client has no copy.
    RestOfContext,
}

#[derive(Debug, PartialEq)]
enum State {
    AwaitingWorkers,
    Running,
    /// runcompss has failed, and it is not known yet whether that is because all workers are lost.
    Settling,
    /// The application has been sent SIGTERM.
    Terminating,
    /// The application has ended, but processes that it started in the background may still write their last lines.
    AwaitingOutput,
    /// The remaining processes have been killed, and the master is logging the rest of their output.
    FlushingOutput,
    Gathering(Gathering),
    Sending(Archive),
    DismissingWorkers,
    /// The master stays up briefly for a missing worker. A worker that is still starting can tell that the master has
    /// exited only if it has seen the master first.
    AwaitingLatecomers,
    Over,
}

pub struct Machine<'a> {
    settings: &'a MasterSettings,
    state: State,
    /// When the current state's wait times out.
    deadline: Option<Time>,
    next_tick: Time,
    /// When `--timeout` ends the application.
    time_limit: Option<Time>,
    workers: Workers,
    growth: Growth,
    is_prepared: bool,
    has_started: bool,
    is_application_gone: bool,
    is_output_closed: bool,
    is_evicted: bool,
    progress: Option<Counts>,
    /// The exit code and its reason, once the run is ending.
    outcome: (u8, EndReason),
    /// `now` and `actions` belong to the input that is being handled.
    now: Time,
    actions: Vec<Action>,
}

impl<'a> Machine<'a> {
    pub fn new(settings: &'a MasterSettings, start_timeout: Duration) -> Self {
        Self {
            settings,
            state: State::AwaitingWorkers,
            deadline: Some(start_timeout),
            next_tick: Time::ZERO,
            time_limit: None,
            workers: Workers::default(),
            growth: Growth::default(),
            is_prepared: false,
            has_started: false,
            is_application_gone: false,
            is_output_closed: false,
            is_evicted: false,
            progress: None,
            outcome: (FAILED, EndReason::Lost),
            now: Time::ZERO,
            actions: Vec::new(),
        }
    }

    pub fn handle(&mut self, now: Time, input: Input) -> Vec<Action> {
        self.now = now;
        match input {
            _ if self.state == State::Over => {}
            Input::Prepared(Ok(())) => self.is_prepared = true,
            Input::Prepared(Err(failure)) => self.end_early(failure.code(), EndReason::Image),
            Input::Joined { link, name, task } => self.on_joined(link, name, task),
            Input::Reported(link, report) => self.on_report(link, report),
            Input::Unlinked(link) => self.on_unlinked(link),
            Input::Unstarted(name) => self.on_unstarted(name),
            Input::Progress(counts) => {
                self.progress = Some(counts);
                self.log(Frame::Progress(counts));
            }
            Input::Added(outcome) => self.on_added(outcome),
            Input::Stop => self.on_stop(),
            Input::Evict => self.on_eviction(),
            Input::ApplicationEnded(code) => self.on_application_ended(code),
            Input::ApplicationGone => self.is_application_gone = true,
            Input::OutputClosed => self.is_output_closed = true,
            Input::Gathered(gathered) => self.on_gathered(gathered),
            Input::Done => self.on_done(),
            Input::Timer => {}
        }
        // Checked on every input, because a flood of other inputs would starve `Input::Timer`.
        if self.next_tick <= now && self.state != State::Over {
            self.tick();
        }
        while self.advance() {}
        self.add_waiting_workers();
        std::mem::take(&mut self.actions)
    }

    /// When to send `Input::Timer`, if nothing else happens first.
    pub fn wake_at(&self) -> Time {
        [self.deadline, self.time_limit].into_iter().flatten().fold(self.next_tick, Time::min)
    }

    /// Leaves the current state if what it waits for has happened or has timed out. Returns false if there is nothing
    /// more to do.
    fn advance(&mut self) -> bool {
        let is_overdue = self.deadline.take_if(|deadline| *deadline <= self.now).is_some();
        let needed = self.settings.min_workers.unwrap_or(u32::MAX).min(self.settings.workers) as usize;
        match self.state {
            State::AwaitingWorkers if self.is_prepared && self.workers.count() >= needed => self.start(),
            State::AwaitingWorkers if is_overdue => self.end_early(FAILED, EndReason::Late),
            State::Running if is_overdue => self.end_early(FAILED, EndReason::Lost),
            State::Running if self.time_limit.is_some_and(|limit| limit <= self.now) => {
                self.end_early(TIMED_OUT, EndReason::Timeout)
            }
            State::Settling if is_overdue => {
                if !self.workers.is_any_serving() {
                    self.outcome = (FAILED, EndReason::Lost);
                }
                self.await_output();
            }
            State::Terminating if self.is_application_gone => self.await_output(),
            State::AwaitingOutput if self.is_output_closed || is_overdue => self.kill_processes(),
            State::Terminating if is_overdue => self.kill_processes(),
            State::FlushingOutput if self.is_output_closed => self.begin_gathering(),
            State::FlushingOutput if is_overdue => {
                self.log(Frame::Warning(
                    "the application's last output may be missing: its streams did not end".into(),
                ));
                self.begin_gathering();
            }
            State::Gathering(_) => return self.advance_gathering(is_overdue),
            State::AwaitingLatecomers if is_overdue => self.exit(self.outcome.0),
            _ => return false,
        }
        true
    }

    fn enter(&mut self, state: State, timeout: Option<Duration>) {
        (self.state, self.deadline, self.time_limit) = (state, timeout.map(|it| self.now + it), None);
    }

    fn log(&mut self, frame: Frame) {
        self.actions.push(Action::Log(frame));
    }

    fn tick(&mut self) {
        self.next_tick = self.now + TICK;
        self.log(if matches!(self.state, State::Gathering(_)) { Frame::Gathering } else { Frame::Tick });
        self.repeat_progress();
    }

    /// Logs the latest counts again, so that `ps` finds them among the log's last lines.
    fn repeat_progress(&mut self) {
        self.actions.extend(self.progress.map(|counts| Action::Log(Frame::Progress(counts))));
    }

    fn start(&mut self) {
        self.enter(State::Running, None);
        self.has_started = true;
        self.time_limit =
            self.settings.timeout.and_then(|seconds| self.now.checked_add(Duration::from_secs(seconds)));
        self.log(Frame::Started { log_dir: self.settings.log_dir.clone() });
        self.actions.push(Action::StartApplication);
    }

    fn on_application_ended(&mut self, code: u8) {
        if self.state == State::Running {
            self.outcome = (code, EndReason::Ended);
            self.log(Frame::Ending);
            if code == 0 { self.await_output() } else { self.enter(State::Settling, Some(SETTLING_TIME)) }
        }
    }

    /// Ends the run without waiting for the application to finish. Does nothing if the run is already ending.
    fn end_early(&mut self, code: u8, why: EndReason) {
        if !matches!(self.state, State::AwaitingWorkers | State::Running) {
            return;
        }
        self.outcome = (code, why);
        self.log(Frame::Ending);
        if self.has_started {
            self.actions.push(Action::TerminateApplication);
            self.enter(State::Terminating, Some(if self.is_evicted { EVICTION_GRACE } else { GRACE }));
        } else {
            self.report_exit();
        }
    }

    fn on_stop(&mut self) {
        self.stop_waiting_for_room();
        self.end_early(TERMINATED, EndReason::Stopped);
    }

    fn on_eviction(&mut self) {
        match self.state {
            // The client has what it needs, and is removing the run.
            State::Sending(Archive::RestOfContext) => self.exit(TERMINATED),
            State::DismissingWorkers | State::AwaitingLatecomers => self.exit(self.outcome.0),
            _ if self.is_evicted => {}
            _ => {
                self.is_evicted = true;
                self.log(Frame::Evicted);
                self.stop_waiting_for_room();
                self.save_own_files_again();
                self.end_early(FAILED, EndReason::Evicted);
            }
        }
    }

    fn exit(&mut self, code: u8) {
        self.enter(State::Over, None);
        self.actions.push(Action::Exit(code));
    }
}
