//! The labels on our images and cluster objects. Released labels never change their meaning.

pub const PREFIX: &str = "runcompss-docker.";

/// On an image: the absolute path of its context directory.
pub const CONTEXT: &str = "runcompss-docker.context";
/// On an image: the base that it was built on.
pub const BASE: &str = "runcompss-docker.base";

/// On an image: it was built in an engine, and not for a push.
pub const UNPUSHED: &str = "runcompss-docker.unpushed";

/// On everything a run makes: the run's id. Nothing without it is ever removed.
pub const RUN: &str = "runcompss-docker.run";
/// `master`, `worker` or `stopper`; `collected` or `stopped` on a mark.
pub const ROLE: &str = "runcompss-docker.role";
/// On the master: the run's record, as JSON.
pub const RECORD: &str = "runcompss-docker.record";
