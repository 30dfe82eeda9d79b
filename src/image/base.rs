//! An image as a registry describes it: a manifest and a configuration for each platform.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::Value;

use super::Build;
use super::manifest::{Descriptor, Manifest};
use super::registry::{Access, Repository};
use crate::error::{Hinted, hint_of, hinted};
use crate::names::Platform;

pub struct Variant {
    pub manifest: Manifest,
    pub config: Value,
    /// As an index has it, with `os.version` and the like.
    pub platform: Value,
}

/// The index's media type, if there is an index, and the Linux images under it.
pub struct Described {
    pub index_type: Option<String>,
    pub variants: Vec<Variant>,
}

impl Described {
    /// `None` if the repository has no such tag or digest.
    pub async fn fetch(repository: &Repository, version: &str) -> Result<Option<Self>> {
        let Some(top) = repository.manifest(version).await? else { return Ok(None) };
        if top.manifests.is_empty() {
            return Ok(Some(Self {
                index_type: None,
                variants: vec![variant(repository, top, None).await?],
            }));
        }
        // Attestations stand in an index as the platform unknown/unknown.
        let is_linux =
            |entry: &&Descriptor| entry.rest.get("platform").is_none_or(|platform| platform["os"] == "linux");
        let variants = top.manifests.iter().filter(is_linux).map(async |entry| {
            let manifest = repository.manifest(&entry.digest).await?;
            let manifest =
                manifest.with_context(|| format!("its index names {}, which is missing", entry.digest))?;
            variant(repository, manifest, entry.rest.get("platform").cloned()).await
        });
        let variants = try_join_all(variants).await?;
        ensure!(!variants.is_empty(), "it has no Linux image");
        Ok(Some(Self { index_type: Some(top.media_type), variants }))
    }

    pub fn platforms(&self) -> Vec<Platform> {
        self.variants.iter().map(|variant| Platform::from_json(&variant.platform)).collect()
    }
}

async fn variant(repository: &Repository, manifest: Manifest, platform: Option<Value>) -> Result<Variant> {
    let descriptor =
        manifest.config.as_ref().context("its manifest is in neither the Docker v2 nor the OCI format")?;
    let config: Value = serde_json::from_slice(&repository.small_blob(&descriptor.digest).await?)?;
    let own = |field: &str| Some((field.to_owned(), config.get(field)?.clone()));
    let platform =
        platform.unwrap_or_else(|| ["os", "architecture", "variant"].into_iter().filter_map(own).collect());
    Ok(Variant { manifest, config, platform })
}

pub struct Base {
    pub repository: Repository,
    pub image: Described,
}

impl Base {
    pub async fn fetch(build: &Build) -> Result<Self> {
        let fetch = async {
            let repository = Repository::open(&build.base, Access::Pull, &build.insecure_registries).await?;
            let image = Described::fetch(&repository, build.base.version()).await?;
            let image = image.with_context(|| format!("{} does not have it", build.base.registry()))?;
            anyhow::Ok(Self { repository, image })
        };
        fetch.await.map_err(|error| {
            let hint = hint_of(&error).unwrap_or("check --image-base and COMPSS_IMAGE_BASE").to_owned();
            error.context(Hinted::new(format!("cannot read the base image {}", build.base), hint))
        })
    }

    /// Keeps the platforms that the user asked for.
    pub fn narrowed(mut self, build: &Build) -> Result<Self> {
        let offered = self.image.platforms();
        if let Some(missing) =
            build.platforms.iter().find(|wanted| !offered.iter().any(|has| has.matches(wanted)))
        {
            let offered: Vec<_> = offered.iter().map(Platform::to_string).collect();
            return Err(hinted(
                format!("the base image {} has no {missing}", build.base),
                format!("give --platform one of {}", offered.join(", ")),
            ));
        }
        self.image.variants.retain(|variant| {
            let platform = Platform::from_json(&variant.platform);
            build.platforms.is_empty() || build.platforms.iter().any(|wanted| wanted.matches(&platform))
        });
        Ok(self)
    }
}
