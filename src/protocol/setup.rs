//! `--setup`. The client starts `agent setup` in a container of the base image, and gives it a `Job` as one line of
//! JSON on stdin, which keeps credentials off the engine's disk. The last line on stderr is a `Verdict`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub const COMMAND: &str = "setup";
/// `agent after-setup COMMAND...` lays a stored result over the container, and then runs the command.
pub const AFTER_COMMAND: &str = "after-setup";
/// The script and its inputs lie here, under their paths on the user's machine. Nothing here is part of the result.
pub const SCRATCH_DIR: &str = "/runcompss-docker-scratch";
/// Starts the line with the verdict.
pub const VERDICT: &str = "runcompss-docker: ";

#[derive(Serialize, Deserialize)]
pub struct Job {
    /// These two are paths within `SCRATCH_DIR`.
    pub script: String,
    pub directory: String,
    pub env: BTreeMap<String, String>,
    /// No file of the result may hold any of these.
    pub secrets: Vec<String>,
    /// The file for the result, as `transfer::pieces` describes it. With none, the result goes to stdout as a tar.
    pub parcel: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// With the number of files and links in the result.
    Done(u64),
    /// With the script's exit code.
    Failed(u8),
    /// That file holds a secret.
    Leaks(String),
}
