//! `--setup`. The client starts `agent setup` in a container of the base image, and gives it a `Job` as one line of
//! JSON on stdin, which keeps credentials off the engine's disk. The last line on stderr is a `Verdict`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub const COMMAND: &str = "setup";
/// `agent after-setup COMMAND...` lays a stored result over the container, and then runs the command.
pub const AFTER_COMMAND: &str = "after-setup";
/// The script and its inputs are placed here, under the paths that they have on the user's machine. Nothing here is
/// part of the result.
pub const SCRATCH_DIR: &str = "/runcompss-docker-scratch";
/// Starts the line with the verdict.
pub const VERDICT: &str = "runcompss-docker: ";

#[derive(Serialize, Deserialize)]
pub struct Job {
    /// `script` and `directory` are paths within `SCRATCH_DIR`.
    pub script: String,
    pub directory: String,
    pub env: BTreeMap<String, String>,
    /// Values that must not appear in any file of the result.
    pub secrets: Vec<String>,
    /// The file to write the result to, in the form of `transfer::pieces::HASHED_TAR_FILE`. With `None`, the result
    /// goes to stdout as a tar.
    pub hashed_tar: Option<String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    /// The script succeeded. Holds the number of files and links in the result.
    Done(u64),
    /// The script failed. Holds its exit code.
    Failed(u8),
    /// The named file contains one of the secrets.
    Leaks(String),
}
