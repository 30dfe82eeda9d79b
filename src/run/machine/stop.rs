//! Ending a run before its application does.

use std::time::Duration;

use super::conclusion::MasterEnd;
use super::{Action, Cause, ENDING_TIME, Machine, Message, State};
use crate::cluster::Handle;
use crate::protocol::RETURN_TIME;

impl Machine<'_> {
    /// Begins to stop the run, unless it is already ending.
    pub(super) fn begin_stop(&mut self, cause: Cause) {
        match self.state {
            State::Starting | State::ConfirmingLateStart { .. } if self.followed.is_none() => {
                self.cause = Some(cause);
                self.enter(State::LocatingMaster { since: self.now });
            }
            State::Starting
            | State::ConfirmingLateStart { .. }
            | State::ConfirmingFailedStart(_)
            | State::Running => self.stop(cause),
            _ => {}
        }
    }

    pub(super) fn stop(&mut self, cause: Cause) {
        self.cause = Some(cause);
        self.ask_master();
    }

    pub(super) fn ask_master(&mut self) {
        match &self.followed {
            Some(Handle::Container(id)) => {
                self.actions.push(Action::SignalMaster(id.clone()));
                self.enter(if self.start.is_some() { State::AwaitingExit } else { State::RequestingStop });
            }
            Some(_) if self.record.supports_stopper() => {
                self.actions.push(Action::SendStopper);
                self.enter(State::RequestingStop);
            }
            Some(_) if self.start.is_some() => self.dismiss_workers(),
            Some(_) => self.enter(State::ConfirmingUnansweredStop),
            None => self.conclude(MasterEnd::Unstarted),
        }
    }

    /// How long to wait for the master to answer a request to stop. Before the application starts there is nothing to
    /// save, so the wait is short.
    pub(super) fn stop_request_timeout(&self) -> Duration {
        Duration::from_secs(if self.start.is_some() { 30 } else { 5 })
    }

    /// Stops the master by removing its workers. This is the last resort, as when the master's node accepts no new
    /// container and so no stopper.
    pub(super) fn dismiss_workers(&mut self) {
        if self.record.gathers() {
            let warning = "the master has not received the request to stop, so its workers are being removed, and with \
                           them any files that their tasks wrote in the context";
            self.say(Message::Warning(warning.into()));
        }
        self.actions.push(Action::DismissWorkers);
        self.enter(State::AwaitingExit);
        self.deadline = Some(self.now + RETURN_TIME + ENDING_TIME);
    }
}
