//! What the log and the polls together say of a run's containers.

mod losses;
mod start;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use losses::{Loss, REASON_TIME};
pub use start::StartStep;

use super::{Message, Time, reasons};
use crate::cluster::{Handle, Member, State};
use crate::plan::Record;
use crate::protocol::worker_number;
use losses::{Absence, FILES_ARE_GONE, Files, Incarnation};

/// The state of a worker's connection to the master. A worker that has never been ready has no `Link`.
#[derive(Debug, PartialEq)]
enum Link {
    Up {
        task: Option<String>,
    },
    Down,
    /// Down, and we have started its container again.
    Restarted {
        at: Time,
    },
    /// The COMPSs runtime could not start its process on the worker, and has given up on it.
    Refused,
}

pub struct Workers<'a> {
    record: &'a Record,
    /// The workers and the master, as the last poll showed them. A member that is no longer listed stays here as
    /// `Removed`.
    members: BTreeMap<String, Member>,
    /// When the last poll was requested.
    polled: Time,
    unplaceable_since: Option<Time>,
    links: BTreeMap<String, Link>,
    /// The workers to which the master has begun to send the context.
    receiving: BTreeSet<String>,
    /// The workers whose runtime process was killed for lack of memory, and has not been started again.
    idle: BTreeSet<String>,
    /// The workers that joined after the application started, and on which the runtime has since started its process.
    taken_up: BTreeSet<String>,
    out_of_memory: BTreeSet<String>,
    absences: Vec<Absence>,
}

impl<'a> Workers<'a> {
    pub fn new(record: &'a Record) -> Self {
        Self {
            record,
            members: BTreeMap::new(),
            polled: Time::ZERO,
            unplaceable_since: None,
            links: BTreeMap::new(),
            receiving: BTreeSet::new(),
            idle: BTreeSet::new(),
            taken_up: BTreeSet::new(),
            out_of_memory: BTreeSet::new(),
            absences: Vec::new(),
        }
    }

    /// Records a poll. Returns false, and ignores the poll, if a later one has already been recorded.
    pub(super) fn update(&mut self, asked: Time, poll: Vec<Member>) -> bool {
        if asked < self.polled {
            return false;
        }
        self.polled = asked;
        self.members.values_mut().for_each(|member| member.state = State::Removed);
        self.members.extend(poll.into_iter().map(|member| (member.name.clone(), member)));
        let is_unplaceable =
            self.members.values().any(|member| matches!(member.state, State::Unplaceable(_)));
        self.unplaceable_since = is_unplaceable.then(|| self.unplaceable_since.unwrap_or(asked));
        true
    }

    /// The workers' numbers in order, including those added by `scale`. A worker that the master rejected leaves a gap.
    pub fn numbers(&self) -> BTreeSet<u32> {
        (1..=self.record.workers).chain(self.links.keys().filter_map(|name| worker_number(name))).collect()
    }

    pub fn names(&self) -> impl Iterator<Item = String> + use<> {
        self.numbers().into_iter().map(|number| format!("worker{number}"))
    }

    pub fn count(&self) -> u32 {
        let added = self.links.keys().filter(|name| worker_number(name) > Some(self.record.workers));
        self.record.workers + added.count() as u32
    }

    /// For a worker that came after the start: `Ok` once the runtime has started its process there, `Err` with the
    /// reason if it will not, and `None` while that is unknown.
    pub fn runtime_start_on(&self, name: &str) -> Option<Result<(), String>> {
        let member = self.members.get(name);
        match member.map(|member| &member.state) {
            _ if self.taken_up.contains(name) => Some(Ok(())),
            _ if self.links.get(name) == Some(&Link::Refused) => {
                Some(Err("COMPSs could not start its process there".into()))
            }
            Some(State::Unplaceable(why)) if self.is_stuck() => {
                Some(Err(format!("Swarm has no place for it yet: {why}")))
            }
            // A worker that the master has rejected exits 0, and the log gives the reason.
            Some(State::Ended { code: Some(0), .. }) => None,
            Some(state) if self.is_gone(name) => {
                reasons::of_state(state, self.record).map(|it| Err(it.message))
            }
            _ => None,
        }
    }

    pub(super) fn set_serving(&mut self, worker: String) {
        self.idle.remove(&worker);
        self.taken_up.insert(worker);
    }

    pub(super) fn polled(&self) -> Time {
        self.polled
    }

    pub(super) fn master(&self) -> Option<&Member> {
        self.members.get("master")
    }

    pub(super) fn master_was_placed(&self) -> bool {
        self.master().is_some_and(|master| master.node.is_some() || master.handle != Handle::NotCreated)
    }

    pub fn nodes(&self) -> BTreeMap<String, String> {
        self.members.values().filter_map(|member| Some((member.name.clone(), member.node.clone()?))).collect()
    }

    pub(super) fn knows_every_node(&self) -> bool {
        self.members.values().filter(|member| member.node.is_some()).count() > self.count() as usize
    }

    pub(super) fn who(&self, name: &str) -> String {
        self.members.get(name).map_or(name.to_owned(), reasons::who)
    }

    /// Like `who`, but names the container that has the worker's files. Swarm may have replaced that container with an
    /// empty one.
    pub(super) fn holder(&self, name: &str) -> String {
        self.last_linked(name).map_or_else(|| self.who(name), reasons::who)
    }

    fn last_linked(&self, name: &str) -> Option<&Member> {
        let task = match self.links.get(name)? {
            Link::Up { task } => task,
            _ => &self.absences.iter().rfind(|absence| absence.worker == name)?.lost.task,
        };
        self.members.get(name)?.container(task.as_deref())
    }

    pub fn out_of_memory(&self) -> &BTreeSet<String> {
        &self.out_of_memory
    }

    /// The workers that never joined, or whose container was lost at some time.
    pub fn absent(&self) -> BTreeSet<String> {
        let lost = self.absences.iter().filter(|it| it.logged_reason.is_none()).map(|it| it.worker.clone());
        let has_come = |name: &String| match self.links.get(name) {
            Some(Link::Refused) => self.absences.iter().any(|it| it.worker == *name),
            link => link.is_some(),
        };
        self.names().filter(|name| !has_come(name)).chain(lost).collect()
    }

    pub fn losses(&self) -> impl Iterator<Item = &Loss> {
        self.absences.iter().filter_map(|absence| absence.told.as_ref())
    }

    pub(super) fn set_receiving(&mut self, worker: String) {
        self.receiving.insert(worker);
    }

    /// Records that a worker has joined. Returns true if it had never joined before.
    pub(super) fn set_linked(&mut self, worker: &str, task: Option<String>, now: Time) -> bool {
        if let Some(absence) = self.absences.iter_mut().rfind(|absence| absence.worker == worker) {
            absence.replacement.get_or_insert(Incarnation { task: task.clone(), seen: now });
        }
        self.links.insert(worker.to_owned(), Link::Up { task }).is_none()
    }

    /// Records that a worker's connection has closed. Returns a warning if the runtime had already given up on that
    /// worker: its loss is recorded already, but its files were safe until now.
    pub(super) fn set_lost(&mut self, worker: &str, now: Time) -> Option<Message> {
        self.lose(worker, now, Files::Gone, None);
        (self.links.get(worker) == Some(&Link::Refused))
            .then(|| Message::Warning(format!("{} has stopped; {FILES_ARE_GONE}", self.holder(worker))))
    }

    /// Records that the master could not gather a worker's files. The worker counts as lost, unless its container is
    /// running or has exited 0.
    pub(super) fn set_uncollected(&mut self, worker: &str, now: Time) {
        let has_failed =
            |it: &Member| !matches!(it.state, State::Running | State::Ended { code: Some(0), .. });
        if self.last_linked(worker).is_some_and(has_failed) {
            self.lose(worker, now, Files::InContainer, None);
        }
    }

    pub(super) fn set_refused(&mut self, worker: &str, now: Time) {
        self.lose(worker, now, Files::InContainer, Some("COMPSs could not start its process there"));
        self.links.insert(worker.to_owned(), Link::Refused);
    }

    fn lose(&mut self, worker: &str, seen: Time, files: Files, reason: Option<&'static str>) {
        if let Some(Link::Up { task }) = self.links.get(worker) {
            self.absences.push(Absence::new(worker, Incarnation { task: task.clone(), seen }, files, reason));
            self.links.insert(worker.to_owned(), Link::Down);
            self.idle.remove(worker);
        }
    }

    pub(super) fn set_idle(&mut self, worker: String, is_idle: bool) {
        if is_idle {
            self.idle.insert(worker)
        } else {
            self.idle.remove(&worker)
        };
    }

    /// Records a kill for lack of memory. Returns true if it is the first under that container name.
    pub(super) fn set_out_of_memory(&mut self, name: &str) -> bool {
        self.out_of_memory.insert(name.to_owned())
    }

    /// Counts the workers on dead nodes as lost. Swarm notices a dead node before the master's connections to it time
    /// out.
    pub(super) fn note_dead_nodes(&mut self) {
        let is_down = |(name, link): &(&String, &Link)| {
            let (Link::Up { task }, Some(member)) = (link, self.members.get(*name)) else { return false };
            member.container(task.as_deref()).is_some_and(|container| container.state == State::NodeDown)
        };
        let dead: Vec<_> = self.links.iter().filter(is_down).map(|(name, _)| name.clone()).collect();
        dead.iter().for_each(|name| self.lose(name, self.polled, Files::Gone, None));
    }

    /// Forgets the losses not yet reported: workers that were removed in order to stop the run do not count as lost.
    pub(super) fn forget_deliberate_removals(&mut self) {
        self.absences.retain(|absence| absence.told.is_some());
    }

    /// Whether a worker's loss or return still needs a poll before it can be reported.
    pub(super) fn has_unreported_loss(&self) -> bool {
        self.absences.iter().any(Absence::has_unreported_loss)
    }

    pub(super) fn take_unreported_messages(&mut self) -> Vec<Message> {
        let tell = |it: &mut Absence| {
            it.take_unreported_messages(self.members.get(&it.worker), self.polled, self.record)
        };
        self.absences.iter_mut().flat_map(tell).collect()
    }

    /// The ids of the plain containers that the client must start again. The engine does not restart a container after
    /// `docker kill`.
    pub(super) fn take_restarts(&mut self) -> Vec<String> {
        let due = |name: &&String| self.links[*name] == Link::Down && !self.has_unreported_loss_of(name);
        let restart = |name: &String| {
            let member = self.members.get(name).filter(|member| member.is_restartable)?;
            let Handle::Container(id) = &member.handle else { return None };
            let losses = self.absences.iter().filter(|absence| absence.worker == *name).count();
            (losses <= self.record.replacements as usize).then(|| (name.clone(), id.clone()))
        };
        let (names, ids): (Vec<_>, _) = self.links.keys().filter(due).filter_map(restart).unzip();
        self.links.extend(names.into_iter().map(|name| (name, Link::Restarted { at: self.polled })));
        ids
    }

    fn has_unreported_loss_of(&self, worker: &str) -> bool {
        self.absences.iter().any(|absence| absence.worker == worker && absence.has_unreported_loss())
    }

    /// Whether the worker takes no part, and nothing will bring it back.
    fn is_gone(&self, name: &str) -> bool {
        let has_ended = || {
            let state = self.members.get(name).map(|member| &member.state);
            matches!(state, Some(State::Ended { .. } | State::NodeDown | State::Removed))
        };
        match self.links.get(name) {
            _ if self.has_unreported_loss_of(name) => false,
            Some(Link::Up { .. }) => false,
            Some(Link::Refused) => true,
            Some(Link::Restarted { at }) => self.polled > *at && has_ended(),
            Some(Link::Down) | None => has_ended(),
        }
    }

    pub(super) fn are_all_gone(&self) -> bool {
        self.names().all(|name| self.is_gone(&name))
    }

    pub(super) fn is_any_idle(&self) -> bool {
        !self.idle.is_empty()
    }

    pub(super) fn linked(&self) -> impl Iterator<Item = &String> {
        self.links.iter().filter(|(_, link)| matches!(link, Link::Up { .. })).map(|(name, _)| name)
    }

    pub(super) fn is_beside_master(&self, name: &str) -> bool {
        self.last_linked(name).zip(self.master()).is_some_and(|(worker, master)| worker.node == master.node)
    }

    /// Counts as lost the workers that the runtime left without a process.
    pub(super) fn give_up_on_idle(&mut self, now: Time) {
        for worker in self.idle.clone() {
            self.lose(&worker, now.min(self.polled), Files::InContainer, Some("it ran out of memory"));
        }
        self.take_unreported_messages();
    }

    /// For each worker that was lost, the reason for its latest loss.
    pub(super) fn last_reasons(&self) -> impl Iterator<Item = String> {
        let last: BTreeMap<_, _> = self.losses().map(|loss| (&loss.worker, loss)).collect();
        last.into_values().map(|Loss { worker, node, reason, .. }| match node {
            Some(node) => format!("{worker} on {node}: {reason}"),
            None => format!("{worker}: {reason}"),
        })
    }
}
