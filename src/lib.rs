//! Runs COMPSs applications on Docker. The interface is the two commands and the files that they
//! write; this library exports only what their `main`s call.

mod cli;
mod cluster;
mod engine;
mod error;
mod home;
mod image;
mod labels;
mod names;
mod plan;
mod report;
mod results;
mod run;
mod spellings;
mod text;

#[doc(hidden)]
pub use cli::{compss_docker_gen_image, runcompss_docker};

/// Property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(2026);
    proptest::test_runner::Config { cases: 200, rng_seed, failure_persistence: None, ..Default::default() }
}
