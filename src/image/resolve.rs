//! From an image's name to the exact image that every container of a run will use.

use std::time::Duration;

use anyhow::Result;
use bollard::models::{ImageConfig, ImageInspect};

use super::local;
use super::registry::index::Index;
use super::registry::{credentials, refusal};
use crate::engine::{Engine, Store};
use crate::error::hinted;
use crate::names::{ImageRef, Platform};
use crate::report::Report;

pub struct Resolved {
    /// The name with its digest, or with its id if it is in no registry.
    pub pinned: ImageRef,
    /// Whether the digest is a registry's, so that an engine can pull it.
    pub pullable: bool,
    /// The image's platforms, or empty if they cannot be known.
    pub platforms: Vec<Platform>,
}

impl Resolved {
    fn local(name: &ImageRef, image: &ImageInspect) -> Self {
        let pinned = name.with_digest(image.id.as_deref().unwrap_or_default());
        Self { pinned, pullable: false, platforms: vec![local::platform_of(image)] }
    }

    /// What an engine is told to run.
    pub fn runnable(&self) -> String {
        if self.pullable { self.pinned.to_string() } else { self.pinned.version().to_owned() }
    }
}

pub struct Resolver<'a> {
    pub engine: &'a Engine,
    /// With one node, an image in its engine is as good as one in a registry.
    pub single_node: bool,
    /// The platforms of the nodes.
    pub platforms: &'a [Platform],
    pub insecure_registries: &'a [String],
    pub report: &'a Report,
}

impl Resolver<'_> {
    /// Resolves an image that was just built in the engine.
    pub async fn built(&self, name: &ImageRef) -> Result<Resolved> {
        let tagged = name.tagged();
        let image = self.engine.call(|| self.engine.docker.inspect_image(&tagged)).await?;
        Ok(Resolved::local(name, &image))
    }

    /// Checks that the engine can get an image that was just pushed. The lookup counts against the pull quota, so it is
    /// skipped if the engine already has the image.
    pub async fn pushed(&self, image: Resolved) -> Result<Resolved> {
        match local::inspect(self.engine, &image.runnable()).await? {
            Some(_) => Ok(image),
            None => look_up(self.engine, &image.pinned, self.insecure_registries).await,
        }
    }

    pub async fn resolve(&self, name: &ImageRef) -> Result<Resolved> {
        let here = async || local::inspect(self.engine, &name.to_string()).await;
        let usable = if self.single_node { here().await? } else { None };
        if let Some(image) = usable.as_ref().filter(|image| local::is_unpushed(self.engine, image)) {
            self.report.note(&format!("using the {name} that was built in this engine"));
            return Ok(Resolved::local(name, image));
        }
        let error = match (look_up(self.engine, name, self.insecure_registries).await, &usable) {
            (Ok(found), Some(image)) if self.is_unknown_to_registry(image, &found).await => {
                // Warn, because the engine's image may instead be an earlier pull that the registry has since deleted.
                self.report.warn(&format!(
                    "using the {name} that was built in this engine: {} has another image of that name, and does not \
                     know this one. Pull it to run that one",
                    name.registry()
                ));
                return Ok(Resolved::local(name, image));
            }
            (Ok(found), _) => return Ok(found),
            (Err(error), _) => error,
        };
        let warn = || {
            self.report
                .warn(&format!("using this engine's copy of {name}: {}", refusal::reason(&error, name)));
        };
        if let Some(image) = usable {
            warn();
            return Ok(Resolved::local(name, &image));
        }
        match here().await? {
            Some(image) if local::is_unpushed(self.engine, &image) => Err(hinted(
                format!("{name} is only in the manager's engine, where the other nodes cannot get it"),
                "push it to a registry, with `docker push` or with compss_docker_gen_image and no --no-push",
            )),
            // The manager's pull quota is spent, but the run can still go ahead: nodes that have the image need no
            // pull, and the others may have a quota of their own.
            Some(image) if refusal::is_quota(&format!("{error:#}")) => {
                let Some(digest) = local::digests_of(&image, name).pop() else { return Err(error) };
                warn();
                Ok(Resolved {
                    pinned: name.with_digest(&digest),
                    pullable: true,
                    ..Resolved::local(name, &image)
                })
            }
            _ => Err(error),
        }
    }

    /// Whether the registry has none of the local image's digests, which means that the image was built here. In an
    /// image store that gives every image a digest, only the registry can tell a local build from an earlier pull.
    async fn is_unknown_to_registry(&self, image: &ImageInspect, found: &Resolved) -> bool {
        let digests = local::digests_of(image, &found.pinned);
        if self.engine.kind.store == Store::Classic || digests.iter().any(|it| it == found.pinned.version()) {
            return false;
        }
        for digest in digests {
            match look_up(self.engine, &found.pinned.with_digest(&digest), self.insecure_registries).await {
                Err(error) if refusal::is_manifest_not_found(&format!("{error:#}")) => {}
                _ => return false,
            }
        }
        true
    }

    /// The image's configuration, from the engine's copy or else from the registry. `None` if neither gives it.
    pub async fn settings(&self, image: &Resolved) -> Result<Option<ImageConfig>> {
        if let Some(present) = local::inspect(self.engine, &image.runnable()).await? {
            return Ok(Some(present.config.unwrap_or_default()));
        }
        let read = async {
            let (repository, index) = Index::open(&image.pinned, self.insecure_registries).await?;
            Ok(serde_json::from_value(index.read_one(&repository).await?.config["config"].take())?)
        };
        Ok(best_effort_with_timeout(read).await)
    }

    /// Pulls the image to read its configuration. This is the last resort, for a run that cannot do without it.
    pub async fn pull_settings(&self, image: &Resolved) -> Result<ImageConfig> {
        // Any platform's image will do, and the manager's own may not be among them.
        let platform = Platform::to_emulate(&image.platforms, &[self.engine.platform()]);
        Ok(local::pull(self.engine, &image.pinned, platform, self.report).await?.config.unwrap_or_default())
    }
}

/// Looks up the image's digest and platforms in its registry. The engine makes the request if it can, because it
/// reaches registries as the nodes do, and this machine may not.
pub(super) async fn look_up(engine: &Engine, name: &ImageRef, insecure: &[String]) -> Result<Resolved> {
    let resolved =
        |digest: &str, platforms| Resolved { pinned: name.with_digest(digest), pullable: true, platforms };
    if !engine.kind.looks_up_images {
        let (_, index) = Index::open(name, insecure).await.map_err(|error| not_found(error, name))?;
        return Ok(resolved(&index.digest, index.platforms()));
    }
    let (login, text) = (credentials::for_engine(name).await?, name.to_string());
    let found = engine.call(|| engine.no_timeout.inspect_registry_image(&text, login.clone())).await;
    let found = found.map_err(|error| not_found(error, name))?;
    let platforms = (found.platforms.iter())
        .filter_map(|it| {
            Some(Platform::new(it.os.as_deref()?, it.architecture.as_deref()?, it.variant.as_deref()))
        })
        .filter(|platform| !matches!(platform.os.as_str(), "" | "unknown"));
    let mut image = resolved(found.descriptor.digest.as_deref().unwrap_or_default(), platforms.collect());
    if image.platforms.is_empty() {
        // Engines do not report the platform of a lone OCI manifest.
        let index = best_effort_with_timeout(Index::open(&image.pinned, insecure)).await;
        image.platforms = index.map(|(_, index)| index.platforms()).unwrap_or_default();
    }
    Ok(image)
}

fn not_found(error: anyhow::Error, name: &ImageRef) -> anyhow::Error {
    local::registry_failure(error, "find the image", name)
}

/// Gives `None` after an error or a timeout. For optional information from a registry that this machine may not reach.
async fn best_effort_with_timeout<T>(ask: impl Future<Output = Result<T>>) -> Option<T> {
    tokio::time::timeout(Duration::from_secs(5), ask).await.ok()?.ok()
}
