//! Fits the services to the nodes: default limits shrink, and what no node can give is refused.

use anyhow::{Result, bail};

use super::Notice;
use super::compose::{Amounts, Cpus, Service};
use super::constraint::Constraint;
use super::facts::{Facts, Node};
use crate::error::hinted;
use crate::names::{Memory, Platform};
use crate::text::{count, some_of};

const DEFAULT_CPUS: Cpus = Cpus::cores(4);
const DEFAULT_MEMORY: Memory = Memory::gb(8);

/// The nodes that can run a service. Swarm's scheduler ignores limits, so the service is also
/// given a constraint against each node that would take a container and then fail it.
pub fn place<'a>(
    role: &str,
    service: &mut Service,
    facts: &'a Facts,
    platforms: &[Platform],
) -> Result<Vec<&'a Node>> {
    let mut allowed: Vec<_> = facts.available().collect();
    if allowed.is_empty() {
        let states = facts
            .nodes
            .iter()
            .map(|node| format!("{} is {}", node.hostname, node.unavailable.unwrap_or_default()));
        return Err(hinted(format!("no node takes containers: {}", some_of(states)), "see `docker node ls`"));
    }
    for text in &service.deploy.placement.constraints {
        let constraint: Constraint = text.parse()?;
        allowed.retain(|node| constraint.allows(node));
        if allowed.is_empty() {
            let hint = "change the override, or label a node with `docker node update --label-add`";
            return Err(hinted(
                format!("no suitable node for the {role}: none is left by the constraint '{text}'"),
                hint,
            ));
        }
    }

    let mut able = allowed.clone();
    able.retain(|node| {
        platforms.is_empty() || platforms.iter().any(|platform| platform.matches(&node.platform))
    });
    if able.is_empty() {
        let (offered, needed) = (some_of(platforms.iter().map(Platform::to_string)), &allowed[0].platform);
        let hint = format!("build it with compss_docker_gen_image on a base that has {needed}");
        return Err(hinted(format!("the image is for {offered}, and the nodes' platform is {needed}"), hint));
    }
    keep_large_enough(role, service, &mut able)?;
    if facts.is_swarm {
        check_room(role, service, &able)?;
        check_generic_support(service, facts)?;
    }

    let unable = allowed.iter().filter(|node| !able.iter().any(|fits| fits.id == node.id));
    service.deploy.placement.constraints.extend(unable.map(|node| format!("node.id != {}", node.id)));
    Ok(able)
}

fn keep_large_enough(role: &str, service: &Service, nodes: &mut Vec<&Node>) -> Result<()> {
    let (limits, reserved) = (&service.deploy.resources.limits, &service.deploy.resources.reservations);
    let refuse = |asked: String, most: String, flag: &str| {
        let lower = if role == "worker" {
            format!("lower {flag}, or the override's figure")
        } else {
            "lower the override's figure".into()
        };
        hinted(format!("no node can give the {role} {asked}: the largest has {most}"), lower)
    };
    if let (Some(asked), Some(most)) =
        (limits.cpus.max(reserved.cpus), nodes.iter().map(|node| node.cpus).max())
    {
        nodes.retain(|node| node.cpus >= asked);
        if nodes.is_empty() {
            return Err(refuse(asked.to_string(), most.to_string(), "--c-cpu-units"));
        }
    }
    if let (Some(asked), Some(most)) =
        (limits.memory.max(reserved.memory), nodes.iter().map(|node| node.memory).max())
    {
        nodes.retain(|node| node.memory >= asked);
        if nodes.is_empty() {
            return Err(refuse(format!("{asked} of memory"), most.to_string(), "--c-memory"));
        }
    }
    Ok(())
}

/// Reservations and `max_replicas_per_node` must leave room for every replica on empty nodes.
fn check_room(role: &str, service: &Service, nodes: &[&Node]) -> Result<()> {
    let Amounts { cpus, memory, generic_resources, .. } = &service.deploy.resources.reservations;
    let room_on = |node: &Node| {
        let generic = generic_resources.iter().map(|wanted| {
            let wanted = &wanted.discrete_resource_spec;
            let has: u32 =
                node.generic.iter().filter(|(kind, _)| *kind == wanted.kind).map(|(_, units)| units).sum();
            (u64::from(has / wanted.value), format!("{} '{}'", wanted.value, wanted.kind))
        });
        let per_node = service.deploy.placement.max_replicas_per_node;
        (cpus.map(|cpus| (node.cpus.0 / cpus.0, cpus.to_string())).into_iter())
            .chain(memory.map(|memory| (node.memory.0 / memory.0, memory.to_string())))
            .chain(per_node.map(|most| (most.into(), format!("1/{most} of a node"))))
            .chain(generic)
            .min()
    };
    let Some(rooms) = nodes.iter().map(|node| room_on(node)).collect::<Option<Vec<_>>>() else {
        return Ok(());
    };
    let room: u64 = rooms.iter().map(|(room, _)| room).sum();
    if room < service.deploy.replicas.into() {
        bail!(hinted(
            format!(
                "no suitable node: the cluster has room for {}, since each reserves {}",
                count(room as usize, role),
                rooms[0].1
            ),
            "ask for fewer workers, or reserve less in the override; `runcompss-docker doctor` lists what the nodes have",
        ));
    }
    Ok(())
}

/// Before Docker 23.0.2, Swarm rejects a task with a generic resource as soon as its node joins an
/// overlay network (moby/moby#44378).
fn check_generic_support(service: &Service, facts: &Facts) -> Result<()> {
    match facts.docker_version {
        Some(version @ ..23) if !service.deploy.resources.reservations.generic_resources.is_empty() => {
            Err(hinted(
                format!("a Swarm on Docker {version} cannot give GPUs or other generic resources to a run"),
                "upgrade the managers to Docker 23.0.2 or later",
            ))
        }
        _ => Ok(()),
    }
}

/// Gives the workers the limits that the user left open: the default, or what the smallest node has.
pub fn default_limits(worker: &mut Service, nodes: &[&Node], notices: &mut Vec<Notice>) {
    let resources = &mut worker.deploy.resources;
    if resources.limits.cpus.is_none() {
        let cpus = nodes.iter().map(|node| node.cpus).fold(DEFAULT_CPUS, Ord::min);
        if cpus < DEFAULT_CPUS {
            notices.push(Notice::Note(format!(
                "each worker gets {cpus}, since a node does not have the default of {DEFAULT_CPUS}"
            )));
        }
        resources.limits.cpus = resources.reservations.cpus.max(Some(cpus));
    }
    if resources.limits.memory.is_none() {
        let memory = nodes.iter().map(|node| node.memory.rounded_down()).fold(DEFAULT_MEMORY, Ord::min);
        if memory < DEFAULT_MEMORY {
            notices.push(Notice::Note(format!(
                "each worker gets {memory}, since a node does not have the default of {DEFAULT_MEMORY}"
            )));
        }
        resources.limits.memory = resources.reservations.memory.max(Some(memory));
    }
}

pub fn oversubscription(worker: &Service, nodes: &[&Node]) -> Option<Notice> {
    let (limits, workers) = (&worker.deploy.resources.limits, u64::from(worker.deploy.replicas));
    let (cpus, memory) = (Cpus(limits.cpus?.0 * workers), Memory(limits.memory?.0 * workers));
    let has_cpus = Cpus(nodes.iter().map(|node| node.cpus.0).sum());
    let has_memory = Memory(nodes.iter().map(|node| node.memory.0).sum());
    let excess: Vec<_> = [
        (cpus > has_cpus).then(|| format!("{cpus} of {has_cpus}")),
        (memory > has_memory).then(|| format!("{memory} of {has_memory}")),
    ]
    .into_iter()
    .flatten()
    .collect();
    (!excess.is_empty()).then(|| {
        Notice::Warning(format!(
            "the workers together ask for more than the cluster has: {}",
            excess.join(", and ")
        ))
    })
}
