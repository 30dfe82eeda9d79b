//! What the user asks for, and what follows from that alone.

mod arguments;
mod heap;
mod language;

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::Ipv4Net;

pub(super) use arguments::WORKER_JVM;
pub use arguments::has_switch;

use super::compose::{Cpus, Stack};
use crate::names::Memory;

pub struct Request {
    /// The template, with the flags and the overrides laid over it.
    pub stack: Stack,
    /// The places in the override files that use a feature that only a Swarm has.
    pub swarm_only: Vec<String>,
    /// How many workers the start waits for, if not for all.
    pub min_workers: Option<u32>,
    /// How many workers the run may grow to, if that is more than it starts with.
    pub max_workers: Option<u32>,
    /// The most and the fewest workers that COMPSs's connector adds.
    pub elasticity: u32,
    pub min_elastic: u32,
    pub creation_time: u32,
    pub start_timeout: Duration,
    pub timeout: Option<Duration>,
    pub test_timeout: Option<Duration>,
    pub env: BTreeMap<String, String>,
    pub asserts: bool,
    pub is_queued: bool,
    pub quick_stop: bool,
    /// The user's options for runcompss.
    pub options: Vec<String>,
    /// The application's name, then its arguments.
    pub application: Vec<String>,
}

impl Request {
    pub fn new(workers: u32, cpu_units: Option<u32>, memory: Option<Memory>) -> Self {
        let mut stack = Stack::template();
        let deploy = &mut stack.services.worker.deploy;
        deploy.replicas = workers;
        deploy.resources.limits.cpus = cpu_units.map(Cpus::cores);
        deploy.resources.limits.memory = memory;
        Self {
            stack,
            swarm_only: Vec::new(),
            min_workers: None,
            max_workers: None,
            elasticity: 0,
            min_elastic: 0,
            creation_time: 60,
            start_timeout: Duration::from_secs(600),
            timeout: None,
            test_timeout: None,
            env: BTreeMap::new(),
            asserts: false,
            is_queued: false,
            quick_stop: false,
            options: Vec::new(),
            application: Vec::new(),
        }
    }

    pub fn workers(&self) -> u32 {
        self.stack.services.worker.deploy.replicas
    }

    pub fn most_workers(&self) -> u32 {
        self.max_workers.unwrap_or(self.workers())
    }

    /// The subnet that an override names, if any.
    pub fn subnet(&self) -> Option<Ipv4Net> {
        self.stack.networks.default.ipam.config.first().map(|named| named.subnet)
    }
}
