//! Tracks each loss of a worker. The log says when it happened, and a later poll says where and why.

use std::time::Duration;

use serde::Serialize;

use crate::cluster::{Member, State};
use crate::plan::Record;
use crate::run::machine::{Message, Time, reasons};

/// Swarm reports a container's end up to 3 s after the master has seen its link close.
pub const REASON_TIME: Duration = Duration::from_secs(4);
pub const FILES_ARE_GONE: &str = "any files that its tasks wrote in the context are gone";

/// One loss of a worker, as `run.json` records it.
#[derive(Debug, Clone, Serialize)]
pub struct Loss {
    pub worker: String,
    pub node: Option<String>,
    pub reason: String,
    pub returned: bool,
    pub returned_on: Option<String>,
}

/// One of the containers that have served under a worker's name, as the log identifies it.
#[derive(Debug, Clone)]
pub struct Incarnation {
    pub task: Option<String>,
    /// When the client learned that this container was lost or, for a replacement, that it had joined.
    pub seen: Time,
}

/// What becomes of the files that tasks wrote on a lost worker.
#[derive(Clone, Copy, PartialEq)]
pub enum Files {
    Gone,
    /// The master gathers them at the end, or the run's error names their container.
    InContainer,
}

/// A worker's loss and any return, with what has been reported of them so far.
pub struct Absence {
    pub worker: String,
    pub lost: Incarnation,
    files: Files,
    /// The reason for the loss, if the log itself gives it.
    pub logged_reason: Option<&'static str>,
    pub replacement: Option<Incarnation>,
    /// What the user has been told.
    pub told: Option<Loss>,
}

impl Absence {
    pub fn new(worker: &str, lost: Incarnation, files: Files, logged_reason: Option<&'static str>) -> Self {
        Self { worker: worker.to_owned(), lost, files, logged_reason, replacement: None, told: None }
    }

    pub fn has_unreported_loss(&self) -> bool {
        self.told.as_ref().is_none_or(|loss| loss.returned != self.replacement.is_some())
    }

    /// The messages about this loss or return that are not yet reported, and that the poll made at `asked` can explain.
    pub fn take_unreported_messages(
        &mut self,
        member: Option<&Member>,
        asked: Time,
        record: &Record,
    ) -> Vec<Message> {
        let mut news = Vec::new();
        let place =
            |node: &Option<String>| node.as_ref().map(|node| format!(" on {node}")).unwrap_or_default();
        if self.told.is_none() {
            self.told = self.explain(member, asked, record);
            news.extend(self.told.iter().map(|Loss { worker, node, reason, .. }| {
                // A plain engine starts the same container again.
                let unless = if self.lost.task.is_none() && record.replacements > 0 {
                    ", unless it comes back"
                } else {
                    ""
                };
                let files = match self.files {
                    Files::Gone => format!("; {FILES_ARE_GONE}{unless}"),
                    Files::InContainer => String::new(),
                };
                Message::Warning(format!("{worker}{} was lost: {reason}{files}", place(node)))
            }));
        }
        if let (Some(loss), Some(turn)) = (&mut self.told, &self.replacement)
            && !loss.returned
            && asked >= turn.seen
        {
            let container = member.map(|member| member.container(turn.task.as_deref()).unwrap_or(member));
            (loss.returned, loss.returned_on) = (true, container.and_then(|it| it.node.clone()));
            news.push(Message::Step(format!("{} is back{}", loss.worker, place(&loss.returned_on))));
        }
        news
    }

    fn explain(&self, member: Option<&Member>, asked: Time, record: &Record) -> Option<Loss> {
        let waited = asked.checked_sub(self.lost.seen)?;
        let container = member.and_then(|member| match &self.lost.task {
            Some(task) => member.container(Some(task)),
            None => member.earlier.last().or(Some(member)),
        });
        let state = container
            .map(|it| &it.state)
            .or(member.is_none_or(|it| it.state == State::Removed).then_some(&State::Removed));
        let reason = match (self.logged_reason, state.and_then(|state| reasons::of_state(state, record))) {
            (Some(reason), _) => reason.to_owned(),
            // A plain engine forgets how a container ended as soon as it has started it again.
            _ if self.replacement.is_some() && (self.lost.task.is_none() || state.is_none()) => {
                "it was killed or crashed".into()
            }
            (_, Some(problem)) => problem.message,
            _ if waited > REASON_TIME => "it stopped answering the master".into(),
            _ => return None,
        };
        let node = container.and_then(|it| it.node.clone());
        Some(Loss { worker: self.worker.clone(), node, reason, returned: false, returned_on: None })
    }
}
