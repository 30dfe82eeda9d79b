//! What each command does with a cluster.

pub mod doctor;
mod dry_run;
pub mod launch;
mod logs;
mod prune;
pub mod ps;
mod take_over;
