//! `--compose-override`: the user's files, merged over the stack as Compose would merge them.

mod deploy;
mod field;
mod interpolate;
mod volumes;
mod yaml;

use std::cell::RefCell;

use anyhow::{Result, anyhow};
use ipnet::Ipv4Net;

pub use field::Source;
pub use interpolate::Variables;

use super::compose::{Network, Service, Setting, Subnet, Ulimit};
use super::{Request, subnet};
use crate::error::{Mistakes, hinted};
use field::Field;

const MTU: &str = "com.docker.network.driver.mtu";
const ULIMITS: [&str; 15] = [
    "core",
    "cpu",
    "data",
    "fsize",
    "locks",
    "memlock",
    "msgqueue",
    "nice",
    "nofile",
    "nproc",
    "rss",
    "rtprio",
    "rttime",
    "sigpending",
    "stack",
];

pub fn apply(request: &mut Request, text: &str, source: &Source<'_>) -> Result<()> {
    let root =
        yaml::parse(text).map_err(|(line, what)| anyhow!("{}:{line}: {what}", source.file.display()))?;
    let workers = request.workers();
    let Request { stack, swarm_only, .. } = request;
    let unexpanded = RefCell::default();
    Field { source, path: String::new(), node: &root, unexpanded: &unexpanded }.keys(
        &["version", "services", "networks", "volumes"],
        |key, field| match key {
            "services" => field.keys(&["master", "worker"], |name, field| {
                let service =
                    if name == "master" { &mut stack.services.master } else { &mut stack.services.worker };
                merge_service(service, &field, swarm_only)
            }),
            "networks" => field.keys(&["default"], |_, field| {
                merge_network(&mut stack.networks.default, &field, workers, swarm_only)
            }),
            "volumes" => field.entries(|name, field| {
                volumes::declare(stack.volumes.entry(name.to_owned()).or_default(), name, &field)
            }),
            _ => Ok(()), // Compose itself ignores the version
        },
    )?;
    stack.unexpanded.extend(unexpanded.take());
    Ok(())
}

/// The checks that need every override, since a later one may complete an earlier one.
pub fn finish(request: &mut Request) -> Result<()> {
    let mut mistakes = Mistakes::default();
    mistakes.check(volumes::link(&mut request.stack));
    for (service, role) in request.stack.both_mut().into_iter().zip(["master", "worker"]) {
        mistakes.check(deploy::check_reservations(service, role));
    }
    mistakes.finish()
}

pub(super) fn refuse_swarm_only(request: &Request) -> Result<()> {
    let refuse = |place| {
        hinted(
            format!("{place}: this needs a Swarm, and the engine is not a manager"),
            "leave it out, or name a manager with --s",
        )
    };
    Mistakes(request.swarm_only.iter().map(refuse).collect()).finish()
}

fn merge_service(service: &mut Service, field: &Field<'_>, swarm_only: &mut Vec<String>) -> Result<()> {
    field.keys(&["environment", "volumes", "labels", "ulimits", "deploy"], |key, field| match key {
        "environment" => field.pairs(|name, setting, field| {
            let inherited =
                || Some(Setting { value: field.source.variables.get(name)?.clone(), private: true });
            match setting.or_else(inherited) {
                Some(setting) => service.environment.insert(name.to_owned(), setting),
                None => service.environment.remove(name),
            };
            Ok(())
        }),
        "volumes" => field.items(|item| {
            let mount = volumes::mount(&item)?;
            service.volumes.retain(|earlier| earlier.target != mount.target);
            service.volumes.push(mount);
            Ok(())
        }),
        "labels" => field.merge_into(&mut service.labels),
        "ulimits" => field.keys(&ULIMITS, |name, field| {
            service.ulimits.insert(name.to_owned(), ulimit(&field)?);
            Ok(())
        }),
        _ => deploy::merge(&mut service.deploy, &field, swarm_only),
    })
}

fn ulimit(field: &Field<'_>) -> Result<Ulimit> {
    let number = |field: &Field<'_>| field.parse::<i64>("a whole number, or -1 for no limit");
    if !field.is_mapping() {
        return number(field).map(|both| Ulimit { soft: both, hard: both });
    }
    let (mut soft, mut hard) = (None, None);
    field.keys(&["soft", "hard"], |key, field| {
        *(if key == "soft" { &mut soft } else { &mut hard }) = Some(number(&field)?);
        Ok(())
    })?;
    soft.zip(hard)
        .map(|(soft, hard)| Ulimit { soft, hard })
        .ok_or_else(|| field.fault("give both soft and hard"))
}

fn merge_network(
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
                    field.blame(subnet::check_size(subnet, workers, 0))
                })
            })?;
            network.ipam.config = subnets;
            if network.ipam.config.len() > 1 { Err(field.fault("a run has one subnet")) } else { Ok(()) }
        }),
    })
}
