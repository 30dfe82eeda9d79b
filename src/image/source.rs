//! Where a run's image comes from.

use anyhow::Result;

use super::Build;
use super::resolve::{Resolved, Resolver};
use crate::error::{Mistakes, hinted};
use crate::names::{ContextDir, ImageRef, RunId};

pub enum ImageSource {
    /// Without a context, the image's label gives it.
    Existing {
        name: ImageRef,
        context: Option<ContextDir>,
    },
    BuildAndPush {
        name: ImageRef,
        build: Build,
    },
    /// Built in the engine. Without a name it is for this run alone, and is removed with it.
    BuildHere {
        name: Option<ImageRef>,
        build: Build,
    },
}

impl ImageSource {
    pub fn context(&self) -> Option<&ContextDir> {
        match self {
            Self::Existing { context, .. } => context.as_ref(),
            Self::BuildAndPush { build, .. } | Self::BuildHere { build, .. } => Some(&build.context),
        }
    }

    pub fn is_for_one_run(&self) -> bool {
        matches!(self, Self::BuildHere { name: None, .. })
    }

    /// The name for a stack that is only written, with nothing built or looked up.
    pub fn planned_name(&self) -> Result<ImageRef> {
        match self {
            Self::Existing { name, .. }
            | Self::BuildAndPush { name, .. }
            | Self::BuildHere { name: Some(name), .. } => Ok(name.clone()),
            Self::BuildHere { name: None, build } => local_name(&build.context, "latest"),
        }
    }

    /// Builds the image if that was asked for, and pins it.
    pub async fn obtain(&self, resolver: &Resolver<'_>, run: &RunId) -> Result<(Resolved, ContextDir)> {
        match self {
            Self::Existing { name, context } => {
                resolver.report.status(&format!("looking up {name}"));
                let image = resolver.resolve(name).await?;
                let context = match context {
                    Some(context) => context.clone(),
                    None => {
                        ContextDir::try_from(resolver.context_label(&image).await?.ok_or_else(|| {
                            let hint = "add --c with the application's directory inside the image";
                            Mistakes::one(hinted(
                                format!("{name} has no label that names its context directory"),
                                hint,
                            ))
                        })?)?
                    }
                };
                Ok((image, context))
            }
            Self::BuildAndPush { name, build } => {
                let pushed = super::push(build, name, resolver.report).await?;
                Ok((resolver.resolve(&pushed).await?, build.context.clone()))
            }
            Self::BuildHere { .. } if !resolver.single_node => Err(Mistakes::one(hinted(
                "the nodes of a Swarm get their image from a registry, so it cannot be built in the engine",
                "add --i=USER/NAME and --build, without --no-push",
            ))),
            Self::BuildHere { name, build } => {
                let owner = name.is_none().then_some(run);
                let name = name.clone().map_or_else(|| local_name(&build.context, run.as_str()), Ok)?;
                super::build_in(resolver.engine, build, &name, owner, resolver.report).await?;
                Ok((resolver.built(&name).await?, build.context.clone()))
            }
        }
    }
}

fn local_name(context: &ContextDir, tag: &str) -> Result<ImageRef> {
    format!("runcompss-docker/{}:{tag}", context.slug()).parse()
}
