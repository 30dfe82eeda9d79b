//! What a run's containers get besides their image, and where its volumes are mounted.
//!
//! The client leaves everything in volumes on the manager, which only the master mounts. The master passes it to each
//! node once, where it stays in a cache. A container mounts each volume of that cache twice: read-only for the
//! application, and writable under `WRITABLE_DIR` for the agent.

use serde::{Deserialize, Serialize};

/// The manager's volumes: with the pieces of a context, with packages, and with the result of `--setup`.
pub const PIECES_DIR: &str = "/runcompss-docker-context";
pub const PACKAGES_DIR: &str = "/runcompss-docker-packages";
pub const SETUP_DIR: &str = "/runcompss-docker-setup";
/// Holds the manager's volume with the pieces of each `--data`, under its position among those flags.
const DATA_PIECES_DIR: &str = "/runcompss-docker-sent-data";

/// The node's cache, read-only.
pub const CACHE_DIR: &str = "/runcompss-docker-cache";
/// Holds, read-only, the slot of each `--data` that is a single file. Docker can mount only directories of a volume,
/// so the target is a link to that file.
pub const DATA_FILES_DIR: &str = "/runcompss-docker-data";
/// Holds the node's cache and the slots, each under the name of its volume.
pub const WRITABLE_DIR: &str = "/runcompss-docker-writable";
pub const CACHE_VOLUME: &str = "runcompss-docker-node-cache";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Supply {
    pub run: String,
    /// Whether the context is sent, and is not part of the image.
    pub has_context: bool,
    pub data: Vec<DataSupply>,
    /// The mounts that nothing may be unpacked into.
    pub mounted: Vec<String>,
}

/// One `--data`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DataSupply {
    pub hash: String,
    /// The name of the list of its pieces.
    pub list: String,
    /// The volume that holds it on each node.
    pub slot: String,
    pub target: String,
    /// Its name in the slot, if it is a single file.
    pub file: Option<String>,
}

pub fn data_pieces_dir(position: usize) -> String {
    format!("{DATA_PIECES_DIR}/{position}")
}

impl DataSupply {
    /// Where the slot is mounted for the application.
    pub fn mount_point(&self) -> String {
        if self.file.is_some() { format!("{DATA_FILES_DIR}/{}", self.slot) } else { self.target.clone() }
    }
}
