//! A service of the compose model, as one plain container.

use std::collections::HashMap;

use bollard::models::*;

use crate::cluster::spec;
use crate::plan::Record;
use crate::plan::compose::{Service, Stack, seconds};
use crate::protocol::FILES_DIR;

/// The volume that stands in for Swarm's configs and secrets.
pub fn files_volume(record: &Record) -> String {
    spec::name(record, "files")
}

pub fn translate(
    hostname: &str,
    role: &str,
    service: &Service,
    stack: &Stack,
    record: &Record,
) -> ContainerCreateBody {
    let (limits, reserved) = (&service.deploy.resources.limits, &service.deploy.resources.reservations);
    let mut mounts = spec::mounts(service, stack);
    mounts.push(Mount {
        typ: Some(MountType::VOLUME),
        source: Some(files_volume(record)),
        target: Some(FILES_DIR.into()),
        // The files are uploaded through the master.
        read_only: Some(role != "master"),
        ..Default::default()
    });
    let gpus = DeviceRequest {
        count: Some(service.gpus().into()),
        capabilities: Some(vec![vec!["gpu".into()]]),
        ..Default::default()
    };
    let network = spec::name(record, "default");
    let host = HostConfig {
        init: Some(service.init),
        network_mode: Some(network.clone()),
        mounts: Some(mounts),
        ulimits: Some(spec::ulimits(service)),
        restart_policy: service.deploy.restart_policy.max_attempts.map(|most| RestartPolicy {
            name: Some(RestartPolicyNameEnum::ON_FAILURE),
            maximum_retry_count: Some(most.into()),
        }),
        sysctls: Some(spec::hash_map(&service.sysctls)),
        cap_add: Some(service.cap_add.clone()),
        dns: Some(service.dns.clone()),
        dns_search: Some(service.dns_search.clone()),
        extra_hosts: Some(service.extra_hosts.clone()),
        nano_cpus: limits.nano_cpus(),
        memory: limits.bytes(),
        pids_limit: limits.pids.map(i64::from),
        memory_reservation: reserved.bytes(),
        // A plain engine has no scheduler that could reserve CPUs, so a reservation becomes CPU shares: 1024 per CPU.
        cpu_shares: reserved.nano_cpus().map(|nano| (nano / 976_562).min(262_144)),
        device_requests: (service.gpus() > 0).then(|| vec![gpus]),
        log_config: Some(HostConfigLogConfig {
            typ: Some(service.logging.driver.clone()),
            config: Some(spec::hash_map(&service.logging.options)),
        }),
        ..Default::default()
    };
    let aliases = [hostname.to_owned()].into_iter().chain(service.networks.default.aliases.clone()).collect();
    let endpoint = EndpointSettings { aliases: Some(aliases), ..Default::default() };
    let theirs = service.deploy.labels.clone().into_iter().chain(service.labels.clone()).collect();
    ContainerCreateBody {
        image: Some(service.image.clone()),
        hostname: Some(hostname.to_owned()),
        user: Some(service.user.clone()),
        entrypoint: Some(service.entrypoint.clone()),
        cmd: Some(service.command.clone()),
        env: Some(service.env_pairs()),
        labels: Some(spec::labels(record, Some(role), &theirs)),
        stop_signal: Some(service.stop_signal.clone()),
        stop_timeout: Some(seconds(&service.stop_grace_period)),
        healthcheck: spec::healthcheck(service),
        host_config: Some(host),
        networking_config: Some(NetworkingConfig {
            endpoints_config: Some(HashMap::from([(network, endpoint)])),
        }),
        ..Default::default()
    }
}
