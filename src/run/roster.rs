//! The workers of a run: which are ready, which are lost, and why.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use super::reason;
use crate::cluster::{Member, State};
use crate::error::hinted;
use crate::plan::{Record, worker_names};
use crate::text::some_of;

/// Swarm reports a container's end up to 3 s after the master has seen its link close.
const REASON_TIME: Duration = Duration::from_secs(4);
/// The scheduler's "no suitable node" may be about tasks that are just being removed.
const PLACEMENT_TIME: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Serialize)]
pub struct Loss {
    pub worker: String,
    pub node: Option<String>,
    pub reason: String,
}

pub struct Roster<'a> {
    record: &'a Record,
    /// As last seen. A member that is no longer listed stays here as `Removed`.
    members: BTreeMap<String, Member>,
    ready: BTreeSet<String>,
    pub out_of_memory: BTreeSet<String>,
    /// Workers whose link has closed, and whose reason is not known yet.
    suspects: BTreeMap<String, Instant>,
    pub lost: Vec<Loss>,
    unplaceable_since: Option<Instant>,
}

impl<'a> Roster<'a> {
    pub fn new(record: &'a Record) -> Self {
        Self {
            record,
            members: BTreeMap::new(),
            ready: BTreeSet::new(),
            out_of_memory: BTreeSet::new(),
            suspects: BTreeMap::new(),
            lost: Vec::new(),
            unplaceable_since: None,
        }
    }

    pub fn update(&mut self, survey: Vec<Member>) {
        self.members.values_mut().for_each(|member| member.state = State::Removed);
        self.members.extend(survey.into_iter().map(|member| (member.name.clone(), member)));
        let is_unplaceable =
            self.members.values().any(|member| matches!(member.state, State::Unplaceable(_)));
        self.unplaceable_since = is_unplaceable.then(|| self.unplaceable_since.unwrap_or_else(Instant::now));
    }

    pub fn master(&self) -> Option<&Member> {
        self.members.get("master")
    }

    fn workers(&self) -> impl Iterator<Item = &Member> {
        self.members.values().filter(|member| !member.is_master())
    }

    pub fn nodes(&self) -> BTreeMap<String, String> {
        self.members.values().filter_map(|member| Some((member.name.clone(), member.node.clone()?))).collect()
    }

    pub fn knows_every_node(&self) -> bool {
        self.nodes().len() > self.record.workers as usize
    }

    pub fn who(&self, name: &str) -> String {
        self.members.get(name).map_or(name.to_owned(), reason::who)
    }

    pub fn set_ready(&mut self, name: String) {
        self.ready.insert(name);
    }

    /// Whether this is the first time for that worker.
    pub fn set_out_of_memory(&mut self, name: &str) -> bool {
        self.out_of_memory.insert(name.to_owned())
    }

    pub fn suspect(&mut self, name: String) {
        if !self.lost.iter().any(|loss| loss.worker == name) {
            self.suspects.entry(name).or_insert_with(Instant::now);
        }
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    /// Swarm notices a dead node sooner than the master's links do.
    pub fn suspect_dead_nodes(&mut self) {
        let dead: Vec<_> =
            self.workers().filter(|worker| worker.state == State::NodeDown).map(|w| w.name.clone()).collect();
        dead.into_iter().for_each(|name| self.suspect(name));
    }

    pub fn has_removed_suspects(&self) -> bool {
        self.suspects
            .keys()
            .any(|name| self.members.get(name).is_none_or(|member| member.state == State::Removed))
    }

    pub fn forget_suspects(&mut self) {
        self.suspects.clear();
    }

    /// Moves the suspects whose reason is known, or will not be, to `lost`.
    pub fn convict(&mut self) {
        for (name, since) in std::mem::take(&mut self.suspects) {
            let state = self.members.get(&name).map_or(&State::Removed, |member| &member.state);
            let reason = match reason::of_state(state, self.record) {
                _ if self.out_of_memory.contains(&name) => "it ran out of memory".to_owned(),
                Some((words, _)) => words,
                None if since.elapsed() > REASON_TIME => "it stopped answering the master".to_owned(),
                None => {
                    self.suspects.insert(name, since);
                    continue;
                }
            };
            self.lose(name, reason);
        }
    }

    pub fn lose(&mut self, worker: String, reason: String) {
        if self.ready.contains(&worker) && !self.lost.iter().any(|loss| loss.worker == worker) {
            let node = self.members.get(&worker).and_then(|member| member.node.clone());
            self.lost.push(Loss { worker, node, reason });
        }
    }

    pub fn all_lost(&self) -> bool {
        self.lost.len() >= self.record.workers as usize
    }

    /// Why the run cannot start, if that is certain.
    pub fn start_failure(&self) -> Option<anyhow::Error> {
        let is_stuck = self.unplaceable_since.is_some_and(|since| since.elapsed() > PLACEMENT_TIME);
        // A worker that exits 0 is following its master, whose own reason is the one to give.
        let mut candidates = self
            .members
            .values()
            .filter(|m| m.is_master() || !matches!(m.state, State::Ended { code: Some(0), .. }));
        candidates.find_map(|member| match &member.state {
            State::Unplaceable(why) if is_stuck => Some(hinted(
                format!("Swarm has no place for {}: {why}", member.name),
                "reserve less in the override, or wait for other runs to end (`runcompss-docker ps`)",
            )),
            _ if member.is_master() => None,
            _ => reason::failure(member, "did not start", self.record),
        })
    }

    /// Who the start is waiting for, and what each is doing.
    pub fn waiting_for(&self) -> String {
        let describe = |name: String| match self.members.get(&name).map(|member| &member.state) {
            Some(State::Pending(what)) => format!("{} ({what})", self.who(&name)),
            Some(State::Unplaceable(why)) => format!("{name} ({why})"),
            Some(State::Running) => format!("{} (no login yet)", self.who(&name)),
            _ => self.who(&name),
        };
        match self.master() {
            Some(Member { state: State::Pending(_) | State::Unplaceable(_), .. }) | None => {
                describe("master".into())
            }
            _ => some_of(
                worker_names(self.record.workers).filter(|name| !self.ready.contains(name)).map(describe),
            ),
        }
    }

    /// "2 of 3 workers ready on n2, n3".
    pub fn readiness(&self) -> String {
        let nodes: BTreeSet<_> =
            self.workers().filter(|w| self.ready.contains(&w.name)).filter_map(|w| w.node.as_ref()).collect();
        let on = if nodes.is_empty() { String::new() } else { format!(" on {}", some_of(nodes)) };
        format!("{} of {} workers ready{on}", self.ready.len(), self.record.workers)
    }
}
