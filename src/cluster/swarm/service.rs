//! A service of the compose model, as Swarm's API takes it.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow};
use bollard::models::*;

use crate::cluster::spec;
use crate::plan::Record;
use crate::plan::compose::{Amounts, FileMount, Service, Stack, seconds};
use crate::protocol::TASK_VARIABLE;

/// `ids` has the id of each config and secret, by its key in the stack.
pub fn translate(
    role: &str,
    service: &Service,
    stack: &Stack,
    record: &Record,
    ids: &BTreeMap<String, String>,
) -> Result<ServiceSpec> {
    let deploy = &service.deploy;
    let network = NetworkAttachmentConfig {
        target: Some(spec::name(record, "default")),
        aliases: Some(service.networks.default.aliases.clone()),
        driver_opts: None,
    };
    let spread = |label: &String| Some(TaskSpecPlacementSpread { spread_descriptor: Some(label.clone()) });
    let task = TaskSpec {
        container_spec: Some(container(service, stack, record, ids)),
        resources: Some(resources(&deploy.resources.limits, &deploy.resources.reservations)),
        restart_policy: Some(TaskSpecRestartPolicy {
            condition: Some(deploy.restart_policy.condition.parse().map_err(|why: String| anyhow!(why))?),
            max_attempts: deploy.restart_policy.max_attempts.map(i64::from),
            delay: Some(seconds(&deploy.restart_policy.delay) * 1_000_000_000),
            window: None,
        }),
        placement: Some(TaskSpecPlacement {
            constraints: Some(deploy.placement.constraints.clone()),
            preferences: Some(
                deploy
                    .placement
                    .preferences
                    .iter()
                    .map(|p| TaskSpecPlacementPreferences { spread: spread(&p.spread) })
                    .collect(),
            ),
            max_replicas: deploy.placement.max_replicas_per_node.map(i64::from),
            platforms: None,
        }),
        networks: Some(vec![network]),
        log_driver: Some(TaskSpecLogDriver {
            name: Some(service.logging.driver.clone()),
            options: Some(spec::hash_map(&service.logging.options)),
        }),
        ..Default::default()
    };
    Ok(ServiceSpec {
        name: Some(spec::name(record, role)),
        labels: Some(spec::labels(record, Some(role), &deploy.labels)),
        task_template: Some(task),
        mode: Some(ServiceSpecMode {
            replicated: Some(ServiceSpecModeReplicated { replicas: Some(deploy.replicas.into()) }),
            ..Default::default()
        }),
        endpoint_spec: Some(EndpointSpec {
            mode: Some(deploy.endpoint_mode.parse().map_err(|why: String| anyhow!(why))?),
            ports: None,
        }),
        ..Default::default()
    })
}

fn container(
    service: &Service,
    stack: &Stack,
    record: &Record,
    ids: &BTreeMap<String, String>,
) -> TaskSpecContainerSpec {
    let root = || Some("0".to_owned());
    let config = |file: &FileMount| TaskSpecContainerSpecConfigs {
        file: Some(TaskSpecContainerSpecFile1 {
            name: Some(file.target.clone()),
            uid: root(),
            gid: root(),
            mode: file.mode.or(Some(0o444)),
        }),
        config_id: ids.get(&file.source).cloned(),
        config_name: Some(spec::name(record, &file.source)),
        runtime: None,
    };
    let secret = |file: &FileMount| TaskSpecContainerSpecSecrets {
        file: Some(TaskSpecContainerSpecFile {
            name: Some(file.target.clone()),
            uid: root(),
            gid: root(),
            mode: file.mode,
        }),
        secret_id: ids.get(&file.source).cloned(),
        secret_name: Some(spec::name(record, &file.source)),
    };
    let hosts = service.extra_hosts.iter().filter_map(|pair| pair.split_once(':'));
    TaskSpecContainerSpec {
        image: Some(service.image.clone()),
        hostname: Some(service.hostname.clone()),
        user: Some(service.user.clone()),
        init: Some(service.init),
        command: Some(service.entrypoint.clone()),
        args: Some(service.command.clone()),
        // A worker tells the master which task it is, so that a loss can be matched with its reason.
        env: Some([service.env_pairs(), vec![[TASK_VARIABLE, "={{.Task.ID}}"].concat()]].concat()),
        labels: Some(spec::labels(record, None, &service.labels)),
        mounts: Some(spec::mounts(service, stack)),
        ulimits: Some(spec::ulimits(service)),
        sysctls: Some(spec::hash_map(&service.sysctls)),
        capability_add: Some(service.cap_add.clone()),
        dns_config: Some(TaskSpecContainerSpecDnsConfig {
            nameservers: Some(service.dns.clone()),
            search: Some(service.dns_search.clone()),
            options: None,
        }),
        hosts: Some(hosts.map(|(host, address)| format!("{address} {host}")).collect()),
        stop_signal: Some(service.stop_signal.clone()),
        stop_grace_period: Some(seconds(&service.stop_grace_period) * 1_000_000_000),
        health_check: spec::healthcheck(service),
        configs: Some(service.configs.iter().map(config).collect()),
        secrets: Some(service.secrets.iter().map(secret).collect()),
        ..Default::default()
    }
}

fn resources(limits: &Amounts, reserved: &Amounts) -> TaskSpecResources {
    let generic = reserved.generic_resources.iter().map(|resource| GenericResourcesInner {
        discrete_resource_spec: Some(GenericResourcesInnerDiscreteResourceSpec {
            kind: Some(resource.discrete_resource_spec.kind.clone()),
            value: Some(resource.discrete_resource_spec.value.into()),
        }),
        named_resource_spec: None,
    });
    TaskSpecResources {
        limits: Some(Limit {
            nano_cpus: limits.nano_cpus(),
            memory_bytes: limits.bytes(),
            pids: limits.pids.map(i64::from),
        }),
        reservations: Some(ResourceObject {
            nano_cpus: reserved.nano_cpus(),
            memory_bytes: reserved.bytes(),
            generic_resources: Some(generic.collect()),
        }),
        ..Default::default()
    }
}
