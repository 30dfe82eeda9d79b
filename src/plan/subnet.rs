//! A subnet with room for the run.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use ipnet::Ipv4Net;

use super::compose::{Network, Subnet};
use super::facts::Facts;
use crate::error::hinted;

/// Swarm hands out /24s from the bottom of 10.0.0.0/8, so large runs take from the top half.
const POOL: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 128, 0, 0), 9);

/// The longest prefix that holds the workers, the master, the gateway, the subnet's own two
/// addresses, and one more on each node that takes part.
fn prefix_for(workers: u32, nodes: u32) -> u8 {
    let addresses = workers + 4 + nodes.min(workers + 1);
    32 - addresses.next_power_of_two().ilog2() as u8
}

pub fn check_size(subnet: Ipv4Net, workers: u32, nodes: u32) -> Result<()> {
    let prefix = prefix_for(workers, nodes);
    if subnet.prefix_len() > prefix {
        let hint = format!("use a /{prefix} or larger, or leave the subnet out");
        return Err(hinted(
            format!("the subnet {subnet} is too small for {workers} workers and a master"),
            hint,
        ));
    }
    Ok(())
}

/// Checks the user's subnet, or picks one if Docker's own would be too small. `seed` keeps runs
/// that start together from picking the same one.
pub fn settle(network: &mut Network, workers: u32, facts: Option<&Facts>, seed: u64) -> Result<()> {
    // An engine's own bridge networks hold 4,094 addresses or more.
    let is_swarm = facts.is_none_or(|facts| facts.is_swarm);
    let nodes = facts.map_or(workers + 1, |facts| if is_swarm { facts.nodes.len() as u32 } else { 0 });
    let overlap = |subnet: &Ipv4Net| {
        let facts = facts?;
        let network = facts.subnets.iter().find(|(_, used)| used.contains(subnet) || subnet.contains(used));
        let node = facts
            .nodes
            .iter()
            .find(|node| node.address.parse::<Ipv4Addr>().is_ok_and(|ip| subnet.contains(&ip)));
        (network.map(|(name, used)| format!("the network {name} ({used})")))
            .or(node.map(|node| format!("the address of the node {}", node.hostname)))
    };
    if let Some(Subnet { subnet }) = network.ipam.config.first() {
        check_size(*subnet, workers, if facts.is_some() { nodes } else { 0 })?;
        return overlap(subnet).map_or(Ok(()), |other| {
            Err(hinted(
                format!("the subnet {subnet} overlaps {other}"),
                "give the override another, or wait for the run that has it",
            ))
        });
    }
    let prefix = prefix_for(workers, nodes);
    if is_swarm && prefix < 24 {
        let mut candidates: Vec<_> = POOL.subnets(prefix)?.collect();
        let first = (seed % candidates.len() as u64) as usize;
        candidates.rotate_left(first);
        let free = candidates.into_iter().find(|subnet| overlap(subnet).is_none());
        let subnet =
            free.with_context(|| format!("no /{prefix} in {POOL} is free; name a subnet in an override"))?;
        network.ipam.config.push(Subnet { subnet });
    }
    Ok(())
}
