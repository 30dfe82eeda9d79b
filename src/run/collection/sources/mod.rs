//! The routes by which a run's files reach the `Assembly` that builds the results folder. Each route lists what the
//! containers have, and then transfers the files that this machine lacks.

mod container;
mod live;
mod log;

use std::sync::Arc;

use anyhow::Result;
use tokio::task::spawn_blocking;

pub use container::FromContainer;
pub use live::FromLiveRun;
pub use log::FromLog;

use super::Shared;
use crate::legacy;
use crate::results::{Assembly, Remarks, Wanted};
use crate::transfer::Part;

/// The parts to ask for once a run has ended. The workers' changes need no request of their own: they arrive in full
/// with the master's manifest.
pub const MASTERS_PARTS: [Part; 2] = [Part::Context, Part::Logs];

pub trait Route {
    /// Adds the part's manifest, if it has one, and whatever comes with it. False if there is no such part.
    async fn list(&mut self, part: Part, assembly: &Shared<Assembly>) -> Result<bool>;
    /// Adds the `wanted` files to the assembly, or with `None` all files of the part.
    async fn send(
        &mut self,
        part: Part,
        wanted: Option<Arc<Wanted>>,
        assembly: &Shared<Assembly>,
    ) -> Result<()>;
}

pub async fn assemble(
    route: &mut impl Route,
    parts: impl IntoIterator<Item = Part>,
    assembly: Assembly,
) -> Result<Remarks> {
    let assembly = Shared::new(assembly);
    for part in parts {
        match (part, add(route, part, &assembly).await) {
            (Part::Worker(number), Err(error)) => {
                assembly.run(move |it| it.refuse(number, format!("{error:#}"))).await?
            }
            (_, added) => added?,
        }
    }
    let assembly = assembly.into_inner()?;
    spawn_blocking(move || assembly.finish()).await?
}

async fn add(route: &mut impl Route, part: Part, assembly: &Shared<Assembly>) -> Result<()> {
    if !route.list(part, assembly).await? {
        return Ok(());
    }
    match assembly.run(move |it| it.wanted(part)).await? {
        Some(wanted) if wanted.files().next().is_none() => Ok(()),
        wanted => route.send(part, wanted, assembly).await,
    }
}

fn add_gathered(assembly: &mut Assembly, gathered: impl std::io::Read, has_agent: bool) -> Result<()> {
    if has_agent { assembly.add_gathered(gathered) } else { legacy::add_gathered(assembly, gathered) }
}
