//! From an image's name to the exact image that every container of a run will use.

use std::time::Duration;

use anyhow::Result;
use bollard::models::{ImageConfig, ImageInspect};

use super::base::Described;
use super::registry::{Access, Repository};
use super::{credentials, local};
use crate::engine::Engine;
use crate::error::hinted;
use crate::names::{ImageRef, Platform};
use crate::report::Report;

pub struct Resolved {
    /// The name with its digest, or with its id if it is in no registry.
    pub pinned: ImageRef,
    /// Whether the digest is a registry's, so that an engine can pull it.
    pub pullable: bool,
    /// Empty if they cannot be known.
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
    /// Those of the nodes, where a build needs to know.
    pub platforms: &'a [Platform],
    pub insecure_registries: &'a [String],
    pub report: &'a Report,
}

impl Resolver<'_> {
    /// An image that was just built in the engine.
    pub async fn built(&self, name: &ImageRef) -> Result<Resolved> {
        let tagged = name.tagged();
        let image = self.engine.call(|| self.engine.docker.inspect_image(&tagged)).await?;
        Ok(Resolved::local(name, &image))
    }

    pub async fn resolve(&self, name: &ImageRef) -> Result<Resolved> {
        let here = async || local::inspect(self.engine, &name.to_string()).await;
        let usable = if self.single_node { here().await? } else { None };
        if let Some(image) = usable.as_ref().filter(|image| local::is_unpushed(self.engine, image)) {
            self.report.note(&format!("using the {name} that was built in this engine"));
            return Ok(Resolved::local(name, image));
        }
        let error = match self.ask_registry(name).await {
            Ok(resolved) => return Ok(resolved),
            Err(error) => error,
        };
        if let Some(image) = usable {
            self.report.warn(&format!("using this engine's copy of {name}: {}", error.root_cause()));
            return Ok(Resolved::local(name, &image));
        }
        if here().await?.is_some_and(|image| local::is_unpushed(self.engine, &image)) {
            return Err(hinted(
                format!("{name} is only in the manager's engine, where the other nodes cannot get it"),
                "push it to a registry, with `docker push` or with compss_docker_gen_image and no --no-push",
            ));
        }
        Err(error)
    }

    /// The engine asks, because it reaches registries as the nodes do and this machine may not.
    async fn ask_registry(&self, name: &ImageRef) -> Result<Resolved> {
        let login = credentials::for_engine(name).await?;
        let text = name.to_string();
        let found =
            self.engine.call(|| self.engine.unhurried.inspect_registry_image(&text, login.clone())).await;
        let found = found.map_err(|error| local::registry_failure(error, "find the image", name))?;
        let pinned = name.with_digest(found.descriptor.digest.as_deref().unwrap_or_default());
        let mut platforms: Vec<_> = (found.platforms.iter())
            .filter_map(|p| {
                Some(Platform::new(p.os.as_deref()?, p.architecture.as_deref()?, p.variant.as_deref()))
            })
            .filter(|platform| !matches!(platform.os.as_str(), "" | "unknown"))
            .collect();
        if platforms.is_empty() {
            // Engines do not report the platform of a lone OCI manifest.
            platforms = self.describe(&pinned).await.map(|image| image.platforms()).unwrap_or_default();
        }
        Ok(Resolved { pinned, pullable: true, platforms })
    }

    async fn describe(&self, image: &ImageRef) -> Option<Described> {
        let fetch = async {
            let repository = Repository::open(image, Access::Pull, self.insecure_registries).await?;
            Described::fetch(&repository, image.version()).await
        };
        tokio::time::timeout(Duration::from_secs(5), fetch).await.ok()?.ok()?
    }

    /// From the engine's copy or from the registry, if either will tell.
    pub async fn settings(&self, image: &Resolved) -> Result<Option<ImageConfig>> {
        if let Some(present) = local::inspect(self.engine, &image.runnable()).await? {
            return Ok(Some(present.config.unwrap_or_default()));
        }
        let described = self.describe(&image.pinned).await;
        Ok(described
            .and_then(|image| serde_json::from_value(image.variants[0].config["config"].clone()).ok()))
    }

    /// The last resort, for a run that cannot do without them.
    pub async fn pull_settings(&self, image: &Resolved) -> Result<ImageConfig> {
        // Any platform's image will do, and the manager's own may not be among them.
        let platform = image.platforms.first().filter(|_| image.platforms.len() == 1);
        Ok(local::pull(self.engine, &image.pinned, platform, self.report).await?.config.unwrap_or_default())
    }
}
