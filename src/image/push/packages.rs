//! The layer of `--requirements` in a registry, where it is found again with no engine and no local cache.

use anyhow::{Context, Result};

use super::base::Base;
use super::{Stored, Target};
use crate::engine::Engine;
use crate::error::Hinted;
use crate::image::config::Stamp;
use crate::image::layer::gzip::Effort;
use crate::image::requirements::Install;
use crate::image::{Build, local};
use crate::names::Platform;
use crate::report::Report;

pub struct Packages {
    pub layer: Stored,
    needs_tag: bool,
}

/// A pipeline gives each image a new tag, so the layer has one of its own.
fn tag(key: &str) -> String {
    format!("requirements-{key}")
}

impl Target {
    /// One for each of the base's platforms, or none at all.
    pub(super) async fn store_packages(
        &self,
        build: &Build,
        base: &Base,
        engine: Option<&Engine>,
        report: &Report,
    ) -> Result<Vec<Packages>> {
        let (Some(wanted), mut all) = (&build.requirements, Vec::new()) else { return Ok(Vec::new()) };
        for variant in &base.variants {
            let install = Install::plan(wanted, &variant.config, report).await?;
            if let Some(layer) = self.find_packages(&install.keys).await? {
                install.tell_of_reuse(report);
                all.push(Packages { layer, needs_tag: false });
                continue;
            }
            let engine = match engine {
                Some(engine) => engine.clone(),
                None => Engine::connect_to_default().await.context(Hinted::new(
                    format!("{} is not installed yet, and pip needs an engine to run in", wanted.name),
                    "start Docker, or point DOCKER_HOST at any engine, such as the Swarm's manager",
                ))?,
            };
            let id =
                variant.manifest.config.as_ref().map(|config| config.digest.as_str()).unwrap_or_default();
            let image = match local::inspect(&engine, id).await? {
                Some(image) => image,
                None => {
                    let (name, platform) = (
                        build.base.with_digest(&variant.manifest.digest),
                        Platform::from_json(&variant.platform),
                    );
                    local::pull(&engine, &name, Some(&platform), report).await?
                }
            };
            let (blob, key) = install.to_layer(&engine, &image, Effort::Compress, report).await?;
            let size = blob.size;
            report.begin_bytes("Pushing the packages", size);
            let stored = self
                .store_blob(blob, size, report)
                .await
                .with_context(|| format!("cannot push {}", self.name))?;
            all.push(Packages {
                layer: Stored { fingerprint: key.to_owned(), ..stored },
                needs_tag: install.keys.iter().any(|it| it == key),
            });
        }
        Ok(all)
    }

    async fn find_packages(&self, keys: &[String]) -> Result<Option<Stored>> {
        for key in keys {
            let found = match self.earlier.get(key) {
                Some(layer) => Some(layer.clone()),
                None => {
                    super::layers_at(&self.repository, &tag(key)).await.and_then(|mut all| all.remove(key))
                }
            };
            if let Some(layer) = found
                && self.repository.has_blob(&layer.digest).await?
            {
                return Ok(Some(layer));
            }
        }
        Ok(None)
    }

    /// As an image of the base and that layer. The base's layers must be in the repository.
    pub(super) async fn tag_packages(&self, build: &Build, base: &Base, all: &[Packages], report: &Report) {
        for (variant, Packages { layer, .. }) in base.variants.iter().zip(all).filter(|(_, it)| it.needs_tag)
        {
            let tag = tag(&layer.fingerprint);
            let put = async {
                let stamp = Stamp { labels: Vec::new(), created: build.created };
                let manifest = self.put_config(variant, std::slice::from_ref(layer), &stamp).await?;
                self.repository.put_manifest(&manifest, Some(&tag)).await
            };
            if let Err(error) = put.await {
                report.warn(&format!("a build with another tag will install the packages again, since the tag {tag} was refused: {error:#}"));
            }
        }
    }
}
