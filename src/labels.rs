//! The labels on our images and cluster objects. Released labels never change their meaning.

use std::collections::HashMap;

pub const PREFIX: &str = "runcompss-docker.";

/// On an image: the absolute path of its context directory.
pub const CONTEXT: &str = "runcompss-docker.context";
/// On an image: the base that it was built on.
pub const BASE: &str = "runcompss-docker.base";
/// On an image: the name of the file that its Python packages came from.
pub const REQUIREMENTS: &str = "runcompss-docker.requirements";

/// On an image: how its set-up and its packages were installed, as JSON.
pub const RECIPE: &str = "runcompss-docker.recipe";

/// On an image: marks one that was built in an engine and is not meant to be pushed.
pub const UNPUSHED: &str = "runcompss-docker.unpushed";

/// On every object that a run creates: the run's id. We never remove an object that has neither this label nor `CACHE`.
pub const RUN: &str = "runcompss-docker.run";
/// The object's role. On a service or container: `master`, `worker`, `stopper`, `cleaner`, `sender` or `keeper`. On a
/// mark (an empty config or volume that records a fact about a run): `collected` or `stopped`. On a ticket: `queued`.
pub const ROLE: &str = "runcompss-docker.role";
/// The role of the container through which a context is sent. It never runs.
pub const SENDER: &str = "sender";
/// The role of the container that mounts the master's results volume, so that Swarm does not remove that volume with
/// the master. This container never runs either.
pub const KEEPER: &str = "keeper";
/// The role of a ticket, with which a client holds a place in the queue.
pub const QUEUED: &str = "queued";
/// On a ticket: a `cluster::Ticket`, as JSON.
pub const TICKET: &str = "runcompss-docker.ticket";
/// On the ticket that gives a run its place: the run's record, abridged.
pub const WAITING: &str = "runcompss-docker.waiting";
/// On a volume of a plain engine: the request that creates one more of the run's workers, as JSON.
pub const TEMPLATE: &str = "runcompss-docker.template";
/// On the master: the run's record, as JSON.
pub const RECORD: &str = "runcompss-docker.record";

/// On a volume, image or container that serves as a cache for later runs: the kind of cache, from `cache::Kind::word`.
/// `prune` removes objects with this label.
pub const CACHE: &str = "runcompss-docker.cache";
/// On a cached image: when it was made. The image's own creation date cannot tell, since it is that of its base.
pub const CACHED: &str = "runcompss-docker.cached";

/// On the volumes that every node has: the image of the run that made them, in which `prune` can start an agent.
pub const IMAGE: &str = "runcompss-docker.image";
/// On a manager's reusable volume for `--data`: the hash of the data that the volume is assigned to, and a hash
/// of that data's path.
pub const DATA: &str = "runcompss-docker.data";
pub const DATA_PATH: &str = "runcompss-docker.data-path";

pub fn has_role(object_labels: Option<&HashMap<String, String>>, role: &str) -> bool {
    object_labels.and_then(|all| all.get(ROLE)).is_some_and(|its| its == role)
}
