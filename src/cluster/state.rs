//! What a cluster holds of a run, in the same terms for both back ends.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use crate::error::Hinted;
use crate::names::RunId;
use crate::protocol::worker_number;

#[derive(Debug, Clone, PartialEq)]
pub enum State {
    /// What it is waiting for.
    Pending(&'static str),
    /// The scheduler's reason.
    Unplaceable(String),
    Running,
    /// Why Swarm is shutting it down.
    Leaving(&'static str),
    NodeDown,
    /// Without a code if its process never ran.
    Ended {
        code: Option<i64>,
        error: String,
    },
    Removed,
}

/// The master or one worker.
#[derive(Debug, Clone)]
pub struct Member {
    /// Its host name: `master`, `worker1`, ...
    pub name: String,
    pub node: Option<String>,
    pub state: State,
    pub handle: Handle,
    /// Its id as a Swarm task.
    pub task: Option<String>,
    /// The containers that had this name before, the oldest first. A worker that is about to be
    /// replaced is here already, so one that shows as ended is not coming back by itself.
    pub earlier: Vec<Member>,
    /// Whether it is a plain container that has failed, and that a client may start again.
    pub is_restartable: bool,
    /// When a Swarm task that has ended did so.
    pub ended: Option<SystemTime>,
}

impl Member {
    pub fn new(name: String, node: Option<String>, state: State, handle: Handle) -> Self {
        Self {
            name,
            node,
            state,
            handle,
            task: None,
            earlier: Vec::new(),
            is_restartable: false,
            ended: None,
        }
    }

    /// Stands for the container that will take this one's place.
    pub fn being_replaced(mut self) -> Self {
        let mut next =
            Self::new(self.name.clone(), None, State::Pending("being replaced"), Handle::NotCreated);
        next.earlier = std::mem::take(&mut self.earlier);
        next.earlier.push(self);
        next
    }

    /// The one with this task's id, or without an id the present one.
    pub fn container(&self, task: Option<&str>) -> Option<&Self> {
        [self].into_iter().chain(&self.earlier).find(|it| task.is_none() || it.task.as_deref() == task)
    }

    pub fn is_master(&self) -> bool {
        self.name == "master"
    }
}

/// How a member's container can be reached.
#[derive(Debug, Clone, PartialEq)]
pub enum Handle {
    /// It is on the engine that we talk to.
    Container(String),
    /// It is on another node, where only its log can be had.
    Task(String),
    /// Swarm has removed this master's container. What it had saved can be read through the keeper, with this id.
    Kept(String),
    /// The same, for a run that has no keeper.
    Gone,
    NotCreated,
}

/// A fact about a run that is recorded after it was deployed, when its labels cannot change.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mark {
    /// The results are on somebody's disk.
    Collected,
    /// The workers were removed on purpose.
    Stopped,
}

impl Mark {
    pub fn role(self) -> &'static str {
        match self {
            Self::Collected => "collected",
            Self::Stopped => "stopped",
        }
    }
}

/// What the cluster holds of one run.
#[derive(Default)]
pub struct RunObjects {
    /// The master's record, if there is a master.
    pub record: Option<String>,
    /// An abridged record, if the run has a place in the queue.
    pub waiting: Option<String>,
    pub members: Vec<Member>,
    /// The `role` labels of all its objects.
    pub roles: Vec<String>,
    /// When its latest object was made, by the cluster's clock.
    pub touched: Option<SystemTime>,
    /// When its master was made, or else when it joined the queue.
    pub began: Option<SystemTime>,
}

impl RunObjects {
    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|it| it == role)
    }

    /// The numbers of the run's workers, if it started with that many. One that `scale` has started counts once its
    /// container runs, and no longer if the master has turned it away, which makes it exit 0.
    pub fn workers(&self, at_start: u32) -> BTreeSet<u32> {
        let is_live = self.master().is_some_and(|master| master.state == State::Running);
        let takes_part = |it: &&Member| match it.state {
            State::Pending(_) | State::Unplaceable(_) => !it.earlier.is_empty(),
            State::Ended { code: Some(0), .. } => !is_live,
            _ => true,
        };
        (1..=at_start)
            .chain(self.members.iter().filter(takes_part).filter_map(|it| worker_number(&it.name)))
            .collect()
    }

    pub fn master(&self) -> Option<&Member> {
        self.members.iter().find(|member| member.is_master())
    }
}

pub type ObjectsByRun = BTreeMap<RunId, RunObjects>;

/// The cause and the cure, if an engine's error says that a bind's source is not there.
pub fn missing_bind(error: &str) -> Option<Hinted> {
    let (_, path) = error.split_once("bind source path does not exist: ")?;
    Some(Hinted::new(
        format!("its node has no {path}, which an override mounts"),
        "a bind's source is a path on each node, and is not sent from this machine. --data=PATH:TARGET sends it; or put \
         it on every node, or use a shared volume",
    ))
}
