//! The master's log: its lines, following it, and where its contents go.

mod echo;
mod follow;
mod frames;
mod spools;

pub use echo::Echo;
pub use follow::{DAMAGED, Follower, Item};
#[cfg(test)]
pub use frames::Decoder;
pub use frames::{Channel, Frame, Why};
pub use spools::Spools;
