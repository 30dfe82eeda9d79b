//! Support for runs of formats 1 and 2, whose containers run a bash script in place of the agent.
//!
//! Each submodule translates to the current types at the boundary, so no other code knows these formats.
//! `tests/it/stored.rs` pins the formats.

pub mod exec;
mod exit_codes;
mod files;
mod log;

use bollard::models::TaskSpec;

pub use exit_codes::explain_exit_code;
pub use files::{GATHERED_DIR, add_gathered};
pub use log::LegacyLogDecoder;

use crate::plan::Record;

impl Record {
    pub fn has_agent(&self) -> bool {
        self.format >= 3
    }

    /// In format 1, a master on another node stops only when its workers are gone.
    pub fn supports_stopper(&self) -> bool {
        self.format >= 2
    }

    /// In format 1 the master gathers nothing, so only its own context can be collected.
    pub fn gathers(&self) -> bool {
        self.format >= 2
    }

    /// In format 1 the master's script cannot serve `exec`, `fetch` or `monitor`.
    pub fn takes_exec(&self) -> bool {
        self.format >= 2
    }
}

/// In format 2 the stopper runs as one more worker. The master finds it through the workers' network alias, and
/// recognizes it by its name.
pub fn adapt_stopper(task: &mut TaskSpec) -> Option<()> {
    task.networks.as_mut()?.first_mut()?.aliases = Some(vec!["compss-workers".into()]);
    let container = task.container_spec.as_mut()?;
    container.command.iter_mut().for_each(|words| words.retain(|word| !word.starts_with("--sent=")));
    container.args = Some(["worker", "/", "60"].map(str::to_owned).into());
    Some(())
}
