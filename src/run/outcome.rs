//! How a command ended.

use std::path::PathBuf;

use anyhow::Error;

use super::Signal;
use super::queue::LeftQueue;
use crate::error::Mistakes;
use crate::names::RunId;
use crate::protocol::{FAILED, TERMINATED, TIMED_OUT};
use crate::results::diagnosis::Finding;

const WRONG_USAGE: u8 = 2;

/// How a command ended, for `cli` to print.
#[derive(Default)]
pub struct Outcome {
    pub code: u8,
    /// The reason, when the code is not the application's own.
    pub error: Option<Error>,
    pub run: Option<RunId>,
    /// From `--name`.
    pub name: Option<String>,
    pub results: Option<PathBuf>,
    /// Where an earlier results folder at the same path was moved to.
    pub earlier: Option<PathBuf>,
    pub phases: Vec<(&'static str, f64)>,
    /// One line on what the containers used.
    pub usage: Option<String>,
    /// How the next run could be quicker.
    pub advice: Option<String>,
    pub outputs: Vec<(&'static str, PathBuf)>,
    pub findings: Vec<Finding>,
}

impl Outcome {
    pub fn ended(code: u8, error: Option<Error>) -> Self {
        Self { code, error, ..Self::default() }
    }
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        if let Some(signal) = error.downcast_ref::<Signal>() {
            return Self::ended(signal.exit_code(), None);
        }
        let code = match error.downcast_ref() {
            Some(LeftQueue::TakenOut) => TERMINATED,
            Some(LeftQueue::Overdue(_)) => TIMED_OUT,
            None if error.is::<Mistakes>() => WRONG_USAGE,
            None => FAILED,
        };
        Self::ended(code, Some(error))
    }
}
