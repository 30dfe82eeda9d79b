//! `--compose-override`: the user's files, merged over the stack as Compose would merge them.

mod deploy;
mod field;
mod interpolate;
mod lookup;
mod network;
mod service;
mod volumes;
mod yaml;

use std::cell::RefCell;

use anyhow::{Result, anyhow};

pub use field::Source;
pub use interpolate::Variables;

use super::Request;
use crate::error::{Mistakes, hinted};
use field::Field;

pub fn apply(request: &mut Request, text: &str, source: &Source<'_>) -> Result<()> {
    let root =
        yaml::parse(text).map_err(|(line, what)| anyhow!("{}:{line}: {what}", source.file.display()))?;
    let workers = request.workers();
    let Request { stack, swarm_only, .. } = request;
    let (unexpanded, budget) = (RefCell::default(), &interpolate::Budget::default());
    Field { source, path: String::new(), node: &root, unexpanded: &unexpanded, budget }.keys(
        &["version", "services", "networks", "volumes"],
        |key, field| match key {
            "services" => field.keys(&["master", "worker"], |name, field| {
                let service =
                    if name == "master" { &mut stack.services.master } else { &mut stack.services.worker };
                service::merge(service, &field, swarm_only)
            }),
            "networks" => field.keys(&["default"], |_, field| {
                network::merge(&mut stack.networks.default, &field, workers, swarm_only)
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
