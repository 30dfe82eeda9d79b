//! `prune`.

use anyhow::{Context, Result};

use super::ps::RunState;
use crate::error::hinted;
use crate::image::local::cache;
use crate::labels;
use crate::names::RunId;
use crate::run::Session;

#[derive(Default)]
pub struct Pruned {
    pub removed: Vec<RunId>,
    /// The names of the cached contexts and packages that went.
    pub dropped: Vec<String>,
    /// One for each thing that would not go. None of them holds up the others.
    pub failures: Vec<anyhow::Error>,
}

impl Session {
    /// Removes the runs that have ended and what the engine keeps for later ones, or else one run.
    pub async fn prune(&self, prefix: Option<&str>, force: bool) -> Result<Pruned> {
        let holdings = match prefix {
            Some(prefix) => [self.find(prefix).await?].into(),
            None => self.cluster.backend.holdings().await?,
        };
        let (mut pruned, mut remaining) = (Pruned::default(), holdings.keys().cloned().collect::<Vec<_>>());
        for (run, holding) in holdings {
            let mut state = self.state_of(&holding);
            if prefix.is_some() && holding.record.is_none() {
                if state == RunState::Starting && holding.has_role(labels::SENDER) && !force {
                    let command = self.commands.spell(&format!("prune --force {run}"));
                    return Err(hinted(
                        format!("run {run} is sending its context"),
                        format!("interrupt its client; if that has died, `{command}` removes the run"),
                    ));
                }
                state = RunState::Leftover;
            }
            match state {
                RunState::Starting | RunState::Running if prefix.is_some() => {
                    return Err(hinted(format!("run {run} is live"), format!("`{}` ends it", self.commands.spell(&format!("stop {run}")))));
                }
                RunState::Starting | RunState::Running => {}
                RunState::Ended | RunState::Unreachable if !force => self.report.note(&format!(
                    "run {run} holds results that nobody has collected; `{}` collects them, and --force drops them",
                    self.commands.spell(&format!("attach {run}"))
                )),
                _ => match self.cluster.remove(&run).await.with_context(|| format!("cannot remove run {run}")) {
                    Ok(()) => pruned.removed.push(run),
                    Err(error) => pruned.failures.push(error),
                },
            }
        }
        if prefix.is_none() {
            remaining.retain(|run| !pruned.removed.contains(run));
            for dropped in cache::prune(&self.cluster.engine, &remaining).await? {
                match dropped {
                    Ok(name) => pruned.dropped.push(name),
                    Err(error) => pruned.failures.push(error),
                }
            }
        }
        Ok(pruned)
    }
}
