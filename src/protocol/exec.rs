//! Exec requests: what a client can ask of a live run. The client starts `agent visit JSON` in the master, which
//! forwards the request and the standard streams to the container that the request names.

use serde::{Deserialize, Serialize};

/// The exit code of an exec request that the container refused, or that named a container the run does not have.
pub const REFUSED: u8 = super::FAILED;
/// The prefix of a line on stderr that names a file which changed while it was being packed.
pub const CHANGED_WHILE_READ: &str = "torn: ";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Exec {
    pub container: String,
    pub purpose: Purpose,
}

impl Exec {
    /// The command that the client runs in the master. The arguments of a program to run come after the JSON instead of
    /// inside it, since Linux limits the length of each argument.
    pub fn command(mut self) -> Vec<String> {
        let words = if let Purpose::Run { words, .. } = &mut self.purpose {
            std::mem::take(words)
        } else {
            Vec::new()
        };
        let json = serde_json::to_string(&self).expect("a request is plain data");
        [vec![format!("{}/agent", super::AGENT_DIR), "visit".into(), json], words].concat()
    }

    /// Parses the arguments that follow the command word `visit`.
    pub fn parse(mut arguments: impl Iterator<Item = String>) -> serde_json::Result<Self> {
        let mut exec: Self = serde_json::from_str(&arguments.next().unwrap_or_default())?;
        if let Purpose::Run { words, .. } = &mut exec.purpose {
            words.extend(arguments);
        }
        Ok(exec)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Purpose {
    /// Runs a program in the context directory. The token identifies the program in a later `Terminate`.
    Run { token: String, words: Vec<String>, terminal: Option<Terminal> },
    /// Sends SIGTERM to the program with this token. Docker would leave it running when the client disconnects.
    Terminate { token: String },
    /// Prints a manifest with every file's hash, or nothing if the directory does not exist. A worker lists only its
    /// changes.
    Manifest { directory: Directory, lists_shared_volumes: bool },
    /// Prints a tar of the paths on stdin, each of which ends in a NUL.
    Pack { directory: Directory },
    /// Prints a line with the current time, and then a tar.gz of the logs that the run's page needs and that have
    /// changed after `since`, which is the time that an earlier request printed.
    RecentLogs { since: i64 },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Directory {
    Context,
    /// The runtime's log directory, on the master.
    Logs,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Terminal {
    /// The value of `TERM`.
    pub kind: String,
    pub rows: u16,
    pub columns: u16,
}
