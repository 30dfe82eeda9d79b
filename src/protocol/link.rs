//! The messages between the agents of one run. All those agents are the same build, so these types may change freely.
//!
//! Each connection starts with a `Request`. A worker's `Join` makes it that worker's link, which carries `Report`s
//! and `Order`s for as long as the worker takes part. Most other requests are answered in `Packet`s.

use std::ffi::OsString;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::exec::{Purpose, Terminal};
use super::log::TaskRecord;
use super::usage::Sample;

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// To the master, from a worker that has its files and listens on that port.
    Join {
        name: String,
        task: Option<String>,
        port: u16,
    },
    /// To the master, from that worker. Answered by a list of `Bundle`s.
    Bundles(String),
    /// To the master: the pieces of the bundle at that position, as `transfer::pieces` describes them.
    Pieces(usize),
    /// To the master: the pieces of the bundle at that position did not match their hashes.
    Damaged(usize),
    /// To the master: asks for the address of the named container. Answered by a `Location`.
    Locate(String),
    /// To the master, from a stopper.
    Stop,
    /// To a worker that has reported its changes: asks for a tar of the changed files.
    Changes,
    /// What `ssh` asks for: a shell command, or with none a login shell.
    Login {
        command: Option<OsString>,
        terminal: Option<Terminal>,
    },
    /// Asks for a login's environment variables, as name and value pairs. A login through the image's sshd sends this.
    Environment,
    Exec(Purpose),
}

/// One tar that the containers need, which is also one entry of a node's cache. Bundles are unpacked in order.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bundle {
    pub content: Content,
    /// A hash of the bundle's content.
    pub key: String,
    pub size: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Content {
    Setup,
    Packages,
    /// One of the context's layers.
    Context,
    /// The `--data` at that position.
    Data(usize),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Location {
    At(SocketAddr),
    /// A worker of this run that has no link now.
    Absent,
    /// The name does not belong to any container of this run.
    Foreign,
}

/// A part of a command's standard streams. `Stdin`, `StdinEnd` and `Resize` go to the command, and the other variants
/// come from it.
#[derive(Debug, Serialize, Deserialize)]
pub enum Packet {
    Stdin(#[serde(with = "serde_bytes")] Vec<u8>),
    StdinEnd,
    Resize {
        rows: u16,
        columns: u16,
    },
    Stdout(#[serde(with = "serde_bytes")] Vec<u8>),
    Stderr(#[serde(with = "serde_bytes")] Vec<u8>),
    Exit(u8),
    /// The container does not accept this kind of request, or no longer accepts any.
    Refused(String),
}

/// From a worker to the master.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Report {
    Alive,
    /// The kernel has killed a process for lack of memory.
    OutOfMemory,
    /// The runtime has a process on this worker.
    Serving,
    /// The process that the kernel killed for lack of memory was the runtime's.
    Idle,
    Tasks(Vec<TaskRecord>),
    Usage(Sample),
    /// The runtime's Python process has ended.
    PythonStopped,
    /// The answer to `Order::Finish`, sent after the tasks' last output. It holds an upper bound on the size in bytes
    /// of a tar of the worker's changes (0 if there are none), or the reason why the changes could not be listed.
    Changed(Result<u64, String>),
}

/// From the master to a worker, which exits when its link closes.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Order {
    /// The worker is part of the run, and may send this many bytes of what its tasks print.
    Welcome { task_bytes: u64 },
    /// End the tasks, and report the changes.
    Finish { lists_shared_volumes: bool },
}
