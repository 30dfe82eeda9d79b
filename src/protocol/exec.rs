//! What a client can ask of a run that goes on. It starts `agent visit JSON` in the master, which passes the
//! request and the standard streams on to the container that is named.

use serde::{Deserialize, Serialize};

/// The exit code of a visit that the container refused, or that found no such container.
pub const REFUSED: u8 = super::FAILED;
/// On stderr, before the name of a file that changed as it was packed.
pub const TORN: &str = "torn: ";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Exec {
    pub container: String,
    pub purpose: Purpose,
}

impl Exec {
    /// What the client runs in the master. A program's words follow the JSON, since Linux limits each argument.
    pub fn command(mut self) -> Vec<String> {
        let words = if let Purpose::Run { words, .. } = &mut self.purpose {
            std::mem::take(words)
        } else {
            Vec::new()
        };
        let json = serde_json::to_string(&self).expect("a request is plain data");
        [vec![format!("{}/agent", super::AGENT_DIR), "visit".into(), json], words].concat()
    }

    /// From the words after `visit`.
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
    /// Runs a program in the context. The token names it for `Terminate`.
    Run { token: String, words: Vec<String>, terminal: Option<Terminal> },
    /// Docker would leave that program running when the client goes.
    Terminate { token: String },
    /// Prints a manifest with every file's hash, or nothing if the directory is not there. A worker lists only
    /// its changes.
    Manifest { directory: Directory, lists_shared_volumes: bool },
    /// Prints a tar of the paths on stdin, each of which ends in a NUL.
    Pack { directory: Directory },
    /// Prints a line with the time, and then a tar.gz of the logs that the page needs and that have changed since
    /// an earlier such time.
    RecentLogs { since: i64 },
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Directory {
    Context,
    /// The runtime's, on the master.
    Logs,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Terminal {
    /// The value of `TERM`.
    pub kind: String,
    pub rows: u16,
    pub columns: u16,
}
