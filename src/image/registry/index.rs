//! An image as a registry describes it: its platforms, and a manifest and a configuration for each.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use serde_json::Value;

use super::manifest::{Descriptor, Manifest};
use super::{Access, Repository};
use crate::names::{ImageRef, Platform};

/// One platform's image.
#[derive(Clone)]
pub struct Variant {
    pub manifest: Manifest,
    pub config: Value,
    /// The platform as an index lists it, including fields such as `os.version`.
    pub platform: Value,
}

impl Variant {
    async fn read(repository: &Repository, manifest: Manifest, platform: Option<&Value>) -> Result<Self> {
        let descriptor = manifest
            .config
            .as_ref()
            .context("its manifest is in neither the Docker v2 nor the OCI format")?;
        let config: Value = serde_json::from_slice(&repository.small_blob(&descriptor.digest).await?)?;
        let own = |field: &str| Some((field.to_owned(), config.get(field)?.clone()));
        let own = || ["os", "architecture", "variant"].into_iter().filter_map(own).collect();
        Ok(Self { platform: platform.cloned().unwrap_or_else(own), manifest, config })
    }
}

/// One platform in an index. Reading a manifest may count against the pull quota, so it is read only if its content is
/// needed or the index does not give its platform.
enum Entry {
    Listed { digest: String, platform: Value },
    Read(Box<Variant>),
}

impl Entry {
    fn platform(&self) -> Platform {
        Platform::from_json(match self {
            Self::Listed { platform, .. } => platform,
            Self::Read(variant) => &variant.platform,
        })
    }

    async fn read(&self, repository: &Repository) -> Result<Variant> {
        match self {
            Self::Read(variant) => Ok((**variant).clone()),
            Self::Listed { digest, platform } => {
                Variant::read(repository, repository.listed_manifest(digest).await?, Some(platform)).await
            }
        }
    }
}

/// The Linux images under a tag or a digest. There is at least one.
pub struct Index {
    pub digest: String,
    /// The index's media type, or `None` if the name refers to a single manifest.
    pub media_type: Option<String>,
    entries: Vec<Entry>,
}

impl Index {
    pub async fn open(name: &ImageRef, insecure: &[String]) -> Result<(Repository, Self)> {
        let repository = Repository::open(name, Access::Pull, insecure).await?;
        let index = Self::fetch(&repository, name.version()).await?;
        Ok((repository, index.with_context(|| format!("{} does not have it", name.registry()))?))
    }

    /// `None` if the repository has no such tag or digest.
    pub async fn fetch(repository: &Repository, version: &str) -> Result<Option<Self>> {
        let Some(top) = repository.manifest(version).await? else { return Ok(None) };
        let digest = top.digest.clone();
        let read = async |manifest| Ok(Entry::Read(Variant::read(repository, manifest, None).await?.into()));
        if top.manifests.is_empty() {
            return Ok(Some(Self { digest, media_type: None, entries: vec![read(top).await?] }));
        }
        // An index lists attestations under the platform unknown/unknown.
        let is_linux =
            |entry: &&Descriptor| entry.rest.get("platform").is_none_or(|platform| platform["os"] == "linux");
        let entries =
            top.manifests.iter().filter(is_linux).map(async |entry| match entry.rest.get("platform") {
                Some(platform) => {
                    anyhow::Ok(Entry::Listed { digest: entry.digest.clone(), platform: platform.clone() })
                }
                None => read(repository.listed_manifest(&entry.digest).await?).await,
            });
        let entries = try_join_all(entries).await?;
        ensure!(!entries.is_empty(), "it has no Linux image");
        Ok(Some(Self { digest, media_type: Some(top.media_type), entries }))
    }

    pub fn platforms(&self) -> Vec<Platform> {
        self.entries.iter().map(Entry::platform).collect()
    }

    /// The digest of the manifest that the index lists for a platform.
    pub fn digest_for(&self, wanted: &Platform) -> Option<&str> {
        self.entries.iter().find(|entry| wanted.matches(&entry.platform())).map(|entry| match entry {
            Entry::Listed { digest, .. } => digest.as_str(),
            Entry::Read(variant) => &variant.manifest.digest,
        })
    }

    /// Keeps only the `wanted` platforms. If the index has none of them, keeps the one that an engine would emulate.
    pub fn narrow(&mut self, wanted: &[Platform]) {
        let offered = self.platforms();
        let instead = Platform::to_emulate(&offered, wanted);
        let wanted = instead.map_or(wanted, std::slice::from_ref);
        self.entries.retain(|entry| entry.platform().is_among(wanted));
    }

    pub async fn read_all(&self, repository: &Repository) -> Result<Vec<Variant>> {
        try_join_all(self.entries.iter().map(|entry| entry.read(repository))).await
    }

    /// Reads the first platform's image, for callers that need only what all platforms have in common.
    pub async fn read_one(&self, repository: &Repository) -> Result<Variant> {
        self.entries[0].read(repository).await
    }
}
