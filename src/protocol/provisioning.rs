//! What a run's containers get besides their image, and where its volumes are mounted.
//!
//! The client uploads everything to volumes on the manager, which only the master mounts. The master sends it once to
//! each node, where it stays in a cache. A container mounts each volume of that cache twice: read-only for the
//! application, and writable under `WRITABLE_DIR` for the agent.

use serde::{Deserialize, Serialize};

/// Where the master mounts the manager's volumes that hold the pieces of a context, the packages, and the result of
/// `--setup`.
pub const PIECES_DIR: &str = "/runcompss-docker-context";
pub const PACKAGES_DIR: &str = "/runcompss-docker-packages";
pub const SETUP_DIR: &str = "/runcompss-docker-setup";
/// The manager's volume with the pieces of each `--data` is mounted under this directory, in a subdirectory named after
/// the position of that `--data` among those flags.
const DATA_PIECES_DIR: &str = "/runcompss-docker-sent-data";

/// The node's cache, read-only.
pub const CACHE_DIR: &str = "/runcompss-docker-cache";
/// The node's volume of each `--data` that is a single file is mounted read-only under this directory.
/// Docker can mount only directories of a volume, so the data's target is a symbolic link to the file here.
pub const DATA_FILES_DIR: &str = "/runcompss-docker-data";
/// The node's cache and the data volumes are mounted writable under this directory, each under the name of its volume.
pub const WRITABLE_DIR: &str = "/runcompss-docker-writable";
pub const CACHE_VOLUME: &str = "runcompss-docker-node-cache";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Provisioning {
    pub run: String,
    /// Whether the context is sent separately, instead of being part of the image.
    pub has_context: bool,
    pub data: Vec<ProvisionedData>,
    /// The container's mount points. Nothing may be unpacked into them.
    pub mounted: Vec<String>,
}

/// One `--data`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProvisionedData {
    pub hash: String,
    /// The name of the file that lists the data's pieces.
    pub list: String,
    /// The name of the volume that holds the data on each node.
    pub data_volume: String,
    pub target: String,
    /// The file's name inside the data volume, if the data is a single file.
    pub file: Option<String>,
}

pub fn data_pieces_dir(position: usize) -> String {
    format!("{DATA_PIECES_DIR}/{position}")
}

impl ProvisionedData {
    /// Where the data volume is mounted for the application.
    pub fn mount_point(&self) -> String {
        if self.file.is_some() {
            format!("{DATA_FILES_DIR}/{}", self.data_volume)
        } else {
            self.target.clone()
        }
    }
}
