//! Fits the services to the nodes: default limits shrink, and what no node can give is refused.

use std::path::Path;

use anyhow::{Result, bail};

use super::constraint::Constraint;
use crate::error::hinted;
use crate::names::{Memory, Platform};
use crate::plan::Notice;
use crate::plan::compose::{Amounts, Cpus, Mount, Resources, SHARED_MEMORY, Service, Stack};
use crate::plan::facts::{Facts, Node};
use crate::plan::room::Demand;
use crate::text::{count, some_of};

const DEFAULT_CPUS: Cpus = Cpus::cores(4);
const DEFAULT_MEMORY: Memory = Memory::gb(8);
const DOCKERS_SHARED_MEMORY: Memory = Memory(64 << 20);

/// The nodes that can run a service. Swarm's scheduler ignores limits, so the service is also
/// given a constraint against each node that would take a container and then fail it.
pub fn place<'a>(
    role: &str,
    service: &mut Service,
    least: Option<u32>,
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
                format!(
                    "no suitable node for the {role}: the constraint '{text}' excludes every remaining node"
                ),
                hint,
            ));
        }
    }

    let mut able = allowed.clone();
    able.retain(|node| {
        platforms.is_empty() || node.platform.is_among(platforms) || !service.platform.is_empty()
    });
    if able.is_empty() {
        let (offered, needed) = (some_of(platforms.iter().map(Platform::to_string)), &allowed[0].platform);
        let hint = format!(
            "build it with compss_docker_gen_image on a base that has {needed}; a Swarm does not emulate other platforms"
        );
        return Err(hinted(format!("the image is for {offered}, and the nodes' platform is {needed}"), hint));
    }
    keep_large_enough(role, service, &mut able)?;
    if facts.is_swarm {
        check_room(role, service, least.unwrap_or(service.deploy.replicas), &able)?;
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

/// Reservations and `max_replicas_per_node` must leave room for the replicas that the start needs, on empty nodes.
fn check_room(role: &str, service: &Service, needed: u32, nodes: &[&Node]) -> Result<()> {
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
    if room < needed.into() {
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

/// Sets the worker limits that the user did not set: to the default, or to what the smallest node has if that is less.
pub fn default_limits(worker: &mut Service, nodes: &[&Node]) {
    let Resources { limits, reservations } = &mut worker.deploy.resources;
    let cpus = nodes.iter().map(|node| node.cpus).fold(DEFAULT_CPUS, Ord::min);
    let memory = nodes.iter().map(|node| node.memory.rounded_down()).fold(DEFAULT_MEMORY, Ord::min);
    limits.cpus = limits.cpus.or(reservations.cpus.max(Some(cpus)));
    limits.memory = limits.memory.or(reservations.memory.max(Some(memory)));
}

/// Like `default_limits`, for a queued run, which reserves its limits. The defaults shrink so that all `workers` fit
/// beside other people's services, which may never end, but they do not shrink below 1 CPU and 1 GB for that.
pub fn default_queued_limits(worker: &mut Service, workers: u32, nodes: &[&Node], facts: &Facts) {
    let per_node = u64::from(workers).div_ceil(nodes.len() as u64);
    let share_of = |node: &&Node| {
        let left = facts.left_on(node);
        let cpus = Cpus::cores(Cpus(left.cpus.0 / per_node).units()).min(node.cpus);
        Node { cpus, memory: Memory(left.memory.0 / per_node).max(Memory::gb(1)).min(node.memory), ..left }
    };
    let shares: Vec<_> = nodes.iter().map(share_of).collect();
    default_limits(worker, &shares.iter().collect::<Vec<_>>());
}

/// For `--queue`: on a Swarm, each container reserves all that it may take. A run that could never start is refused.
pub fn reserve(stack: &mut Stack, demand: &Demand, facts: &Facts) -> Result<()> {
    if let Err(room) = demand.fit(facts, &[]) {
        bail!(hinted(
            format!(
                "the run would wait for ever: even with no other runs, the cluster has {}",
                demand.shortage(room)
            ),
            "lower --w, --c-cpu-units or --c-memory; `runcompss-docker doctor` lists what the nodes have",
        ));
    }
    for service in stack.both_mut().into_iter().filter(|_| facts.is_swarm) {
        let Resources { limits, reservations } = &mut service.deploy.resources;
        reservations.cpus = reservations.cpus.max(limits.cpus);
        reservations.memory = reservations.memory.max(limits.memory);
    }
    Ok(())
}

/// Sizes `/dev/shm` at half of the memory limit, as on an ordinary machine, in place of Docker's 64 MB. A master
/// without a limit gets the same size as a worker.
pub fn default_shared_memory(stack: &mut Stack) {
    let workers = stack.services.worker.memory_limit();
    for service in stack.both_mut() {
        let size = service.memory_limit().or(workers).map(|limit| Memory(limit.0 / 2));
        if let Some(size) = size.filter(|size| *size > DOCKERS_SHARED_MEMORY)
            && !service.volumes.iter().any(|mount| Path::new(SHARED_MEMORY).starts_with(&mount.target))
        {
            service.mount(Mount::shared_memory(size));
        }
    }
}

/// Warns if the workers together need more than the cluster has. A limit is only a ceiling, so default limits may add
/// up to more without a warning. What counts is the limits that the user `asked` for, and the `heap` that each worker's
/// JVM will fill.
pub fn oversubscription(asked: &Service, heap: Option<Memory>, nodes: &[&Node]) -> Option<Notice> {
    let (limits, workers) = (&asked.deploy.resources.limits, u64::from(asked.deploy.replicas));
    let has_cpus = Cpus(nodes.iter().map(|node| node.cpus.0).sum());
    let has_memory = Memory(nodes.iter().map(|node| node.memory.0).sum());
    let too_much = |each: Option<Memory>| Some(Memory(each?.0 * workers)).filter(|all| *all > has_memory);
    let cpus = limits.cpus.map(|each| Cpus(each.0 * workers)).filter(|all| *all > has_cpus);
    let excess: Vec<_> = (cpus.map(|all| format!("{all} of {has_cpus}")).into_iter())
        .chain(too_much(limits.memory).map(|all| format!("{all} of {has_memory}")))
        .collect();
    let warning = match too_much(heap) {
        _ if !excess.is_empty() => {
            format!("the workers together ask for more than the cluster has: {}", excess.join(", and "))
        }
        Some(all) if limits.memory.is_none() => format!(
            "the workers' JVMs may take {all} together, and the cluster has {has_memory}; lower --w or --c-memory"
        ),
        _ => return None,
    };
    Some(Notice::Warning(warning))
}
