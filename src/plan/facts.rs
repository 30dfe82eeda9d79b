//! What a plan needs to know about a cluster.

use ipnet::Ipv4Net;

use super::compose::{Cpus, Map};
use super::room::Load;
use crate::names::{Memory, Platform};

#[derive(Debug, Clone)]
pub struct Node {
    pub id: String,
    pub hostname: String,
    pub address: String,
    pub is_manager: bool,
    /// Why the node takes no containers, if it does not: "down", "drained" or "paused".
    pub unavailable: Option<&'static str>,
    pub platform: Platform,
    /// The kernel's name for the processor, such as x86_64, which is what constraints compare.
    pub machine: String,
    pub cpus: Cpus,
    pub memory: Memory,
    /// Generic resources, one entry for each that the node advertises.
    pub generic: Vec<(String, u32)>,
    pub labels: Map,
    pub engine_labels: Map,
}

/// A resource limit that an engine can enforce only if it has the matching cgroup controller.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Limit {
    Cpus,
    CpuShares,
    Memory,
    Processes,
}

impl Limit {
    pub fn words(self) -> &'static str {
        match self {
            Self::Cpus => "CPUs",
            Self::CpuShares => "shares of CPU time",
            Self::Memory => "memory",
            Self::Processes => "processes",
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Facts {
    pub is_swarm: bool,
    /// The major version of the engine that we talk to, if it has one.
    pub docker_version: Option<u32>,
    pub nodes: Vec<Node>,
    /// The id of the node whose engine we talk to.
    pub connected: String,
    /// Every network's name and subnet.
    pub subnets: Vec<(String, Ipv4Net)>,
    /// The tasks of other people's services. They are read only for a queued run.
    pub other_services: Vec<Load>,
    /// The Swarm's `--default-addr-pool`.
    pub address_pools: Vec<Ipv4Net>,
    /// This field and `log_drivers` are known only for a plain engine, and are empty for a Swarm.
    pub missing_limits: Vec<Limit>,
    pub log_drivers: Vec<String>,
}

impl Facts {
    pub fn available(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.unavailable.is_none())
    }

    /// The node, with only the CPUs and the memory that other people's services leave.
    pub fn left_on(&self, node: &Node) -> Node {
        let mut left = node.clone();
        for load in self.other_services.iter().filter(|load| load.node == node.id) {
            left.cpus.0 = left.cpus.0.saturating_sub(load.size.nano_cpus);
            left.memory.0 = left.memory.0.saturating_sub(load.size.memory);
        }
        left
    }

    /// The platform that a plain engine has to emulate, if the image is not available for the engine's own. Swarm
    /// emulates nothing.
    pub fn emulated<'a>(&self, image: &'a [Platform]) -> Option<&'a Platform> {
        let node = self.nodes.first().filter(|_| !self.is_swarm)?;
        Platform::to_emulate(image, std::slice::from_ref(&node.platform))
    }
}
