//! Adds the volumes that `protocol::provisioning` describes to the plan of a run that needs files besides its image.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::Plan;
use super::agents::{self, Agent, LAUNCH_SCRIPT};
use super::compose::{Map, Mount, MountKind, Service, Stack, Volume, VolumeOptions};
use super::facts::Facts;
use crate::error::hinted;
use crate::protocol::provisioning::{CACHE_DIR, CACHE_VOLUME, Provisioning, WRITABLE_DIR};
use crate::protocol::{KEY_FILE, Role, Settings};

#[derive(Clone)]
pub struct ProvisionedVolumes {
    pub provisioning: Provisioning,
    /// The volumes that only the master mounts, each with its target.
    pub on_manager: Vec<(String, String)>,
    /// The labels of every volume, by its name. A node that lacks a volume creates it with these labels.
    pub labels: BTreeMap<String, Map>,
}

fn volume(name: &str, target: String, read_only: bool) -> Mount {
    let (kind, volume) = (Some(MountKind::Volume), VolumeOptions { nocopy: true });
    Mount { kind, source: name.into(), target, read_only, volume, ..Mount::default() }
}

fn writable(name: &str) -> Mount {
    volume(name, format!("{WRITABLE_DIR}/{name}"), false)
}

fn declare(stack: &mut Stack, labels: BTreeMap<String, Map>) {
    let declared =
        |(name, labels): (String, Map)| (name.clone(), Volume { name, labels, ..Volume::default() });
    stack.volumes.extend(labels.into_iter().map(declared));
}

/// For `prune`: a stack whose worker service empties those volumes of its node, and exits.
pub fn cleaner(image: &str, agents: &[Agent], volumes: BTreeMap<String, Map>) -> Plan {
    let mut stack = Stack::template();
    let agent = agents::add(&mut stack, agents);
    let service = &mut stack.services.worker;
    service.image = image.into();
    service.hostname = "cleaner".into();
    service.command = vec![Settings { role: Role::Cleaner, ..Settings::default() }.to_json()];
    service.secrets.retain(|secret| secret.source != KEY_FILE);
    volumes.keys().for_each(|name| service.mount(writable(name)));
    declare(&mut stack, volumes);
    let files = [("launch.sh".into(), LAUNCH_SCRIPT.into())].into();
    Plan { stack, files, agent, notices: Vec::new(), demand: Default::default() }
}

/// The mounts that the context must not be unpacked into. An anonymous volume is not among them, since it starts with
/// the image's files and belongs to one container.
fn hiding_mounts(service: &Service) -> Vec<String> {
    let hiding =
        service.volumes.iter().filter(|it| !it.source.is_empty() || it.kind == Some(MountKind::Tmpfs));
    hiding.map(|mount| mount.target.clone()).collect()
}

/// The error for a run that sends files but whose master cannot be pinned to the manager. Sent files go in through the
/// master, and the manager's engine reaches only its own containers.
pub fn refusal(facts: &Facts, reserves_generic: bool, has_data: bool) -> anyhow::Error {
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
    let (need, other_cure) = match has_data {
        true => ("with --data", "put the data in the image or on a shared volume"),
        false => ("without a registry", "use a registry: add --build --i=USER/NAME"),
    };
    hinted(
        format!("{need} the master must run on {name}, the manager that we talk to, and {why}"),
        format!("{cure}, or {other_cure}"),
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

    /// Mounts the volumes, and tells the agents of them.
    pub fn add_provisioned_volumes(
        &mut self,
        ProvisionedVolumes { provisioning, on_manager, labels }: ProvisionedVolumes,
    ) -> Result<()> {
        declare(&mut self.stack, labels);
        for (name, target) in on_manager {
            self.stack.services.master.mount(volume(&name, target, false));
        }
        for service in self.stack.both_mut() {
            let data_volumes =
                provisioning.data.iter().map(|data| (&data.data_volume[..], data.mount_point()));
            for (name, target) in data_volumes.chain([(CACHE_VOLUME, CACHE_DIR.into())]) {
                service.mount(volume(name, target, true));
                service.mount(writable(name));
            }
            let provisioning = Some(Provisioning { mounted: hiding_mounts(service), ..provisioning.clone() });
            service.command[0] =
                Settings { provisioning, ..serde_json::from_str(&service.command[0])? }.to_json();
        }
        self.rewrite_compose_file()
    }
}
