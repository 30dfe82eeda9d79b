//! Which workers the master has, and whether the runtime can still get work done on any.

use std::collections::BTreeSet;

use super::{Action, Link, Machine, State};
use crate::protocol::link::Report;
use crate::protocol::log::{EndReason, Frame};
use crate::protocol::{FAILED, RETURN_TIME, UNUSED_WORKER_TIMEOUT};

pub struct Worker {
    pub name: String,
    pub link: Link,
    /// Whether the runtime has a process on this worker.
    is_serving: bool,
}

#[derive(Default)]
pub struct Workers {
    /// The workers in the order in which they joined. A worker that is lost while the run is ending stays in this list,
    /// so that its files are reported as missing.
    pub all: Vec<Worker>,
    /// The links of the workers in `all` that have closed.
    pub closed: BTreeSet<Link>,
    /// The names of the workers that the runtime has given up on.
    refused: BTreeSet<String>,
}

impl Workers {
    pub fn count(&self) -> usize {
        self.all.len() - self.closed.len()
    }

    pub fn is_any_serving(&self) -> bool {
        self.all.iter().any(|worker| worker.is_serving)
    }
}

impl Machine<'_> {
    /// False once the run is ending: from then on no worker may join, and a closed link does not count as a loss.
    fn takes_workers(&self) -> bool {
        matches!(self.state, State::AwaitingWorkers | State::Running | State::Settling)
    }

    pub(super) fn on_joined(&mut self, link: Link, name: String, task: Option<String>) {
        if !self.takes_workers() || self.workers.refused.contains(&name) {
            return self.actions.push(Action::Close(link));
        }
        if self.is_new(&name) {
            return self.on_new_worker(link, name, task);
        }
        // A replacement worker can join before the link to its predecessor on a dead node has timed out.
        if let Some(earlier) = self.workers.all.iter().find(|worker| worker.name == name).map(|it| it.link) {
            self.actions.push(Action::Close(earlier));
            self.on_unlinked(earlier);
        }
        self.actions.push(Action::Welcome(link));
        self.log(Frame::Ready { worker: name.clone(), task });
        // A worker that joins before the application starts counts as in use until the runtime says otherwise.
        self.workers.all.push(Worker { name, link, is_serving: !self.has_started });
        self.on_workers_changed();
    }

    pub(super) fn on_unlinked(&mut self, link: Link) {
        self.forget_new_worker(link);
        let Some(index) = self.workers.all.iter().position(|worker| worker.link == link) else { return };
        if self.takes_workers() {
            let Worker { name, .. } = self.workers.all.remove(index);
            self.log(Frame::Lost(name));
            self.on_workers_changed();
        } else {
            self.workers.closed.insert(link);
        }
    }

    /// The runtime could not start its process on this worker. The worker's link stays open, since earlier tasks or the
    /// application's own `ssh` may have left files there.
    pub(super) fn on_unstarted(&mut self, name: String) {
        if self.takes_workers() && self.workers.refused.insert(name.clone()) {
            self.workers
                .all
                .iter_mut()
                .filter(|worker| worker.name == name)
                .for_each(|it| it.is_serving = false);
            self.log(Frame::Unstarted(name));
            self.on_workers_changed();
        }
    }

    pub(super) fn on_report(&mut self, link: Link, report: Report) {
        let takes_workers = self.takes_workers();
        let Some(worker) = self.workers.all.iter_mut().find(|worker| worker.link == link) else { return };
        let (name, is_serving) = (worker.name.clone(), report == Report::Serving);
        self.growth.is_runtime_up |= is_serving;
        match report {
            Report::PythonStopped => self.log(Frame::PythonStopped),
            Report::OutOfMemory => self.log(Frame::OutOfMemory(name)),
            Report::Tasks(records) => self.log(Frame::Tasks(name, records)),
            Report::Changed(size) => self.on_measured(link, name, size),
            Report::Serving | Report::Idle
                if takes_workers
                    && worker.is_serving != is_serving
                    && !self.workers.refused.contains(&name) =>
            {
                worker.is_serving = is_serving;
                self.log(if is_serving { Frame::Serving(name) } else { Frame::Idle(name) });
                self.on_workers_changed();
            }
            _ => {}
        }
    }

    /// Updates the deadline for having a worker in use. Each change among the workers restarts that wait.
    fn on_workers_changed(&mut self) {
        let Workers { all, refused, .. } = &self.workers;
        let is_any_usable = all.iter().any(|worker| !refused.contains(&worker.name));
        match self.state {
            State::Running if self.workers.is_any_serving() => self.deadline = None,
            State::Running if refused.len() >= self.known_workers() => {
                self.end_early(FAILED, EndReason::Lost)
            }
            State::Running => {
                let unused = self.settings.test_timeout.unwrap_or(UNUSED_WORKER_TIMEOUT);
                self.deadline = Some(self.now + if is_any_usable { unused } else { RETURN_TIME })
            }
            _ => {}
        }
    }
}
