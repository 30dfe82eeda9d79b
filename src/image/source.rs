//! Where a run's image comes from.

use anyhow::Result;

use super::context::application;
use super::resolve::{Resolved, Resolver};
use super::{Build, Destination};
use crate::error::{Mistakes, hinted};
use crate::labels;
use crate::names::{ContextDir, ImageRef, Platform, RunId};
use crate::report::Report;
use crate::text::{printable, shell_word, some_of};

pub enum ImageSource {
    /// An image that was built earlier. If `context` is `None`, the image's label gives it.
    Existing {
        name: ImageRef,
        context: Option<ContextDir>,
    },
    BuildAndPush {
        name: ImageRef,
        build: Build,
    },
    /// Built in the engine. Without a name, the image is for this run alone and is removed with it. On a Swarm of
    /// several nodes no such image is built: the containers run the base, and the context is sent to them.
    BuildHere {
        name: Option<ImageRef>,
        build: Build,
    },
}

pub struct RunImage {
    pub resolved: Resolved,
    pub context: ContextDir,
    /// The image's environment, or empty if neither the engine nor the registry gave its configuration.
    pub env: Vec<String>,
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

    pub fn build(&self) -> Option<&Build> {
        match self {
            Self::Existing { .. } => None,
            Self::BuildAndPush { build, .. } | Self::BuildHere { build, .. } => Some(build),
        }
    }

    pub fn to_send(&self, single_node: bool) -> Option<&Build> {
        self.build().filter(|_| self.is_for_one_run() && !single_node)
    }

    /// The image's name for a stack that is only written to files, with nothing built or looked up.
    pub fn planned_name(&self) -> Result<ImageRef> {
        match self {
            Self::Existing { name, .. }
            | Self::BuildAndPush { name, .. }
            | Self::BuildHere { name: Some(name), .. } => Ok(name.clone()),
            Self::BuildHere { name: None, build } => local_name(&build.context, "latest"),
        }
    }

    /// Builds the image if that was asked for, pins it to a digest or an id, and reads its configuration.
    pub async fn obtain(&self, resolver: &Resolver<'_>, run: &RunId) -> Result<RunImage> {
        let resolved = self.resolve(resolver, run).await?;
        let settings = match (resolver.settings(&resolved).await?, self.context()) {
            (None, None) => resolver.pull_settings(&resolved).await?,
            (settings, _) => settings.unwrap_or_default(),
        };
        let context = match (self.context(), settings.labels.unwrap_or_default().remove(labels::CONTEXT)) {
            (Some(context), _) => context.clone(),
            (None, Some(label)) => label.try_into()?,
            (None, None) => {
                return Err(Mistakes::one(hinted(
                    format!("{} has no label that names its context directory", self.planned_name()?),
                    "add --c with the application's directory inside the image",
                )));
            }
        };
        if let Some(entrypoint) = settings.entrypoint.filter(|words| !only_starts_a_command(words)) {
            resolver.report.note(&format!(
                "the image's ENTRYPOINT is not run: {}. If it sets up the environment, as conda's does, set \
                 PATH and the rest with ENV in the image or with --env, or give runcompss an --env_script",
                printable(&entrypoint.iter().map(|word| shell_word(word)).collect::<Vec<_>>().join(" "))
            ));
        }
        Ok(RunImage { resolved, context, env: settings.env.unwrap_or_default() })
    }

    /// Warns if the application's file is not in a context that we build. Only a Python application is checked, since
    /// it is named by a path, whereas a Java application is named by a class.
    pub fn warn_of_missing(&self, application: &str, report: &Report) {
        let Some(build) = self.build() else { return };
        if let Some(warning) = application::missing_application_warning(&build.context, application) {
            report.warn(&warning);
        }
    }

    async fn resolve(&self, resolver: &Resolver<'_>, run: &RunId) -> Result<Resolved> {
        match self {
            Self::Existing { name, .. } => {
                resolver.report.status(&format!("looking up {name}"));
                resolver.resolve(name).await
            }
            Self::BuildAndPush { name, build } => {
                let cluster = Destination { engine: resolver.engine, platforms: resolver.platforms };
                let pushed = super::push(build, name, Some(cluster), resolver.report).await?;
                resolver.pushed(pushed).await
            }
            Self::BuildHere { name: None, build } if !resolver.single_node => {
                resolve_base(build, resolver).await
            }
            Self::BuildHere { .. } if !resolver.single_node => Err(Mistakes::one(hinted(
                "the other nodes of a Swarm cannot get an image that is only in the manager's engine",
                "to use a registry, leave out --no-push; to run without one, leave out --build, --no-push and --i",
            ))),
            Self::BuildHere { name, build } => {
                let owner = name.is_none().then_some(run);
                let name = name.clone().map_or_else(|| local_name(&build.context, run.as_str()), Ok)?;
                super::build_in(resolver.engine, build, &name, owner, resolver.report).await?;
                resolver.built(&name).await
            }
        }
    }
}

/// Resolves the base image, and narrows its platforms to those that the run may use.
async fn resolve_base(build: &Build, resolver: &Resolver<'_>) -> Result<Resolved> {
    resolver.report.status(&format!("looking up {}", build.base));
    let mut base = resolver.resolve(&build.base).await?;
    // The set-up and the packages are made once, on the manager.
    let managers = build.runs_in_base().then(|| resolver.engine.platform());
    for allowed in [&build.platforms[..], managers.as_slice()].into_iter().filter(|it| !it.is_empty()) {
        let has = |wanted: &&Platform| base.platforms.is_empty() || wanted.is_among(&base.platforms);
        let left: Vec<_> = allowed.iter().filter(has).cloned().collect();
        if left.is_empty() {
            let wanted = some_of(allowed.iter().map(Platform::to_string));
            return Err(hinted(
                format!("the base image {} cannot run as {wanted}", build.base),
                "give an --image-base for the nodes' platform, and check --platform",
            ));
        }
        base.platforms = left;
    }
    if let Some(platform) = managers.filter(|ours| resolver.platforms.iter().any(|it| !it.matches(ours))) {
        resolver.report.note(&format!(
            "what is installed is for {platform}, so only nodes of that platform are used; --build with a registry serves every platform"
        ));
    }
    Ok(base)
}

/// Whether the entrypoint is only an init or a bare shell. Those set nothing up, so skipping them changes nothing.
fn only_starts_a_command(entrypoint: &[String]) -> bool {
    let is_plain = |word: &str| {
        let name = word.rsplit('/').next().unwrap_or_default();
        matches!(name, "" | "tini" | "dumb-init" | "env" | "sh" | "bash" | "-c" | "-g" | "--")
    };
    entrypoint.iter().all(|word| is_plain(word))
}

fn local_name(context: &ContextDir, tag: &str) -> Result<ImageRef> {
    format!("runcompss-docker/{}:{tag}", context.slug()).parse()
}
