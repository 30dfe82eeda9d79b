//! What goes into the machine, and what comes out.

use std::time::Duration;

use super::Problem;
use crate::cluster::{Handle, Member};
use crate::protocol::log::{Channel, Counts, TaskRecord};
use crate::run::Signal;
use crate::run::log::Item;

/// Since the machine was made.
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
    /// The cluster did not answer a request, for as long as it was tried.
    Failed(Problem),
    /// With the containers of which some files could not be had, and why.
    Collected {
        refused: Vec<(String, String)>,
    },
    NotCollected(Problem, Remains),
}

/// It may be out of date when it arrives, and may arrive after a later one.
#[derive(Debug)]
pub struct Poll {
    pub asked: Time,
    pub members: Vec<Member>,
    /// Whether a client has removed the workers in order to stop the run.
    pub is_marked_stopped: bool,
}

/// What the cluster still has after a collection that failed.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Remains {
    /// As far as can be told.
    Everything,
    NoContainer,
    NoRun,
}

#[derive(Debug)]
pub enum Action {
    /// Answered by `Event::Poll`. Looking for the mark costs a request.
    Poll {
        with_mark: bool,
    },
    /// Answered by `Event::Log`, again and again. A second one names another copy of the same log.
    Follow(Handle),
    /// Answered by `Item::CaughtUp`.
    CatchUp,
    Output(Channel, Vec<u8>),
    /// A worker, and more of what its tasks print.
    TaskOutput(String, Vec<TaskRecord>),
    /// The log has gone on by about five seconds.
    Tick,
    Progress(Counts),
    ExpectArchive(Channel, Option<String>),
    Say(Message),
    /// Stops a master on the engine that we talk to.
    SignalMaster(String),
    /// Stops a master on any node, by starting a container that it takes for that request.
    SendStopper,
    /// Stops any master in the end, since it cannot go on without them.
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

/// Where the context directory and the runtime's logs can be had.
#[derive(Debug, Clone, PartialEq)]
pub enum Source {
    /// `may_be_gone` if it died, since removing a container looks the same at first.
    Container { id: String, log_dir: String, may_be_gone: bool },
    /// The master's container is gone, and the keeper with this id has what it saved.
    Keeper(String),
    /// They come through the log, which has been read to its end or at least past all that changed.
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
    /// Some container still has files that are not in them.
    Partial,
    OutputOnly,
    /// The application never started, or nobody wants what it made.
    None,
    /// Another client has them.
    Taken,
    OnCluster,
    /// The run goes on, as the user asked.
    Detached,
}

/// What becomes of the run's objects.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Disposal {
    Remove,
    /// For `--keep`: marks them as free to be removed.
    MarkCollected,
    /// Its container has files that we cannot read. In format 1, the workers' count for nothing.
    KeepOnlyMaster,
    Leave,
}
