//! Turns a context directory into layers on a base image, in a registry or in an engine. On a Swarm with no registry,
//! the layers are sent to the nodes without building an image.

mod config;
mod context;
mod data;
mod job;
mod layer;
pub mod local;
mod push;
mod registry;
mod requirements;
pub mod resolve;
mod send;
mod setup;
mod source;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use bollard::query_parameters::RemoveImageOptions;

pub use context::{Rules, check_ignore_file, hash_top_entries};
pub use data::{Data, Dataset};
pub use registry::{credentials, refusal};
pub use requirements::Requirements;
pub use send::{Payload, Upload};
pub use setup::Script;
pub use source::{ImageSource, RunImage};

use crate::engine::Engine;
use crate::labels;
use crate::names::{ContextDir, ImageRef, Platform, RunId};
use crate::plan::Recipe;
use crate::report::Report;
use context::{Context, hazards};
use layer::Times;
use local::load;
use push::base::Base;
use resolve::Resolved;

/// Not `latest`: from COMPSs 4.0 on, that image has no OpenSSH, no Python and no NIO adaptor.
pub const DEFAULT_BASE: &str = "compss/compss:3.4";

#[derive(Debug, Clone)]
pub struct Build {
    pub context: ContextDir,
    pub base: ImageRef,
    /// Empty means every platform of the base.
    pub platforms: Vec<Platform>,
    pub insecure_registries: Vec<String>,
    /// Files with keys or credentials, which stay out even if they are in the context.
    pub private_files: Vec<PathBuf>,
    pub requirements: Option<Requirements>,
    pub setup: Option<Script>,
    /// The paths of `--data`, which stay out of the context.
    pub data: Vec<PathBuf>,
    /// From `SOURCE_DATE_EPOCH`.
    pub created: Option<jiff::Timestamp>,
}

impl Build {
    /// Whether anything runs in the base, and so needs an engine of the image's platform.
    fn runs_in_base(&self) -> bool {
        self.requirements.is_some() || self.setup.is_some()
    }

    /// The rules for scanning one of the user's directories, which leave out the private files and the data.
    pub fn rules(&self) -> Rules {
        Rules { private_files: self.private_files.clone(), data: self.data.clone(), ..Rules::default() }
    }

    pub fn recipe(&self) -> Recipe {
        Recipe {
            setup: self.setup.as_ref().map(|script| script.recipe(&self.context)),
            pip: self.requirements.as_ref().map(Requirements::recipe),
        }
    }
}

/// The cluster that an image is built for.
pub struct Destination<'a> {
    pub engine: &'a Engine,
    /// The platforms of the cluster's nodes.
    pub platforms: &'a [Platform],
}

/// Builds the image and pushes it straight to its registry. An engine is used only to run `--setup` and pip, and when
/// the base cannot be read from a registry.
pub async fn push(
    build: &Build,
    name: &ImageRef,
    cluster: Option<Destination<'_>>,
    report: &Report,
) -> Result<Resolved> {
    let (for_pip, nodes) = cluster.map_or((None, &[][..]), |it| (Some(it.engine), it.platforms));
    let (target, base, context) = tokio::join!(
        push::Target::open(build, name),
        Base::fetch(build, nodes, report),
        Context::scan(build, report)
    );
    let context = Arc::new(context?);
    hazards::private_files_warning(&context).inspect(|warning| report.warn(warning));
    let (digest, platforms) = match base? {
        Ok(base) => {
            let (digest, engine) = tokio::join!(
                target?.push(build, &base, context, for_pip, report),
                local::unpushed_build(name)
            );
            let digest = digest?;
            // Remove an earlier `--no-push` build of this name, which its engine would otherwise keep using in place of
            // the pushed image.
            if let Some(engine) = engine {
                _ = engine.docker.remove_image(&name.tagged(), None::<RemoveImageOptions>, None).await;
            }
            (digest, base.platforms())
        }
        // After a transient error, do not fall back to an engine's copy of the base: the registry may have a newer one,
        // with more platforms.
        Err(busy) if registry::is_transient(&busy) => return Err(busy),
        Err(missing) => {
            let Some(engine) = local::engine_with(&build.base, for_pip).await else { return Err(missing) };
            // Of the errors from the target registry, only a refused login is final: the engine may reach a registry
            // that this machine cannot.
            if let Some(refused) = target.err().filter(registry::is_denial) {
                return Err(refused);
            }
            let (base, why) = (&build.base, refusal::reason(&missing, &build.base));
            let place =
                if engine.is_local() { "the local engine".into() } else { engine.endpoint.to_string() };
            report.warn(&format!("using {base} from {place}, for its one platform, since {why}"));
            let platform = load::load(&engine, build, context, Times::Fixed, name, &[], report).await?;
            (local::push(&engine, name, report).await?, vec![platform])
        }
    };
    Ok(Resolved { pinned: name.with_digest(&digest), pullable: true, platforms })
}

/// Builds the image in an engine. If `run` is given, the image is labelled as that run's and is removed with it.
pub async fn build_in(
    engine: &Engine,
    build: &Build,
    name: &ImageRef,
    run: Option<&RunId>,
    report: &Report,
) -> Result<()> {
    let context = Context::scan(build, report).await?;
    let marks: Vec<_> = [(labels::UNPUSHED, "true".to_owned())]
        .into_iter()
        .chain(run.map(|run| (labels::RUN, run.to_string())))
        .collect();
    let times = if run.is_some() { Times::Own } else { Times::Fixed };
    load::load(engine, build, Arc::new(context), times, name, &marks, report).await.map(drop)
}
