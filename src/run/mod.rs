//! The life of a run, the same on both back ends: deploy, watch, collect, remove.

mod collect;
mod conclude;
pub mod doctor;
mod download;
mod dry_run;
mod echo;
mod follow;
mod frames;
mod interrupt;
pub mod launch;
mod logs;
pub mod manage;
mod outcome;
mod reason;
mod roster;
mod run_file;
mod session;
mod spools;
mod watch;

pub use interrupt::{Interrupt, Signal};
pub use outcome::{FAILED, Outcome, TIMED_OUT};
pub use session::Session;

/// Waits for the future, or for ever if there is none.
async fn if_any<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => std::future::pending().await,
    }
}
