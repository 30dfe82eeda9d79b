//! The master's log: its lines, following it, and where its contents go.

mod audience;
mod echo;
mod follow;
mod frames;
mod progress;
mod spools;
mod task_output;

pub use audience::{Audience, Shown};
pub use echo::Echo;
pub use follow::{DAMAGED, Follower, Item};
pub use frames::Counts;
#[cfg(test)]
pub use frames::Decoder;
pub use frames::{Channel, Frame, Why};
pub use progress::{Progress, latest_counts};
pub use spools::Spools;
pub use task_output::TaskOutput;
