//! The problems that end a run, put together from what the machine has seen.

use std::time::Duration;

use super::workers::StartStep;
use super::{Machine, Problem, reasons};
use crate::cluster::{Handle, State};
use crate::names::Memory;
use crate::protocol::log::EndReason;
use crate::text::some_of;

impl Machine<'_> {
    pub(super) fn start_timeout_error(&self) -> Problem {
        let limit = humantime::format_duration(Duration::from_secs(self.record.start_timeout));
        let waiting = self.workers.waiting_for();
        let hint = match self.workers.slowest_step() {
            StartStep::Receiving => {
                "each node gets the data, and each worker a copy of the context: raise --start-timeout, or give large \
                 input with --data. If the transfer makes no progress, check the network's MTU"
            }
            StartStep::Joining => reasons::OVERLAY,
            StartStep::NoContainer => "a first pull can be slow: raise --start-timeout",
        };
        Problem::new(format!("the run did not start within {limit}; it was waiting for {waiting}"))
            .with_hint(hint)
    }

    pub(super) fn all_lost(&mut self) -> Problem {
        let hint = match (self.workers.is_any_idle(), self.workers.linked().next().is_some()) {
            (true, _) => Some("raise --c-memory"),
            (_, true) => {
                Some("a lost worker came back, and COMPSs did not use it; before 3.3 it may never do so")
            }
            _ => None,
        };
        self.workers.give_up_on_idle(self.now);
        let problem = Problem::new(some_of(self.workers.last_reasons())).context("all workers were lost");
        Problem { hint: hint.map(str::to_owned), ..problem }
    }

    pub(super) fn disk_full(&self, needed: Memory, free: Memory) -> Problem {
        let master = self.workers.who("master");
        Problem::new(format!(
            "the disk of {master} has {free} free, and needs {needed} for the workers' files"
        ))
        .with_hint("make room on that node; the workers wait with their files")
    }

    /// The error for files that remain in containers and are not in the results, if there are any. `refused` adds the
    /// containers whose files the client could not get, or rejected.
    pub(super) fn uncollected_files_error(&self, refused: &[(String, String)]) -> Option<Problem> {
        // A master that Docker killed while evicting it had no time to log whose files it lacks, so every connected
        // worker counts.
        let unnamed = self
            .workers
            .linked()
            .filter(|_| (self.is_evicted || self.reads_from_keeper()) && self.exit.is_none());
        let named = self.uncollected.iter().filter(|_| self.exit.is_some());
        // When Docker evicts the master, it also removes the workers on the same node, so those are not reported.
        let was_cut_short =
            self.is_evicted && self.exit.as_ref().is_none_or(|exit| exit.why == EndReason::Evicted);
        let is_expected = |name: &&String| !was_cut_short || !self.workers.is_beside_master(name);
        let why = match self.is_evicted || self.exit.is_none() {
            true => "the master was stopped before it had that worker's files",
            false => "it died or stalled, or the master's disk was full",
        };
        let silent = named.chain(unnamed).filter(is_expected).map(|name| (name, why));
        let all = silent.chain(refused.iter().map(|(name, why)| (name, why.as_str())));
        let reasons: Vec<_> =
            all.map(|(name, why)| format!("{}: {why}", self.workers.holder(name))).collect();
        (!reasons.is_empty()).then(|| Problem::new(some_of(reasons)))
    }

    pub(super) fn master_lost(&self) -> Problem {
        let is_gone = self.workers.master().is_some_and(|master| master.handle == Handle::Gone);
        if is_gone
            && self.workers.master().is_some_and(|it| matches!(it.state, State::Ended { code: Some(0), .. }))
        {
            let who = self.workers.who("master");
            return Problem::new(format!(
                "{who} had ended, and its container was removed, as it is when dockerd restarts"
            ));
        }
        let doing = if self.start.is_some() || is_gone { "was lost" } else { "did not start" };
        let failure = self.workers.master().and_then(|master| reasons::failure(master, doing, self.record));
        self.with_master_stderr(failure.unwrap_or_else(|| Problem::new("the master was removed")))
    }

    pub(super) fn evicted(&self) -> Problem {
        let master = self
            .workers
            .master()
            .filter(|master| !matches!(master.state, State::Ended { code: Some(_), .. }));
        master
            .and_then(|master| reasons::failure(master, "was lost", self.record))
            .unwrap_or_else(|| Problem::new(format!("{} was stopped by Docker", self.workers.who("master"))))
    }

    /// If the application never started, adds the master's stderr lines to `problem`, since they may show the cause.
    pub(super) fn with_master_stderr(&self, mut problem: Problem) -> Problem {
        if !self.remarks.is_empty() && self.start.is_none() {
            let remarks = self.remarks.join("; ");
            problem.hint = reasons::emulation_hint(&remarks).map(str::to_owned).or(problem.hint);
            problem.causes.push(remarks);
            problem.hint.get_or_insert_with(|| reasons::DOCTOR.into());
        }
        problem
    }
}
