//! The parts of the compose model that both back ends translate the same way.

use std::collections::HashMap;

use bollard::models::{
    HealthConfig, Ipam, IpamConfig, Mount, MountTmpfsOptions, MountType, MountVolumeOptions,
    MountVolumeOptionsDriverConfig, NetworkCreateRequest, ResourcesUlimits,
};

use crate::labels;
use crate::plan::Record;
use crate::plan::compose::{Map, MountKind, Service, Stack};
use crate::protocol::RESULTS_DIR;

pub fn hash_map(map: &Map) -> HashMap<String, String> {
    map.clone().into_iter().collect()
}

/// The name of one of the run's objects, as `docker stack deploy` would form it.
pub fn name(record: &Record, key: &str) -> String {
    format!("{}_{key}", record.stack_name())
}

/// The user's labels (`theirs`) plus the run's, which take precedence. The stack label lets `docker stack ps` and
/// `docker stack rm` see the run.
pub fn labels(record: &Record, role: Option<&str>, theirs: &Map) -> HashMap<String, String> {
    let mut all = hash_map(theirs);
    all.insert(labels::RUN.into(), record.run.to_string());
    all.insert("com.docker.stack.namespace".into(), record.stack_name());
    all.extend(role.map(|role| (labels::ROLE.into(), role.into())));
    if role == Some("master") {
        all.insert(labels::RECORD.into(), serde_json::to_string(record).expect("a record is plain data"));
    }
    all
}

pub fn network(stack: &Stack, record: &Record, driver: &str) -> NetworkCreateRequest {
    let network = &stack.networks.default;
    let subnets = network
        .ipam
        .config
        .iter()
        .map(|range| IpamConfig { subnet: Some(range.subnet.to_string()), ..Default::default() });
    NetworkCreateRequest {
        name: name(record, "default"),
        driver: Some(driver.to_owned()),
        ipam: Some(Ipam { driver: Some("default".into()), config: Some(subnets.collect()), options: None }),
        options: Some(hash_map(&network.driver_opts)),
        labels: Some(labels(record, None, &network.labels)),
        ..Default::default()
    }
}

pub fn healthcheck(service: &Service) -> Option<HealthConfig> {
    service
        .healthcheck
        .disable
        .then(|| HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() })
}

pub fn ulimits(service: &Service) -> Vec<ResourcesUlimits> {
    let all = service.ulimits.iter();
    all.map(|(name, limit)| ResourcesUlimits {
        name: Some(name.clone()),
        soft: Some(limit.soft),
        hard: Some(limit.hard),
    })
    .collect()
}

pub fn mounts(service: &Service, stack: &Stack) -> Vec<Mount> {
    let translate = |mount: &crate::plan::compose::Mount| {
        let common = Mount {
            source: Some(mount.source.clone()),
            target: Some(mount.target.clone()),
            read_only: Some(mount.read_only),
            ..Default::default()
        };
        match mount.kind {
            Some(MountKind::Bind) => Mount { typ: Some(MountType::BIND), ..common },
            Some(MountKind::Tmpfs) => {
                let options = MountTmpfsOptions {
                    size_bytes: mount.tmpfs.size.map(|size| size as i64),
                    mode: mount.tmpfs.mode.map(i64::from),
                    ..Default::default()
                };
                Mount { typ: Some(MountType::TMPFS), tmpfs_options: Some(options), ..common }
            }
            _ => {
                let mut volume = stack.volumes.get(&mount.source).cloned().unwrap_or_default();
                let run = service.labels.get(labels::RUN).filter(|_| mount.target == RESULTS_DIR);
                volume.labels.extend(run.map(|run| (labels::RUN.into(), run.clone())));
                let has_driver = !volume.driver.is_empty() || !volume.driver_opts.is_empty();
                let options = MountVolumeOptions {
                    no_copy: Some(mount.volume.nocopy),
                    labels: Some(hash_map(&volume.labels)),
                    driver_config: has_driver.then(|| MountVolumeOptionsDriverConfig {
                        options: Some(hash_map(&volume.driver_opts)),
                        name: Some(volume.driver),
                    }),
                    subpath: None,
                };
                Mount {
                    typ: Some(MountType::VOLUME),
                    source: Some(volume.name),
                    volume_options: Some(options),
                    ..common
                }
            }
        }
    };
    service.volumes.iter().map(translate).collect()
}
