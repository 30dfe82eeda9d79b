//! Fits a stack to a cluster: to its nodes, its engine, its networks and its mounts.

pub mod constraint;
pub mod engine;
pub mod mounts;
pub mod nodes;
pub mod subnet;
