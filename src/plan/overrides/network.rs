//! The network `default`: its subnet and its driver's options.

use anyhow::Result;
use ipnet::Ipv4Net;

use super::field::Field;
use crate::plan::compose::{Network, Subnet};
use crate::plan::fit::subnet;

const MTU: &str = "com.docker.network.driver.mtu";

pub fn merge(
    network: &mut Network,
    field: &Field<'_>,
    workers: u32,
    swarm_only: &mut Vec<String>,
) -> Result<()> {
    field.keys(&["driver", "driver_opts", "ipam", "labels"], |key, field| match key {
        "driver" if field.text()? == network.driver => Ok(()),
        "driver" => Err(field.fault("a run's network is an overlay")),
        "labels" => field.merge_into(&mut network.labels),
        "driver_opts" => field.keys(&[MTU, "encrypted"], |option, field| {
            if option == MTU {
                let mtu: u16 = field.parse("an MTU in bytes")?;
                network.driver_opts.insert(MTU.into(), mtu.to_string());
            } else if field.text().is_ok_and(|text| !text.is_empty()) && !field.flag()? {
                // Docker encrypts whenever the option is there, whatever its value.
                network.driver_opts.remove(option);
            } else {
                swarm_only.push(field.place());
                network.driver_opts.insert(option.into(), "true".into());
            }
            Ok(())
        }),
        _ => field.keys(&["config"], |_, field| {
            let mut subnets = Vec::new();
            field.items(|item| {
                item.keys(&["subnet"], |_, field| {
                    let subnet = field.parse::<Ipv4Net>("an IPv4 subnet such as 10.200.0.0/22")?.trunc();
                    subnets.push(Subnet { subnet });
                    field.with_location(subnet::check_size(subnet, workers, 0))
                })
            })?;
            network.ipam.config = subnets;
            if network.ipam.config.len() > 1 { Err(field.fault("a run has one subnet")) } else { Ok(()) }
        }),
    })
}
