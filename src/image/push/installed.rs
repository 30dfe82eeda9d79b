//! Stores the layers of `--setup` and `--requirements` in a registry, where later builds find them with no engine and
//! no local cache. A CI pipeline gives each image a new tag, so each of these layers gets a tag of its own, named after
//! its cache key.

use anyhow::{Context, Result};
use bollard::models::ImageInspect;
use futures::StreamExt;

use super::base::Base;
use super::{Stored, Target};
use crate::engine::Engine;
use crate::error::Hinted;
use crate::image::config::ImageMetadata;
use crate::image::layer::gzip::{Blob, CompressionLevel};
use crate::image::registry::index::Variant;
use crate::image::requirements::{Install, SetupResult};
use crate::image::setup::Setup;
use crate::image::{Build, local};
use crate::names::Platform;
use crate::report::Report;

const SETUP_TAG: &str = "setup";
const PACKAGES_TAG: &str = "requirements";

pub struct Installed {
    pub layer: Stored,
    /// The tag to create, if the layer is new and later builds may reuse it.
    new_tag: Option<String>,
}

impl Target {
    /// Finds or builds the set-up and packages layers for one of the base's platforms. Returns them with the lower
    /// layer first.
    pub(super) async fn store_installed(
        &self,
        build: &Build,
        variant: &Variant,
        engine: Option<&Engine>,
        report: &Report,
    ) -> Result<Vec<Installed>> {
        let (setup, mut layers) = (Setup::plan(build, &variant.config).await?, Vec::new());
        if let Some(setup) = &setup {
            layers.push(match self.find(SETUP_TAG, std::slice::from_ref(&setup.key)).await? {
                Some(found) => {
                    setup.report_cache_hit(report);
                    found
                }
                None => {
                    let need = "the set-up script has not run yet, and it needs an engine to run in";
                    let (engine, image) = base_in_engine(build, variant, engine, need, report).await?;
                    let blob = setup.to_layer(&engine, &image, CompressionLevel::Compress, report).await?;
                    self.store_new(blob, &setup.key, Some(SETUP_TAG), report).await?
                }
            });
        }
        let Some(wanted) = &build.requirements else { return Ok(layers) };
        let install =
            Install::plan(wanted, &Setup::base_config_with_setup(setup.as_ref(), &variant.config), report)
                .await?;
        if let Some(found) = self.find(PACKAGES_TAG, &install.keys).await? {
            install.report_cache_hit(report);
            layers.push(found);
            return Ok(layers);
        }
        let need = format!("{} is not installed yet, and pip needs an engine to run in", wanted.name);
        let (engine, image) = base_in_engine(build, variant, engine, &need, report).await?;
        let below = match layers.first() {
            Some(setup) => {
                Some(SetupResult::Layer(self.repository.blob_stream(&setup.layer.digest).await?.boxed()))
            }
            None => None,
        };
        let (blob, key) =
            install.to_layer(&engine, (&image, below), CompressionLevel::Compress, report).await?;
        let is_reusable = install.keys.iter().any(|it| it == key);
        layers.push(self.store_new(blob, key, is_reusable.then_some(PACKAGES_TAG), report).await?);
        Ok(layers)
    }

    async fn store_new(
        &self,
        blob: Blob,
        key: &str,
        tag: Option<&str>,
        report: &Report,
    ) -> Result<Installed> {
        let size = blob.size;
        report.begin_bytes("Pushing what was installed", size);
        let stored = self
            .store_blob(blob, size, report)
            .await
            .with_context(|| format!("cannot push {}", self.name))?;
        let layer = Stored { fingerprint: key.to_owned(), ..stored };
        Ok(Installed { layer, new_tag: tag.map(|tag| format!("{tag}-{key}")) })
    }

    async fn find(&self, tag: &str, keys: &[String]) -> Result<Option<Installed>> {
        for key in keys {
            let found = match self.earlier.get(key) {
                Some(layer) => Some(layer.clone()),
                None => super::layers_at(&self.repository, &format!("{tag}-{key}"))
                    .await
                    .and_then(|mut all| all.remove(key)),
            };
            if let Some(layer) = found
                && self.repository.has_blob(&layer.digest).await?
            {
                return Ok(Some(Installed { layer, new_tag: None }));
            }
        }
        Ok(None)
    }

    /// Tags each new layer, as an image made of the base and the layers up to that one. The base's layers must already
    /// be in the repository.
    pub(super) async fn tag_installed(
        &self,
        build: &Build,
        base: &Base,
        all: &[Vec<Installed>],
        report: &Report,
    ) {
        for (variant, installed) in base.variants.iter().zip(all) {
            let mut layers = Vec::new();
            for Installed { layer, new_tag } in installed {
                layers.push(layer.clone());
                let Some(tag) = new_tag else { continue };
                let put = async {
                    let stamp = ImageMetadata { labels: Vec::new(), created: build.created };
                    let manifest = self.put_config(variant, &layers, &stamp).await?;
                    self.repository.put_manifest(&manifest, Some(tag)).await
                };
                if let Err(error) = put.await {
                    report.warn(&format!(
                        "a build with another tag will have to repeat the install, since the tag {tag} was refused: {error:#}"
                    ));
                }
            }
        }
    }
}

/// Returns an engine and its copy of the base, which is pulled if needed. `need` is the error message if no engine can
/// be reached.
async fn base_in_engine(
    build: &Build,
    variant: &Variant,
    engine: Option<&Engine>,
    need: &str,
    report: &Report,
) -> Result<(Engine, ImageInspect)> {
    let engine = match engine {
        Some(engine) => engine.clone(),
        None => Engine::connect_to_default().await.context(Hinted::new(
            need,
            "start Docker, or point DOCKER_HOST at any engine, such as the Swarm's manager",
        ))?,
    };
    let id = variant.manifest.config.as_ref().map(|config| config.digest.as_str()).unwrap_or_default();
    let image = match local::inspect(&engine, id).await? {
        Some(image) => image,
        None => {
            let name = build.base.with_digest(&variant.manifest.digest);
            local::pull(&engine, &name, Some(&Platform::from_json(&variant.platform)), report).await?
        }
    };
    Ok((engine, image))
}
