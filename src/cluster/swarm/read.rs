//! Swarm's nodes and tasks, in our terms.

use std::collections::{BTreeMap, HashMap};

use bollard::models::{
    self, NodeSpecAvailabilityEnum as Availability, NodeSpecRoleEnum, NodeState, ResourceObject, Task,
    TaskState,
};

use crate::cluster::objects::run_of;
use crate::cluster::{Handle, Member, State};
use crate::engine::time_of;
use crate::labels;
use crate::names::{Memory, Platform};
use crate::plan::compose::Cpus;
use crate::plan::facts::Node;
use crate::plan::room::{Load, Size};

pub const REMOVED: &str = "its container was removed, as it is when dockerd restarts";

pub fn node(node: models::Node) -> Node {
    let (spec, status) = (node.spec.unwrap_or_default(), node.status.unwrap_or_default());
    let description = node.description.unwrap_or_default();
    let (platform, resources) =
        (description.platform.unwrap_or_default(), description.resources.unwrap_or_default());
    Node {
        id: node.id.unwrap_or_default(),
        hostname: description.hostname.unwrap_or_default(),
        address: status.addr.unwrap_or_default(),
        is_manager: spec.role == Some(NodeSpecRoleEnum::MANAGER),
        unavailable: match (status.state, spec.availability) {
            (state, _) if state != Some(NodeState::READY) => Some("down"),
            (_, Some(Availability::DRAIN)) => Some("drained"),
            (_, Some(Availability::PAUSE)) => Some("paused"),
            _ => None,
        },
        machine: platform.architecture.clone().unwrap_or_default(),
        platform: Platform::new(
            &platform.os.unwrap_or_default(),
            &platform.architecture.unwrap_or_default(),
            None,
        ),
        cpus: Cpus(resources.nano_cpus.unwrap_or_default() as u64),
        memory: Memory(resources.memory_bytes.unwrap_or_default() as u64),
        generic: generic(&resources).collect(),
        labels: spec.labels.into_iter().flatten().collect(),
        engine_labels: description.engine.and_then(|engine| engine.labels).into_iter().flatten().collect(),
    }
}

fn generic(resources: &ResourceObject) -> impl Iterator<Item = (String, u32)> {
    resources.generic_resources.iter().flatten().cloned().filter_map(|resource| {
        let counted = resource.discrete_resource_spec.and_then(|spec| Some((spec.kind?, spec.value? as u32)));
        counted.or_else(|| Some((resource.named_resource_spec?.kind?, 1)))
    })
}

/// Like Swarm's scheduler, this counts a task from when it has a node until it has ended there.
pub fn load(task: &Task) -> Option<Load> {
    use TaskState::*;
    let has_ended =
        matches!(task.status.as_ref()?.state?, COMPLETE | SHUTDOWN | FAILED | REJECTED | REMOVE | ORPHANED);
    let node = task.node_id.clone().filter(|node| !node.is_empty() && !has_ended)?;
    let resources = task.spec.as_ref()?.resources.clone()?;
    let size = |cpus: Option<i64>, memory: Option<i64>| Size {
        nano_cpus: cpus.unwrap_or(0) as u64,
        memory: memory.unwrap_or(0) as u64,
        ..Size::default()
    };
    let (run, reservations) = (labels_of(task).and_then(run_of), resources.reservations.unwrap_or_default());
    let limits = resources.limits.filter(|_| run.is_some()).unwrap_or_default();
    let reserved = Size {
        generic: generic(&reservations).map(|(kind, units)| (kind, units.into())).collect(),
        ..size(reservations.nano_cpus, reservations.memory_bytes)
    };
    let size = size(limits.nano_cpus, limits.memory_bytes).at_least(&reserved);
    Some(Load {
        node,
        run,
        size,
        reserved,
        is_leaving: matches!(task.desired_state, Some(SHUTDOWN | REMOVE)),
    })
}

pub fn labels_of(task: &Task) -> Option<&HashMap<String, String>> {
    task.spec.as_ref()?.container_spec.as_ref()?.labels.as_ref()
}

/// Whether Swarm wants the task stopped while it still runs, which it does when the node leaves.
pub fn is_evicted(task: &Task) -> bool {
    use TaskState::*;
    task.desired_state == Some(SHUTDOWN)
        && !matches!(task.status.as_ref().and_then(|s| s.state), Some(COMPLETE | FAILED | REJECTED))
}

/// One member for each slot. A worker is represented by its newest task. The master has a second task only if somebody
/// updated its service, and then its first task is the one that took part in the run.
pub fn members(mut tasks: Vec<Task>, nodes: &[Node], connected: &str) -> Vec<Member> {
    tasks.sort_by_cached_key(|task| task.created_at.as_deref().and_then(time_of));
    let mut slots = BTreeMap::<_, Vec<_>>::new();
    for task in tasks {
        match labels_of(&task).and_then(|all| all.get(labels::ROLE)).map(String::as_str) {
            Some("worker") => slots.entry(task.slot).or_default().push(task),
            Some(super::STOPPER) => {}
            _ => _ = slots.entry(None).or_insert(vec![task]),
        }
    }
    let of_slot = |(slot, tasks): (Option<i64>, Vec<Task>)| {
        let name = slot.map_or("master".into(), |slot| format!("worker{slot}"));
        let mut earlier: Vec<_> = tasks.iter().map(|task| member(&name, task, nodes, connected)).collect();
        let newest = earlier.pop()?;
        // Swarm marks a failed task for shutdown in the same step in which it adds any replacement. So a failed task
        // that is not marked yet may still be replaced.
        let is_undecided = slot.is_some()
            && matches!(tasks.last()?.desired_state, Some(TaskState::READY | TaskState::RUNNING))
            && matches!(newest.state, State::Ended { code, .. } if code != Some(0));
        let newest = Member { earlier, ..newest };
        Some(if is_undecided { newest.being_replaced() } else { newest })
    };
    slots.into_iter().filter_map(of_slot).collect()
}

fn member(name: &str, task: &Task, nodes: &[Node], connected: &str) -> Member {
    let node = nodes.iter().find(|node| Some(&node.id) == task.node_id.as_ref());
    let container = task.status.as_ref().and_then(|s| s.container_status.as_ref()?.container_id.clone());
    let handle = match container.filter(|id| !id.is_empty()) {
        Some(id) if task.node_id.as_deref() == Some(connected) => Handle::Container(id),
        Some(_) => Handle::Task(task.id.clone().unwrap_or_default()),
        None => Handle::NotCreated,
    };
    let hostname = node.map(|node| node.hostname.clone());
    let state = match state(task, node) {
        // The node answers our requests, so it is not down: its dockerd has just restarted, and Swarm has yet to hear
        // from it.
        State::NodeDown if task.node_id.as_deref() == Some(connected) => {
            State::Leaving("its dockerd was restarted")
        }
        state => state,
    };
    let changed = task.status.as_ref().and_then(|status| time_of(status.timestamp.as_ref()?));
    let ended = changed.filter(|_| matches!(state, State::Ended { .. }));
    Member { task: task.id.clone(), ended, ..Member::new(name.to_owned(), hostname, state, handle) }
}

pub fn state(task: &Task, node: Option<&Node>) -> State {
    use TaskState::*;
    let status = task.status.clone().unwrap_or_default();
    let (error, away) = (status.err.unwrap_or_default(), node.and_then(|node| node.unavailable));
    let code = status.container_status.and_then(|container| container.exit_code);
    let leaving = if away == Some("drained") { "its node was drained" } else { "Swarm shut it down" };
    match status.state.unwrap_or(NEW) {
        _ if task.desired_state == Some(REMOVE) => State::Removed,
        COMPLETE => State::Ended { code: Some(0), error },
        FAILED if error.contains("non-zero exit") => State::Ended { code, error: String::new() },
        FAILED if error.starts_with("No such container") => {
            State::Ended { code: None, error: REMOVED.into() }
        }
        FAILED | REJECTED => State::Ended { code: None, error },
        ORPHANED => State::NodeDown,
        _ if is_evicted(task) && (away == Some("down") || node.is_none()) => State::NodeDown,
        SHUTDOWN | REMOVE => State::Ended { code: None, error: leaving.into() },
        _ if is_evicted(task) => State::Leaving(leaving),
        RUNNING => State::Running,
        PENDING if !error.is_empty() => State::Unplaceable(error),
        NEW | ALLOCATED => State::Pending("waiting for an address"),
        PENDING => State::Pending("waiting for a node"),
        ASSIGNED | ACCEPTED | PREPARING => State::Pending("pulling the image"),
        READY | STARTING => State::Pending("starting"),
    }
}
