//! How far the workers are from the start, and whether they will get there.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Link, Workers};
use crate::cluster::{Member, State};
use crate::plan::worker_names;
use crate::run::machine::{Problem, reasons};
use crate::text::some_of;

/// The scheduler's "no suitable node" may be about tasks that are just being removed.
const PLACEMENT_TIME: Duration = Duration::from_secs(4);

impl Workers<'_> {
    /// Why the run cannot start, if that is certain: more workers have failed than it can do without.
    pub(in crate::run::machine) fn start_failure(&self) -> Option<Problem> {
        let failure = |member: &Member| match &member.state {
            State::Unplaceable(why) if self.is_stuck() => {
                Some(Problem::new(format!("Swarm has no place for {}: {why}", member.name)).with_hint(
                    "reserve less in the override, or wait for other runs to end (`runcompss-docker ps`)",
                ))
            }
            // A worker that exits 0 is following its master, whose own reason is the one to give.
            State::Ended { code: Some(0), .. } => None,
            _ if member.is_master() || !self.is_gone(&member.name) => None,
            _ => reasons::failure(member, "did not start", self.record),
        };
        let spare = (self.record.workers - self.record.workers_to_start()) as usize;
        let of_workers = || self.members.values().filter_map(failure).nth(spare);
        self.master().and_then(failure).or_else(of_workers)
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.unplaceable_since.is_some_and(|since| self.surveyed > since + PLACEMENT_TIME)
    }

    fn is_ready(&self, name: &str) -> bool {
        matches!(self.links.get(name), Some(Link::Up { .. }))
    }

    /// Who the start is waiting for, and what each is doing.
    pub(in crate::run::machine) fn waiting_for(&self) -> String {
        let describe = |name: String| match self.members.get(&name).map(|member| &member.state) {
            Some(State::Pending(what)) => format!("{} ({what})", self.who(&name)),
            Some(State::Unplaceable(why)) => format!("{name} ({why})"),
            Some(State::Running) if self.receiving.contains(&name) || name == "master" => {
                format!("{} (receiving the context)", self.who(&name))
            }
            Some(State::Running) => format!("{} (has not joined yet)", self.who(&name)),
            _ => self.who(&name),
        };
        let ready = self.links.keys().filter(|name| self.is_ready(name)).count();
        match self.master() {
            Some(_) if self.record.sent.is_some() && ready >= self.record.workers_to_start() as usize => {
                describe("master".into())
            }
            Some(Member { state: State::Pending(_) | State::Unplaceable(_), .. }) | None => {
                describe("master".into())
            }
            _ => some_of(worker_names(self.record.workers).filter(|name| !self.is_ready(name)).map(describe)),
        }
    }

    /// "2 of 3 workers ready on n2, n3".
    pub(in crate::run::machine) fn readiness(&self) -> String {
        let ready: Vec<_> = self.links.keys().filter(|name| self.is_ready(name)).collect();
        let nodes: BTreeSet<_> =
            ready.iter().filter_map(|name| self.members.get(*name)?.node.as_ref()).collect();
        let on = if nodes.is_empty() { String::new() } else { format!(" on {}", some_of(nodes)) };
        format!("{} of {} workers ready{on}", ready.len(), self.record.workers)
    }
}
