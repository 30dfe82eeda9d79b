//! What each command does with a cluster.

pub mod doctor;
mod dry_run;
mod exec;
mod fetch;
pub mod launch;
mod logs;
mod monitor;
pub mod prune;
pub mod ps;
mod take_over;
