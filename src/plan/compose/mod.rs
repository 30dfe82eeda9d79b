//! The compose model: what is written as docker-compose.yml, and what is deployed.

mod escape;

use std::collections::BTreeMap;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use crate::names::Memory;

pub type Map = BTreeMap<String, String>;

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Declares a part of the model whose fields may each be left out, and are left out when empty.
macro_rules! part {
    ($name:ident { $($(#[$meta:meta])* $field:ident: $type:ty),* $(,)? }) => {
        #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$meta])* #[serde(skip_serializing_if = "is_default")] pub $field: $type,)*
        }
    };
}

part!(Stack {
    version: String,
    services: Services,
    networks: OnDefault<Network>,
    volumes: BTreeMap<String, Volume>,
    configs: BTreeMap<String, FileSource>,
    secrets: BTreeMap<String, FileSource>,
    /// For each label or driver option that holds a value from the user's shell: the expanded value, mapped to the text
    /// that the override had. The compose file gets that text.
    #[serde(skip)]
    unexpanded: Map,
});
part!(Services { master: Service, worker: Service });
part!(Service {
    image: String,
    /// Set only if the engine is to emulate the image's platform.
    platform: String,
    hostname: String,
    user: String,
    init: bool,
    entrypoint: Vec<String>,
    command: Vec<String>,
    environment: BTreeMap<String, Setting>,
    env_file: Vec<String>,
    /// The variables from the `env_file` files. They may be credentials, so only the files' names are saved.
    #[serde(skip)]
    env_file_values: Map,
    labels: Map,
    ulimits: BTreeMap<String, Ulimit>,
    sysctls: Map,
    cap_add: Vec<String>,
    dns: Vec<String>,
    dns_search: Vec<String>,
    /// Each is `HOST:ADDRESS`.
    extra_hosts: Vec<String>,
    volumes: Vec<Mount>,
    stop_signal: String,
    stop_grace_period: String,
    healthcheck: Healthcheck,
    logging: Logging,
    networks: OnDefault<Attachment>,
    configs: Vec<FileMount>,
    secrets: Vec<FileMount>,
    deploy: Deploy,
});
part!(Healthcheck { disable: bool });
part!(Logging { driver: String, options: Map });
part!(Attachment { aliases: Vec<String>, });
part!(FileSource { file: String });
part!(FileMount { source: String, target: String, mode: Option<u32>, });
part!(Deploy {
    replicas: u32,
    endpoint_mode: String,
    restart_policy: RestartPolicy,
    labels: Map,
    placement: Placement,
    resources: Resources,
});
part!(RestartPolicy { condition: String, delay: String, max_attempts: Option<u32>, });
part!(Placement { constraints: Vec<String>, preferences: Vec<Preference>, max_replicas_per_node: Option<u32>, });
part!(Preference { spread: String });
part!(Resources { limits: Amounts, reservations: Amounts });
part!(Amounts { cpus: Option<Cpus>, memory: Option<Memory>, pids: Option<u32>, generic_resources: Vec<Generic>, });
part!(Generic { discrete_resource_spec: Discrete });
part!(Discrete { kind: String, value: u32 });
part!(Mount {
    #[serde(rename = "type")]
    kind: Option<MountKind>,
    source: String,
    target: String,
    read_only: bool,
    volume: VolumeOptions,
    tmpfs: TmpfsOptions,
    /// Whether every container sees the same files in this mount.
    #[serde(skip)]
    shared: bool,
});
part!(VolumeOptions { nocopy: bool });
part!(TmpfsOptions { size: Option<u64>, mode: Option<u32>, });
part!(Volume {
    name: String,
    external: bool,
    driver: String,
    driver_opts: Map,
    labels: Map,
    #[serde(skip)]
    shared: bool,
});
part!(Network { driver: String, driver_opts: Map, ipam: Ipam, labels: Map });
part!(Ipam { config: Vec<Subnet>, });

/// A run has one network, `default`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct OnDefault<T> {
    pub default: T,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Subnet {
    pub subnet: Ipv4Net,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ulimit {
    pub soft: i64,
    pub hard: i64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MountKind {
    Bind,
    Volume,
    Tmpfs,
}

/// An environment value. One that came from the user's shell may be a credential, so it is saved
/// as null, which tells Compose to take it from the shell again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(into = "Option<String>")]
pub struct Setting {
    pub value: String,
    pub private: bool,
}

impl From<Setting> for Option<String> {
    fn from(setting: Setting) -> Self {
        (!setting.private).then_some(setting.value)
    }
}

/// Billionths of a core, as the Engine API counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String")]
pub struct Cpus(pub u64);

impl Cpus {
    const CORE: u64 = 1_000_000_000;

    pub const fn cores(cores: u32) -> Self {
        Self(cores as u64 * Self::CORE)
    }

    /// The number of COMPSs computing units: whole cores, and at least one, which a worker needs.
    pub fn units(self) -> u32 {
        (self.0 / Self::CORE).max(1) as u32
    }
}

impl From<Cpus> for String {
    fn from(cpus: Cpus) -> Self {
        (cpus.0 as f64 / Cpus::CORE as f64).to_string()
    }
}

impl std::fmt::Display for Cpus {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} CPU{}", String::from(*self), if self.0 == Self::CORE { "" } else { "s" })
    }
}

/// Parses a duration from the template, which writes them as whole seconds: `2s`.
pub fn seconds(time: &str) -> i64 {
    time.trim_end_matches('s').parse().unwrap_or_default()
}

impl Service {
    pub fn gpus(&self) -> u32 {
        let all =
            self.deploy.resources.reservations.generic_resources.iter().map(|g| &g.discrete_resource_spec);
        all.filter(|resource| resource.is_gpu()).map(|resource| resource.value).sum()
    }

    pub fn env_pairs(&self) -> Vec<String> {
        self.env_values().iter().map(|(name, value)| format!("{name}={value}")).collect()
    }

    /// As in Compose, `environment` wins over `env_file`.
    pub fn env_values(&self) -> BTreeMap<&String, &String> {
        let written = self.environment.iter().map(|(name, setting)| (name, &setting.value));
        self.env_file_values.iter().chain(written).collect()
    }

    /// Adds the mount, in place of any earlier mount on the same target.
    pub fn mount(&mut self, mount: Mount) {
        self.volumes.retain(|earlier| earlier.target != mount.target);
        self.volumes.push(mount);
    }

    pub fn memory_limit(&self) -> Option<Memory> {
        self.deploy.resources.limits.memory
    }
}

pub const SHARED_MEMORY: &str = "/dev/shm";

impl Mount {
    /// A tmpfs on `/dev/shm`. Swarm has no `shm_size`, and a mount works on both a Swarm and a plain engine.
    pub fn shared_memory(size: Memory) -> Self {
        let tmpfs = TmpfsOptions { size: Some(size.0), mode: None };
        Self { kind: Some(MountKind::Tmpfs), target: SHARED_MEMORY.into(), tmpfs, ..Self::default() }
    }
}

impl Amounts {
    pub fn nano_cpus(&self) -> Option<i64> {
        self.cpus.map(|cpus| cpus.0 as i64)
    }

    pub fn bytes(&self) -> Option<i64> {
        self.memory.map(|memory| memory.0 as i64)
    }
}

impl Discrete {
    pub fn is_gpu(&self) -> bool {
        self.kind.to_lowercase().contains("gpu")
    }
}

impl Stack {
    pub fn template() -> Self {
        serde_saphyr::from_str(include_str!("../../../compose-templates/base.yml"))
            .expect("the template is valid")
    }

    pub fn both_mut(&mut self) -> [&mut Service; 2] {
        [&mut self.services.master, &mut self.services.worker]
    }
}
