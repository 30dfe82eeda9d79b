//! The master's log: its lines, following it, and where its contents go.

mod decoder;
mod echo;
mod follow;
mod progress;
mod sinks;
mod spools;
mod task_output;

#[cfg(test)]
pub use decoder::Decoder;
pub use echo::Echo;
pub use follow::{DAMAGED, Follower, Item};
pub use progress::{Progress, latest_counts};
pub use sinks::{Shown, Sinks};
pub use spools::Spools;
pub use task_output::TaskOutput;
