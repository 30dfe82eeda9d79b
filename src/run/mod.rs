//! The life of a run, the same on both back ends: deploy, watch, collect, remove.

mod collection;
pub mod commands;
mod driver;
mod interrupt;
mod live_master;
pub mod log;
mod machine;
mod outcome;
mod owner;
mod preflight;
mod queue;
mod session;
mod suggestion;

pub use crate::protocol::{FAILED, TIMED_OUT};
pub use interrupt::{Interrupt, Signal};
pub use outcome::Outcome;
pub use owner::owner;
pub use preflight::data::DataFlag;
pub use session::Session;
pub use suggestion::Suggestion;

/// Waits for the future, or for ever if there is none.
async fn await_or_pending<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
