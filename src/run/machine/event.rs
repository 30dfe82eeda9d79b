//! What goes into the machine, and what comes out.

use std::time::Duration;

use super::Problem;
use crate::cluster::{Handle, Member};
use crate::protocol::log::{Channel, Counts, TaskRecord};
use crate::run::Signal;
use crate::run::log::Item;

/// The time since the machine was created.
pub type Time = Duration;

#[derive(Debug)]
pub enum Event {
    Log(Item),
    Poll(Poll),
    Signal(Signal),
    /// `runcompss-docker stop`.
    Stop,
    /// The time of `Machine::wake_at` has come.
    Timer,
    /// A request to the cluster has failed, and its retries too.
    Failed(Problem),
    /// The results are saved. `refused` lists each container from which some files could not be collected, with the
    /// reason.
    Collected {
        refused: Vec<(String, String)>,
    },
    NotCollected(Problem, LeftOnCluster),
}

/// The result of one poll of the run's containers. It may be out of date when it arrives, and may arrive after the
/// result of a later poll.
#[derive(Debug)]
pub struct Poll {
    pub asked: Time,
    pub members: Vec<Member>,
    /// Whether a client has removed the workers in order to stop the run.
    pub is_marked_stopped: bool,
}

/// What the cluster still has after a collection that failed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum LeftOnCluster {
    /// Nothing is known to be gone.
    Everything,
    NoContainer,
    NoRun,
}

#[derive(Debug)]
pub enum Action {
    /// Answered by `Event::Poll`. `with_mark` also checks for `Mark::Stopped`, which costs one more request.
    Poll {
        with_mark: bool,
    },
    /// Answered by an `Event::Log` for each item of the master's log. A second `Follow` switches to another copy of the
    /// same log.
    Follow(Handle),
    /// Answered by `Item::CaughtUp`.
    CatchUp,
    Output(Channel, Vec<u8>),
    /// A worker's name, and new output of its tasks.
    TaskOutput(String, Vec<TaskRecord>),
    /// The log has gone on by about five seconds.
    Tick,
    Progress(Counts),
    ExpectArchive(Channel, Option<String>),
    Say(Message),
    /// Stops a master on the engine that we talk to.
    SignalMaster(String),
    /// Stops a master on any node, by starting a stopper container there that asks the master to stop.
    SendStopper,
    /// Removes the workers. That eventually stops any master, since it cannot go on without them.
    DismissWorkers,
    /// Starts a plain container that the engine will not start again by itself.
    RestartWorker(String),
    /// Answered by `Event::Collected` or `Event::NotCollected`.
    Collect(Source),
    /// The last action.
    End(Ending),
}

#[derive(Debug)]
pub enum Message {
    Status(String),
    ClearStatus,
    Step(String),
    Warning(String),
}

/// Where the context directory and the runtime's logs can be read from.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// The master's container. `may_be_gone` is set if the master died, since a container that is being removed looks
    /// the same at first.
    Container { id: String, log_dir: String, may_be_gone: bool },
    /// The master's container is gone, and the keeper with this id has what it saved.
    Keeper(String),
    /// The files come through the master's log. `is_whole` if the log has been read to its end; otherwise it has been
    /// read at least past all changed files.
    Log { is_whole: bool },
    /// Only the output is left.
    Nowhere,
}

#[derive(Debug, Clone)]
pub struct Verdict {
    pub code: u8,
    /// Present unless the code is the application's own.
    pub problem: Option<Problem>,
}

#[derive(Debug)]
pub struct Ending {
    pub verdict: Verdict,
    pub results: Results,
    pub disposal: Disposal,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Results {
    Whole,
    /// Some container still has files that are missing from the results.
    Partial,
    OutputOnly,
    /// The application never started, or nobody wants what it made.
    None,
    /// Another client has collected the results.
    Taken,
    OnCluster,
    /// The run goes on, as the user asked.
    Detached,
}

/// What becomes of the run's objects.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Disposal {
    Remove,
    /// For `--keep`: leaves the objects, and marks the run as collected, so that `prune` may remove it.
    MarkCollected,
    /// Removes only the workers: the master's container has files that we cannot read. Used for runs in format 1, where
    /// the workers' files are never part of the results.
    KeepOnlyMaster,
    Leave,
}
