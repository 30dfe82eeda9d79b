//! The agents that this client carries, one for each processor that it was built for, and how they reach a container.

use anyhow::Result;

use super::Files;
use super::compose::{FileMount, FileSource, Stack};
use crate::error::hinted;
use crate::names::Platform;
use crate::protocol::FILES_DIR;

/// An agent in gzip, with its processor as `uname -m` names it.
pub type Agent = (&'static str, &'static [u8]);

/// The agents that `build.rs` has built and embedded in this client.
pub const EMBEDDED: &[Agent] = include!(concat!(env!("OUT_DIR"), "/agents.rs"));
pub const LAUNCH_SCRIPT: &str = include_str!("../../docker/launch.sh");
/// The size of each part of an agent, since a Swarm secret must be smaller than 500 KiB. A config holds more, but every
/// listing of the configs would then carry the agent's bytes too.
const PART: usize = 500 * 1024 - 1;

fn architecture(machine: &str) -> String {
    Platform::new("linux", machine, None).architecture
}

/// The agent for each of the nodes' platforms. Even when the image is emulated, the agent is the one for the node's own
/// processor.
pub fn choose<'a>(
    carried: &[Agent],
    platforms: impl IntoIterator<Item = &'a Platform>,
) -> Result<Vec<Agent>> {
    let of = |platform: &Platform| {
        let found = carried.iter().find(|(machine, _)| architecture(machine) == platform.architecture);
        found.copied().ok_or_else(|| missing(platform))
    };
    let mut chosen = platforms.into_iter().map(of).collect::<Result<Vec<_>>>()?;
    chosen.sort_by_key(|(machine, _)| *machine);
    chosen.dedup_by_key(|(machine, _)| *machine);
    Ok(chosen)
}

/// Every carried agent, for a stack whose nodes are not known.
pub fn all(carried: &[Agent]) -> Result<Vec<Agent>> {
    if carried.is_empty() { Err(missing(&Platform::new("linux", "amd64", None))) } else { Ok(carried.into()) }
}

fn missing(platform: &Platform) -> anyhow::Error {
    let processors = include!("../protocol/processors.in");
    let hint = match processors.iter().find(|(machine, _)| architecture(machine) == platform.architecture) {
        Some((_, processor)) => format!(
            "in a checkout of its source, run: rustup target add {processor}-unknown-linux-musl && cargo install \
             --locked --force --path ."
        ),
        None => "keep the run off such nodes, with a constraint on node.platform.arch in an override".into(),
    };
    hinted(format!("this build of runcompss-docker has no agent for the nodes' platform, {platform}"), hint)
}

/// Splits the agents into parts, and gives those to both services as secrets. `docker/launch.sh` joins the parts again.
/// Returns the secrets' contents.
pub fn add(stack: &mut Stack, agents: &[Agent]) -> Files {
    let parts = agents.iter().flat_map(|(machine, gzip)| {
        gzip.chunks(PART)
            .enumerate()
            .map(move |(number, part)| (format!("agent-{machine}.{number}"), part.to_vec()))
    });
    let parts: Files = parts.collect();
    for name in parts.keys() {
        stack.secrets.insert(name.clone(), FileSource { file: format!("./{name}") });
        let mount =
            FileMount { source: name.clone(), target: format!("{FILES_DIR}/{name}"), mode: Some(0o400) };
        stack.both_mut().into_iter().for_each(|service| service.secrets.push(mount.clone()));
    }
    parts
}
