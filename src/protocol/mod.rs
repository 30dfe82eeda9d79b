//! Everything that the client and the agent, or two agents, must agree on. Both sides are built from these types.
//!
//! A later client must understand a run that this release started, so every module except `link` is part of format 3:
//! add variants and optional fields at the end, and change nothing else without raising `Record::FORMAT`.

pub mod exec;
mod failure;
pub mod link;
pub mod log;
pub mod provisioning;
mod settings;
pub mod setup;
pub mod usage;
pub mod wire;

use std::time::Duration;

pub use failure::{Failure, MissingParts};
pub use settings::{Handover, MasterSettings, Role, Settings, WorkerSettings};

/// The files that the client gives to each container: the agent's parts, the key and the XML files.
pub const FILES_DIR: &str = "/runcompss-docker";
pub const KEY_FILE: &str = "ssh_key";
/// The `--env` values, each as `NAME=VALUE` and a NUL.
pub const ENV_FILE: &str = "env";
/// With `--max-workers`: a project.xml and a resources.xml with every worker that the run may grow to. The runtime
/// reads them only once the run grows.
pub const GROWN_FILES: [&str; 2] = ["project-grown.xml", "resources-grown.xml"];
/// With `--quick-stop`: the directory for the patched class. It comes first on a worker's class path.
pub const CLASSES_DIR: &str = "/runcompss-docker-agent/classes";
/// The Python wrapper for `--asserts`. Files in `FILES_DIR` cannot be executed, so the agent copies it to `AGENT_DIR`.
pub const ASSERTS_FILE: &str = "python-with-asserts";
/// Where `docker/launch.sh` unpacks the agent, and where the agent keeps its state.
pub const AGENT_DIR: &str = "/runcompss-docker-agent";

/// Where the master leaves the run's files. On a Swarm's manager it is a volume.
pub const RESULTS_DIR: &str = "/runcompss-docker-results";
/// The manifests and archives, named by `transfer::Part`.
pub const GATHERED_DIR: &str = "/runcompss-docker-results/files";
/// A copy of the master's log on the results volume, with a timestamp at the start of each line.
pub const LOG_COPY: &str = "/runcompss-docker-results/log";

/// Where `--requirements` leaves the list of what it has installed. `docker/requirements/lock.py` writes it.
pub const LOCK_FILE: &str = "/opt/runcompss-docker/requirements.lock";

/// Libraries size their thread pools by the node's cores, so the agent sets their thread counts to this variable's
/// value.
pub const CPUS_VARIABLE: &str = "RUNCOMPSS_DOCKER_CPUS";
/// On a Swarm, the id of the container's task.
pub const TASK_VARIABLE: &str = "RUNCOMPSS_DOCKER_TASK";

pub const MASTER: &str = "master";
/// The port of the master's agent. It is outside the runtime's ports, and below the kernel's ephemeral range.
pub const AGENT_PORT: u16 = 22999;

/// The master logs a line at least this often, so that a client can distinguish a quiet log from a stalled one.
pub const TICK: Duration = Duration::from_secs(5);
/// With no worker in use, `runcompss` would wait for ever. The master gives it this long to start using a worker that
/// has joined, and then ends the run.
pub const UNUSED_WORKER_TIMEOUT: Duration = Duration::from_secs(60);
/// How long the master waits for a lost worker to come back, which may need a pull.
pub const RETURN_TIME: Duration = Duration::from_secs(150);
/// A worker sends something over its link at least this often.
pub const HEARTBEAT: Duration = Duration::from_secs(10);
/// A link that has been silent for this long is closed.
pub const LINK_SILENCE: Duration = Duration::from_secs(70);

/// The exit codes of a run that the application did not end. They follow `timeout` and `docker run`.
pub const TIMED_OUT: u8 = 124;
pub const FAILED: u8 = 125;
pub const TERMINATED: u8 = 143;

/// 3 for `worker3`.
pub fn worker_number(name: &str) -> Option<u32> {
    name.strip_prefix("worker")?.parse().ok().filter(|number| name == format!("worker{number}"))
}
