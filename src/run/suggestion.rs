//! The commands that our messages suggest, spelled so that the user can copy them.

use std::path::Path;

use crate::engine::Endpoint;
use crate::names::RunId;
use crate::text::shell_word;

pub enum Suggestion<'a> {
    Ps,
    Logs(&'a RunId),
    TaskLogs(&'a RunId),
    Attach(&'a RunId),
    Stop(&'a RunId),
    Prune(&'a RunId),
    ForcePrune(&'a RunId),
}

/// The flags that a command needs to reach the same cluster and the same results folder.
#[derive(Default, Clone)]
pub struct Commands {
    manager: String,
    results_dir: String,
}

impl Commands {
    pub(super) fn new(endpoint: &Endpoint, results_dir: Option<&Path>) -> Self {
        let address = shell_word(endpoint.to_string().trim_start_matches("tcp://"));
        let results_dir =
            results_dir.map(|dir| format!(" --results-dir={}", shell_word(&dir.to_string_lossy())));
        Self {
            manager: if endpoint.explicit { format!(" --s={address}") } else { String::new() },
            results_dir: results_dir.unwrap_or_default(),
        }
    }

    pub fn command_line(&self, command: Suggestion<'_>) -> String {
        self.command_line_with_flags(command, "")
    }

    /// `flags` is empty, or starts with a space.
    pub fn command_line_with_flags(&self, command: Suggestion<'_>, flags: &str) -> String {
        let (words, results_dir) = match command {
            Suggestion::Ps => ("ps".into(), ""),
            Suggestion::Logs(run) => (format!("logs {run}"), ""),
            Suggestion::TaskLogs(run) => (format!("logs --task-output {run}"), ""),
            Suggestion::Attach(run) => (format!("attach {run}"), &self.results_dir[..]),
            Suggestion::Stop(run) => (format!("stop {run}"), &self.results_dir[..]),
            Suggestion::Prune(run) => (format!("prune {run}"), ""),
            Suggestion::ForcePrune(run) => (format!("prune --force {run}"), ""),
        };
        format!("runcompss-docker {words}{flags}{}{results_dir}", self.manager)
    }
}
