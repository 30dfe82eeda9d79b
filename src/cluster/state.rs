//! What a cluster holds of a run, in the same terms for both back ends.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use crate::error::Hinted;
use crate::names::RunId;
use crate::protocol::worker_number;

#[derive(Debug, Clone, PartialEq)]
pub enum State {
    /// Not running yet. The text says what the container is waiting for.
    Pending(&'static str),
    /// Swarm's scheduler finds no node for the container. The text is the scheduler's reason.
    Unplaceable(String),
    Running,
    /// Swarm is shutting the container down. The text says why.
    Leaving(&'static str),
    NodeDown,
    /// `code` is `None` if the engine reports no exit code, as when the process never ran.
    Ended {
        code: Option<i64>,
        error: String,
    },
    Removed,
}

impl State {
    /// Docker now and then fails to start a task that has secrets (moby/moby#48783). Another attempt works.
    pub fn is_secret_mount_race(&self) -> bool {
        matches!(self, Self::Ended { error, .. } if error.contains("unable to remount dir as readonly"))
    }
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
    /// The containers that had this name before, oldest first. A container that is about to be replaced is already in
    /// this list, so a member whose own state is `Ended` will not come back by itself.
    pub earlier: Vec<Member>,
    /// Whether it is a plain container that has failed, and that a client may start again.
    pub is_restartable: bool,
    /// When the Swarm task ended, if it has.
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

    /// Returns a pending member for this container's replacement, with this container as the last of its `earlier`.
    pub fn being_replaced(mut self) -> Self {
        let mut next =
            Self::new(self.name.clone(), None, State::Pending("being replaced"), Handle::NotCreated);
        next.earlier = std::mem::take(&mut self.earlier);
        next.earlier.push(self);
        next
    }

    /// This member's current or earlier container with that task id. Without an id, the current container.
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
    /// The id of a container on the engine that we talk to.
    Container(String),
    /// The id of a Swarm task on another node. Only its log can be read from here.
    Task(String),
    /// Swarm has removed the master's container. What the master saved can be read through the keeper container, which
    /// has this id.
    Kept(String),
    /// Swarm has removed the master's container, and the run has no keeper.
    Gone,
    NotCreated,
}

/// A fact that is recorded after a run was deployed. The run's labels cannot change by then, so a mark is an object of
/// its own.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mark {
    /// A client has collected the results.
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
    /// When the run's newest object was created, by the cluster's clock.
    pub touched: Option<SystemTime>,
    /// When its master was made, or else when it joined the queue.
    pub began: Option<SystemTime>,
}

impl RunObjects {
    pub fn has_role(&self, role: &str) -> bool {
        self.roles.iter().any(|it| it == role)
    }

    /// The numbers of the run's workers, given that it started with `at_start` of them. A worker added by `scale`
    /// counts once its container runs. It stops counting if the master rejects it, which makes it exit 0.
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

/// An explanation with a hint, if an engine's error says that the source of a bind mount does not exist.
pub fn missing_bind(error: &str) -> Option<Hinted> {
    let (_, path) = error.split_once("bind source path does not exist: ")?;
    Some(Hinted::new(
        format!("its node has no {path}, which an override mounts"),
        "a bind's source is a path on each node, and is not sent from this machine. --data=PATH:TARGET sends it; or put \
         it on every node, or use a shared volume",
    ))
}
