//! Workers that `scale` has started. Such a worker joins the run only after the runtime has been told about it.

use std::collections::BTreeSet;

use super::{Action, Link, Machine, State};
use crate::protocol::log::Frame;
use crate::protocol::worker_number;

#[derive(Default)]
pub struct Growth {
    /// The new workers that wait to be added to the runtime, each with its link and its Swarm task.
    waiting: Vec<(String, Link, Option<String>)>,
    /// The workers of the `Action::AddToRuntime` that is under way.
    adding: Vec<String>,
    /// The workers that have been added to the runtime.
    pub added: BTreeSet<String>,
    /// Whether the runtime has started its process on some worker. Until then the runtime is still reading its initial
    /// list of workers.
    pub is_runtime_up: bool,
}

impl Machine<'_> {
    /// The number of workers that the runtime knows.
    pub(super) fn known_workers(&self) -> usize {
        self.settings.workers as usize + self.growth.added.len()
    }

    pub(super) fn is_new(&self, name: &str) -> bool {
        worker_number(name) > Some(self.settings.workers) && !self.growth.added.contains(name)
    }

    pub(super) fn on_new_worker(&mut self, link: Link, name: String, task: Option<String>) {
        match worker_number(&name) <= self.settings.max_workers {
            true => self.growth.waiting.push((name, link, task)),
            false => self.reject_worker(link, name, "the run's --max-workers does not allow it"),
        }
    }

    pub(super) fn forget_new_worker(&mut self, link: Link) {
        self.growth.waiting.retain(|(_, its, _)| *its != link);
    }

    /// Adds all waiting workers in one batch, since each addition starts a JVM.
    pub(super) fn add_waiting_workers(&mut self) {
        let Growth { waiting, adding, is_runtime_up, .. } = &mut self.growth;
        if self.state == State::Running && *is_runtime_up && adding.is_empty() && !waiting.is_empty() {
            adding.extend(waiting.iter().map(|(name, ..)| name.clone()));
            self.actions.push(Action::AddToRuntime(adding.clone()));
        }
    }

    pub(super) fn on_added(&mut self, outcome: Result<(), String>) {
        let names = std::mem::take(&mut self.growth.adding);
        let theirs: Vec<_> = self.growth.waiting.extract_if(.., |(name, ..)| names.contains(name)).collect();
        self.growth.added.extend(names.into_iter().filter(|_| outcome.is_ok()));
        for (name, link, task) in theirs {
            match &outcome {
                Err(why) if self.state == State::Running => self.reject_worker(link, name, why),
                Err(_) => self.actions.push(Action::Close(link)),
                Ok(()) => self.on_joined(link, name, task),
            }
        }
    }

    /// Rejects a new worker by closing its link. The worker then exits 0, which frees its resources on the cluster.
    fn reject_worker(&mut self, link: Link, worker: String, why: &str) {
        self.log(Frame::NotAdded { worker, why: why.into() });
        self.actions.push(Action::Close(link));
    }
}
