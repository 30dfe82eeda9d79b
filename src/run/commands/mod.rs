//! What each command does with a cluster.

pub mod collect;
pub mod doctor;
mod dry_run;
mod exec;
mod fetch;
mod find;
pub mod launch;
mod logs;
mod monitor;
mod prepare;
pub mod prune;
pub mod ps;
mod scale;
mod take_over;
