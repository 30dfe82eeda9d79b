//! Which containers the application's start is waiting for, and whether the start can still succeed.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Link, Workers};
use crate::cluster::{Member, State};
use crate::plan::worker_names;
use crate::run::machine::{Problem, reasons};
use crate::text::some_of;

/// How long "no suitable node" must last before it counts. The scheduler may still be counting tasks that are being
/// removed.
const PLACEMENT_TIME: Duration = Duration::from_secs(4);

/// What a container that is not ready is doing. A later variant says more about why a start is slow.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum StartStep {
    /// The container is being placed, pulled or created.
    NoContainer,
    /// The container runs, but the master has not heard from it.
    Joining,
    /// The container is fetching the context and the data.
    Receiving,
}

impl Workers<'_> {
    /// Why the run cannot start, if that is certain: more workers have failed than it can do without.
    pub(in crate::run::machine) fn start_failure(&self) -> Option<Problem> {
        let failure = |member: &Member| match &member.state {
            State::Unplaceable(why) if self.is_stuck() => {
                Some(Problem::new(format!("Swarm has no place for {}: {why}", member.name)).with_hint(
                    "reserve less in the override, or wait for other runs to end (`runcompss-docker ps`)",
                ))
            }
            // A worker exits 0 only because its master has ended, so the master's reason is the one to report.
            State::Ended { code: Some(0), .. } => None,
            _ if member.is_master() || !self.is_gone(&member.name) => None,
            _ => reasons::failure(member, "did not start", self.record),
        };
        let spare = (self.record.workers - self.record.workers_to_start()) as usize;
        let of_workers = || self.members.values().filter_map(failure).nth(spare);
        self.master().and_then(failure).or_else(of_workers)
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.unplaceable_since.is_some_and(|since| self.polled > since + PLACEMENT_TIME)
    }

    fn is_ready(&self, name: &str) -> bool {
        matches!(self.links.get(name), Some(Link::Up { .. }))
    }

    /// The containers that the start is waiting for.
    fn awaited(&self) -> Vec<String> {
        let ready = self.links.keys().filter(|name| self.is_ready(name)).count();
        let is_masters_turn = match self.master() {
            Some(Member { state: State::Pending(_) | State::Unplaceable(_), .. }) | None => true,
            Some(_) => self.record.sent.is_some() && ready >= self.record.workers_to_start() as usize,
        };
        match is_masters_turn {
            true => vec!["master".into()],
            false => worker_names(self.record.workers).filter(|name| !self.is_ready(name)).collect(),
        }
    }

    fn step_of(&self, name: &str) -> StartStep {
        match self.members.get(name).map(|member| &member.state) {
            Some(State::Running) if self.receiving.contains(name) || name == "master" => StartStep::Receiving,
            Some(State::Running) => StartStep::Joining,
            _ => StartStep::NoContainer,
        }
    }

    /// The step that best explains a slow start.
    pub(in crate::run::machine) fn slowest_step(&self) -> StartStep {
        self.awaited().iter().map(|name| self.step_of(name)).max().unwrap_or(StartStep::NoContainer)
    }

    /// Who the start is waiting for, and what each is doing.
    pub(in crate::run::machine) fn waiting_for(&self) -> String {
        let describe = |name: String| match (self.members.get(&name).map(|it| &it.state), self.step_of(&name))
        {
            (Some(State::Pending(what)), _) => format!("{} ({what})", self.who(&name)),
            (Some(State::Unplaceable(why)), _) => format!("{name} ({why})"),
            (_, StartStep::Receiving) => format!("{} (receiving the context)", self.who(&name)),
            (_, StartStep::Joining) => format!("{} (has not joined yet)", self.who(&name)),
            (_, StartStep::NoContainer) => self.who(&name),
        };
        some_of(self.awaited().into_iter().map(describe))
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
