//! Which engine this is and what it can do, read once from its `/info` answer.

use bollard::models::SystemInfo;

/// How the engine stores images.
#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    /// Docker's classic store. It can load an archive that omits layers it already has. An image gets a digest only
    /// from a registry.
    Classic,
    /// containerd's store, or Podman's. It loads only complete archives, and gives every image a digest.
    ByDigest,
}

#[derive(Clone)]
pub struct EngineKind {
    /// Such as "rootless Podman 4.3.1".
    pub name: String,
    pub major_version: Option<u32>,
    pub is_podman: bool,
    pub is_docker_desktop: bool,
    pub store: Store,
    /// Whether the engine can ask a registry about an image without pulling it.
    pub looks_up_images: bool,
    /// Whether it is safe for a container to exit while its files are being read. Podman reads the files of a running
    /// container from inside that container.
    pub reads_while_exiting: bool,
}

impl EngineKind {
    pub fn of(info: &SystemInfo) -> Self {
        let mut log_drivers = info.plugins.iter().flat_map(|plugins| plugins.log.iter().flatten());
        // Among the fields of Docker's API, only this log driver identifies Podman.
        let is_podman = log_drivers.any(|driver| driver == "k8s-file");
        let is_rootless = info.security_options.iter().flatten().any(|option| option == "name=rootless");
        let uses_containerd = info
            .driver_status
            .iter()
            .flatten()
            .flatten()
            .any(|status| status.contains("containerd.snapshotter"));
        let version = info.server_version.as_deref();
        Self {
            name: format!(
                "{}{} {}{}",
                if is_rootless { "rootless " } else { "" },
                if is_podman { "Podman" } else { "Docker" },
                version.unwrap_or("of an unknown version"),
                if uses_containerd { " with containerd's image store" } else { "" }
            ),
            major_version: version.and_then(|version| version.split('.').next()?.parse().ok()),
            is_podman,
            is_docker_desktop: info
                .operating_system
                .as_deref()
                .is_some_and(|it| it.starts_with("Docker Desktop")),
            store: if is_podman || uses_containerd { Store::ByDigest } else { Store::Classic },
            looks_up_images: !is_podman,
            reads_while_exiting: !is_podman,
        }
    }
}
