//! A run whose context is sent to the master, and not part of its image.

use std::collections::BTreeSet;

use anyhow::Result;

use super::compose::{Map, Mount, MountKind, Service, Volume, VolumeOptions};
use super::facts::Facts;
use super::{COMPOSE_FILE, Plan};
use crate::error::hinted;

/// The mounts that the context must not be unpacked into. A volume with no name starts with the image's files, and
/// is the container's alone.
pub fn hiding_mounts(service: &Service) -> Vec<String> {
    let hiding =
        service.volumes.iter().filter(|it| !it.source.is_empty() || it.kind == Some(MountKind::Tmpfs));
    hiding.map(|mount| mount.target.clone()).collect()
}

/// The manager reaches only its own containers, and the context goes in through the master.
pub fn refusal(facts: &Facts, reserves_generic: bool) -> anyhow::Error {
    let manager = facts.nodes.iter().find(|node| node.id == facts.connected);
    let name = manager.map_or("the manager", |node| &node.hostname);
    let (why, cure) = match manager.and_then(|node| node.unavailable) {
        Some(state) => {
            (format!("it is {state}"), format!("run `docker node update --availability active {name}`"))
        }
        None if reserves_generic => (
            "Swarm places a master that reserves a generic resource".to_owned(),
            "reserve it for the workers alone".to_owned(),
        ),
        None => (
            "the master's constraints, limits or platform rule it out".to_owned(),
            "give --s a manager that suits the master".to_owned(),
        ),
    };
    hinted(
        format!("without a registry the master must run on {name}, the manager that we talk to, and {why}"),
        format!("{cure}, or use a registry: add --build --i=USER/NAME"),
    )
}

impl Plan {
    /// The targets of the named volumes that Docker would fill from an image while they are new.
    pub fn seeded_volumes(&self) -> BTreeSet<&String> {
        let mounts = self.stack.services.master.volumes.iter().chain(&self.stack.services.worker.volumes);
        let is_seeded =
            |it: &&Mount| it.kind == Some(MountKind::Volume) && !it.source.is_empty() && !it.volume.nocopy;
        mounts.filter(is_seeded).map(|mount| &mount.target).collect()
    }

    /// Gives the master a volume on the manager, which is made with these labels if it is not there.
    pub fn mount(&mut self, name: &str, labels: Map, target: &str) -> Result<()> {
        self.stack.volumes.insert(name.into(), Volume { name: name.into(), labels, ..Volume::default() });
        self.stack.services.master.mount(Mount {
            kind: Some(MountKind::Volume),
            source: name.into(),
            target: target.into(),
            volume: VolumeOptions { nocopy: true },
            ..Mount::default()
        });
        self.files.insert(COMPOSE_FILE.into(), self.stack.to_yaml()?.into_bytes());
        Ok(())
    }
}
