//! Images: a context directory becomes layers on a base, in a registry or in an engine.

mod base;
mod config;
mod context;
pub mod credentials;
mod gzip;
mod ignore;
mod layer;
pub mod local;
mod manifest;
mod push;
mod registry;
pub mod resolve;
mod split;

use std::sync::Arc;

use anyhow::Result;

use crate::engine::{Endpoint, Engine};
use crate::names::{ContextDir, ImageRef, Platform, RunId};
use crate::report::Report;
use context::Context;

#[derive(Debug, Clone)]
pub struct Build {
    pub context: ContextDir,
    pub base: ImageRef,
    /// Empty means every platform of the base.
    pub platforms: Vec<Platform>,
    pub insecure_registries: Vec<String>,
}

/// Pushes the image and returns its name with the digest. An engine is used only for a base
/// that no registry gives.
pub async fn push(build: &Build, name: &ImageRef, report: &Report) -> Result<ImageRef> {
    let (target, base, context) = tokio::join!(
        push::Target::open(build, name),
        base::Base::fetch(build),
        Context::scan(&build.context, report)
    );
    let context = Arc::new(context?);
    let digest = match base {
        Ok(base) => target?.push(build, &base.narrowed(build)?, context, report).await?,
        Err(missing) => {
            let Some(engine) = engine_holding(&build.base).await else { return Err(missing) };
            // Only a login that was refused is final: the engine may reach what we cannot.
            if let Some(refused) = target.err().filter(registry::is_denial) {
                return Err(refused);
            }
            report.note(&format!(
                "using {} from the local engine, since {}",
                build.base,
                missing.root_cause()
            ));
            local::load(&engine, build, context, name, None, report).await?;
            local::push(&engine, name, report).await?
        }
    };
    Ok(name.with_digest(&digest))
}

async fn engine_holding(image: &ImageRef) -> Option<Engine> {
    let engine = Engine::connect(Endpoint::choose(None).ok()?).await.ok()?;
    engine.docker.inspect_image(&image.to_string()).await.is_ok().then_some(engine)
}

/// Builds the image in an engine. One that is built for a run is removed with it.
pub async fn build_in(
    engine: &Engine,
    build: &Build,
    name: &ImageRef,
    run: Option<&RunId>,
    report: &Report,
) -> Result<()> {
    let context = Context::scan(&build.context, report).await?;
    local::load(engine, build, Arc::new(context), name, run, report).await
}
