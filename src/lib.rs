//! Runs COMPSs applications on Docker. The interface is the two commands and the files that they
//! write; this library exports only what the programs' `main`s call.

// The client and the agent each leave half of the shared modules unused. A client build on Linux includes both, so that
// build still checks all modules for dead code.
#![cfg_attr(not(all(feature = "client", target_os = "linux")), allow(dead_code, unused_imports))]

#[cfg(target_os = "linux")]
mod agent;
mod protocol;
mod transfer;

#[cfg(feature = "client")]
mod cli;
#[cfg(feature = "client")]
mod cluster;
#[cfg(feature = "client")]
mod engine;
#[cfg(feature = "client")]
mod error;
#[cfg(feature = "client")]
mod home;
#[cfg(feature = "client")]
mod image;
#[cfg(feature = "client")]
mod labels;
#[cfg(feature = "client")]
mod legacy;
#[cfg(feature = "client")]
mod names;
#[cfg(feature = "client")]
mod plan;
#[cfg(feature = "client")]
mod report;
#[cfg(feature = "client")]
mod results;
#[cfg(feature = "client")]
mod run;
#[cfg(feature = "client")]
mod spellings;
#[cfg(feature = "client")]
mod test_timeout;
#[cfg(feature = "client")]
mod text;

#[cfg(target_os = "linux")]
#[doc(hidden)]
pub use agent::main as agent;
#[cfg(feature = "client")]
#[doc(hidden)]
pub use cli::{compss_docker_gen_image, runcompss_docker};

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2026);
    proptest::test_runner::Config { cases: 200, rng_seed, failure_persistence: None, ..Default::default() }
}
