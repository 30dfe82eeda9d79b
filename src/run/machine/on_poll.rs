//! When the machine polls the cluster, and what it makes of each poll.

use std::time::Duration;

use super::conclusion::MasterEnd;
use super::workers::REASON_TIME;
use super::{Action, Cause, Machine, Poll, State, Time};
use crate::cluster::{self, Handle};
use crate::protocol::log::EndReason;

/// If polls list no master this long after the machine was created, the master counts as removed.
const LISTING_TIME: Duration = Duration::from_secs(10);
/// A poll older than this was probably delayed while the client's machine was suspended, and the run may have started
/// since.
const FRESH_TIME: Duration = Duration::from_secs(15);
const FAST_POLL_INTERVAL: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_secs(2);

impl Machine<'_> {
    pub(super) fn poll_now(&mut self) {
        self.next_poll = None;
        self.actions.push(Action::Poll { with_mark: self.workers.has_unreported_loss() });
    }

    /// Makes the next poll due now, unless a poll is already in progress.
    pub(super) fn poll_soon(&mut self) {
        self.next_poll = self.next_poll.map(|_| self.now);
    }

    /// The pause before the next poll. It is short while the machine is waiting for something that only a poll can
    /// show.
    fn poll_pause(&self) -> Duration {
        match (&self.followed, &self.start) {
            _ if self.workers.has_unreported_loss()
                || matches!(self.state, State::AwaitingLossReasons { .. }) =>
            {
                FAST_POLL_INTERVAL
            }
            (None, _) => (self.now / 8).clamp(Duration::from_millis(100), POLL_INTERVAL),
            (_, None) => (self.now / 4).clamp(POLL_INTERVAL / 2, POLL_INTERVAL),
            _ => POLL_INTERVAL,
        }
    }

    pub(super) fn on_poll(&mut self, Poll { asked, members, is_marked_stopped }: Poll) {
        if self.workers.update(asked, members) {
            if is_marked_stopped {
                self.workers.forget_deliberate_removals();
                self.cause.get_or_insert(Cause::Stopped);
            }
            self.note_losses();
            match self.state {
                State::AwaitingLossReasons { since } => self.conclude_if_explained(since),
                _ => self.judge(asked),
            }
        }
        if !matches!(self.state, State::Collecting(_) | State::Over) {
            self.next_poll = Some(self.now + self.poll_pause());
        }
    }

    fn note_losses(&mut self) {
        if self.state == State::Running {
            self.workers.note_dead_nodes();
        }
        self.actions.extend(self.workers.take_unreported_messages().into_iter().map(Action::Say));
    }

    fn judge(&mut self, asked: Time) {
        let Some(master) = self.workers.master() else {
            return if asked > LISTING_TIME {
                self.conclude(MasterEnd::Removed)
            } else {
                self.judge_start(asked)
            };
        };
        let is_readable = !matches!(master.handle, Handle::NotCreated | Handle::Gone);
        let is_new = match &master.handle {
            Handle::Kept(_) => self.followed.as_ref() != Some(&master.handle),
            _ => {
                self.followed.is_none() && is_readable && !matches!(master.state, cluster::State::Pending(_))
            }
        };
        if is_new {
            self.followed = Some(master.handle.clone());
            self.actions.push(Action::Follow(master.handle.clone()));
        }
        match master.state {
            // The exit code rules out a removal by hand, which kills the container first.
            cluster::State::Ended { code: None | Some(0), .. } if master.handle == Handle::Gone => {
                self.conclude(MasterEnd::Vanished)
            }
            cluster::State::Removed => self.conclude(MasterEnd::Removed),
            // Even a master that seemed to be starting may have started since its node last reported.
            cluster::State::NodeDown => self.conclude(MasterEnd::NodeDown),
            cluster::State::Ended { .. } if self.followed.is_none() => self.conclude(MasterEnd::Dead),
            cluster::State::Ended { .. } if self.state != State::ReadingRestOfLog || is_new => {
                self.enter(State::ReadingRestOfLog)
            }
            _ if self.state == State::Running => self.judge_workers(),
            _ => self.judge_start(asked),
        }
    }

    fn judge_workers(&mut self) {
        self.actions.extend(self.workers.take_restarts().into_iter().map(Action::RestartWorker));
        // Stop now: the master would wait some time for workers to come back, but the poll shows that none will.
        if self.workers.are_all_gone() {
            let cause = self.cause.take().unwrap_or_else(|| Cause::Failed(self.all_lost()));
            self.stop(cause);
        }
    }

    fn judge_start(&mut self, asked: Time) {
        let is_fresh = |since| asked >= since && self.now < asked + FRESH_TIME;
        let failure = match self.state {
            State::LocatingMaster { since } if is_fresh(since) => return self.ask_master(),
            State::ConfirmingLateStart { since } if is_fresh(since) => {
                Some(self.workers.start_failure().unwrap_or_else(|| self.start_timeout_error()))
            }
            State::Starting => {
                self.actions.extend(self.workers.take_restarts().into_iter().map(Action::RestartWorker));
                self.show_progress();
                self.workers.start_failure()
            }
            _ => None,
        };
        match failure {
            Some(problem) if self.followed.is_some() => self.enter(State::ConfirmingFailedStart(problem)),
            Some(problem) if self.state == State::Starting => self.begin_stop(Cause::Failed(problem)),
            Some(problem) => self.stop(Cause::Failed(problem)),
            None => {}
        }
    }

    /// Called once the master has logged all that it will. Concludes the run as soon as polls have explained every lost
    /// worker.
    pub(super) fn explain(&mut self) {
        self.enter(State::AwaitingLossReasons { since: self.now });
        self.conclude_if_explained(self.now);
        if matches!(self.state, State::AwaitingLossReasons { .. }) {
            self.poll_now();
        }
    }

    fn conclude_if_explained(&mut self, since: Time) {
        let waited = self.workers.polled().checked_sub(since);
        let is_evicted = self.exit.as_ref().is_some_and(|exit| exit.why == EndReason::Evicted);
        let seems_to_run =
            self.workers.master().is_some_and(|master| master.state == cluster::State::Running);
        // A short run can end before any poll has seen where each member is.
        let lacks_nodes = waited.is_none() && !self.workers.knows_every_node();
        if !(self.workers.has_unreported_loss()
            || lacks_nodes
            || is_evicted && seems_to_run && waited < Some(REASON_TIME))
        {
            self.conclude(MasterEnd::Finished);
        }
    }
}
