//! The settings that the plan gives a container's agent, as JSON in the first argument of the container's command. The
//! master's remaining arguments are passed to `runcompss`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::provisioning::Provisioning;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    pub role: Role,
    pub context: String,
    /// In seconds.
    pub start_timeout: u64,
    /// The port on which the master's agent listens.
    pub port: u16,
    /// The interpreter that the image must have.
    pub python: Option<String>,
    /// Symbolic links to make, each with its target: the other paths of the context on the user's machine.
    pub links: Vec<(String, String)>,
    /// Whether an override has set the limit on open files.
    pub keeps_open_files_limit: bool,
    /// Absent if the image has all that the run needs.
    pub provisioning: Option<Provisioning>,
    /// False on an engine that gives a container no cgroup of its own. The cgroup that the container sees there does
    /// not measure the container's usage.
    pub has_cgroup: bool,
    pub quick_stop: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            role: Role::Stopper,
            context: "/".into(),
            start_timeout: 60,
            port: super::AGENT_PORT,
            python: None,
            links: Vec::new(),
            keeps_open_files_limit: false,
            provisioning: None,
            has_cgroup: true,
            quick_stop: false,
        }
    }
}

impl Settings {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("settings are plain data")
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Master(MasterSettings),
    Worker(WorkerSettings),
    /// Asks the master to stop the run, and exits. Nothing can signal a container on another node.
    Stopper,
    /// Empties its node's cache, and exits.
    Cleaner,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MasterSettings {
    pub workers: u32,
    /// How many workers must join before the application starts. `None` means all of them.
    pub min_workers: Option<u32>,
    /// How many workers the run may grow to.
    pub max_workers: Option<u32>,
    /// In seconds.
    pub timeout: Option<u64>,
    pub handover: Handover,
    /// The runtime's log directory. It may start with `~`, or be relative to the context.
    pub log_dir: String,
    /// Whether the workers are dismissed one at a time. A plain engine can miscount a network's endpoints when several
    /// containers leave it at once.
    pub dismisses_one_by_one: bool,
    /// Replaces the master's long timeouts. See `crate::test_timeout`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub test_timeout: Option<Duration>,
}

/// What the master does with the run's files at the end.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Handover {
    /// Leaves the files in its container, where the client reads them through the engine's archive API.
    Container,
    /// Like `Container`, but with a results volume that also gets a copy of the log, since Swarm may remove the
    /// container. Large files are copied to the volume only if no client is there to collect them at once.
    Volume { is_detached: bool },
    /// Sends the files through its log, because it runs on a node whose API the client cannot reach.
    Log,
    /// There is no client. The log is the application's plain output, and only the workers' files are gathered.
    Manual,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct WorkerSettings {
    /// Volumes that the master mounts too. The master lists their files, so the workers skip them.
    pub masters_volumes: Vec<String>,
    /// Volumes that only the workers share. Only one worker lists their files.
    pub shared_volumes: Vec<String>,
    /// Whether the runtime was told to leave its working directory for the agent to remove.
    pub removes_working_dir: bool,
}
