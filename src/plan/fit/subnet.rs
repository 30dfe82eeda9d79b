//! A subnet with room for the run.

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use ipnet::Ipv4Net;

use crate::error::hinted;
use crate::plan::compose::{Network, Subnet};
use crate::plan::facts::Facts;

/// Swarm hands out /24s from the bottom of its default pool, so we take from the top half.
const POOL: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(10, 128, 0, 0), 9);
/// Enough to try all of `POOL` for the largest run.
const TRIES: u64 = 8192;

/// The longest prefix that holds the workers, the master, the gateway, the subnet's own two
/// addresses, and one more on each node that takes part.
fn prefix_for(workers: u32, nodes: u32) -> u8 {
    let addresses = workers + 4 + nodes.min(workers + 1);
    32 - addresses.next_power_of_two().ilog2() as u8
}

pub fn overlaps(a: &Ipv4Net, b: &Ipv4Net) -> bool {
    a.contains(b) || b.contains(a)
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

/// The subnets of a pool, starting at a position that `seed` chooses. They are visited in long strides, so that the
/// search soon leaves a range that is in use.
fn candidates(pool: Ipv4Net, prefix: u8, seed: u64) -> impl Iterator<Item = Ipv4Net> {
    let count = prefix.checked_sub(pool.prefix_len()).map_or(0, |bits| 1_u64 << bits);
    (0..count.min(TRIES)).map(move |step| {
        // `count` is a power of two, so an odd stride visits each index once.
        let index = (seed % count + step * 0x9e37_79b1) % count;
        Ipv4Net::new_assert((pool.network().to_bits() + (index << (32 - prefix)) as u32).into(), prefix)
    })
}

/// Checks the user's subnet, or picks one for a Swarm. The subnet that Swarm would choose is too small for a large run.
/// From Docker 27 on, Swarm also reuses the subnet of the run that has just ended, while the nodes still hold it
/// without the manager knowing. A small subnet that is picked at random is almost surely free.
pub fn settle(network: &mut Network, workers: u32, facts: Option<&Facts>, seed: u64) -> Result<()> {
    // An engine's own bridge networks hold 4,094 addresses or more.
    let is_swarm = facts.is_none_or(|facts| facts.is_swarm);
    let nodes = facts.map_or(workers + 1, |facts| if is_swarm { facts.nodes.len() as u32 } else { 0 });
    let overlap = |subnet: &Ipv4Net| {
        let facts = facts?;
        let network = facts.subnets.iter().find(|(_, used)| overlaps(used, subnet));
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
                "set another subnet in the override, or wait for the run that uses this one to end",
            ))
        });
    }
    let fits_swarms_own = prefix_for(workers, nodes) >= 24;
    // For a stack that is deployed by hand, we do not know which ranges are free, so Swarm chooses if its /24 is
    // enough.
    if !is_swarm || facts.is_none() && fits_swarms_own {
        return Ok(());
    }
    // Leave room for nodes that join while the run starts.
    let prefix = prefix_for(workers, workers + 1);
    let chosen = facts.iter().flat_map(|facts| &facts.address_pools).filter(|pool| !pool.contains(&POOL));
    let mut all = chosen.chain([&POOL]).flat_map(|pool| candidates(*pool, prefix, seed));
    let free = all.find(|subnet| overlap(subnet).is_none());
    ensure!(
        free.is_some() || fits_swarms_own,
        "no /{prefix} in {POOL} is free; name a subnet in an override"
    );
    network.ipam.config.extend(free.map(|subnet| Subnet { subnet }));
    Ok(())
}
