//! Pushes layers straight to a registry, with no engine and without pulling the base.

pub mod base;
mod installed;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::{Context as _, Result};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::Build;
use super::config::{self, AddedLayer, ImageMetadata};
use super::context::Context;
use super::layer::gzip::{Blob, CompressionLevel};
use super::layer::{Layer, Times, split};
use super::registry::index::{Index, Variant};
use super::registry::manifest::{Descriptor, Manifest};
use super::registry::{Access, Repository};
use crate::engine::Engine;
use crate::names::{ImageRef, Memory};
use crate::report::Report;
use crate::text::count;
use base::Base;

/// Bounds the memory, the temporary files and the connections in use.
const LAYERS_AT_ONCE: usize = 4;

/// A layer of ours that the registry has.
#[derive(Clone)]
struct Stored {
    digest: String,
    size: u64,
    diff_id: String,
    fingerprint: String,
}

pub struct Target {
    name: ImageRef,
    repository: Repository,
    /// The layers of the image that this one replaces, by fingerprint. They stand in for a local
    /// cache, which a fresh CI machine does not have.
    earlier: HashMap<String, Stored>,
    uploaded: AtomicU64,
}

impl Target {
    /// Fails here, before any layer is built, if the user may not push.
    pub async fn open(build: &Build, name: &ImageRef) -> Result<Self> {
        let open = async {
            let mount_from = (build.base.registry() == name.registry()).then(|| build.base.repository());
            let repository =
                Repository::open(name, Access::Push { mount_from }, &build.insecure_registries).await?;
            let (allowed, earlier) =
                tokio::join!(repository.check_push(), earlier_layers(&repository, name.tag()));
            allowed.map(|()| Self { name: name.clone(), repository, earlier, uploaded: AtomicU64::new(0) })
        };
        open.await.with_context(|| format!("cannot push {name}"))
    }

    /// Returns the image's digest. The tag moves last, so a failure leaves the old image whole.
    pub async fn push(
        self,
        build: &Build,
        base: &Base,
        context: Arc<Context>,
        engine: Option<&Engine>,
        report: &Report,
    ) -> Result<String> {
        let mut installed = Vec::new();
        for variant in &base.variants {
            installed.push(self.store_installed(build, variant, engine, report).await?);
        }
        report.begin_bytes("Pushing", 2 * context.size());
        let layers = split::into_layers(context, Times::Fixed);
        let turns = Semaphore::new(LAYERS_AT_ONCE);
        let ours = try_join_all(layers.iter().map(async |layer| {
            let _turn = turns.acquire().await?;
            self.store(layer, report).await
        }));
        let push = async {
            let (ours, ()) = tokio::try_join!(ours, self.copy_base(base, report))?;
            self.tag_installed(build, base, &installed, report).await;
            let layers_of = |variant: usize| {
                installed[variant].iter().map(|it| it.layer.clone()).chain(ours.clone()).collect()
            };
            self.put_manifests(base, layers_of, &ImageMetadata::of(build)).await
        };
        let digest = push.await.with_context(|| format!("cannot push {}", self.name));
        report.clear();
        if digest.is_ok() {
            let platforms: Vec<_> = base.platforms().iter().map(ToString::to_string).collect();
            let (layers, sent) = (
                count(layers.len() + installed.first().map_or(0, Vec::len), "layer"),
                Memory(self.uploaded.into_inner()),
            );
            report.step(&format!(
                "Pushed {} for {}: {layers} on the base, {sent} sent",
                self.name,
                platforms.join(", ")
            ));
        }
        digest
    }

    /// Progress counts each byte of the context twice: when it is packed, and when it is sent.
    async fn store(&self, layer: &Layer, report: &Report) -> Result<Stored> {
        if !self.earlier.is_empty()
            && let Some(stored) = self.earlier.get(&layer.fingerprint().await?)
            && self.repository.has_blob(&stored.digest).await?
        {
            report.advance(2 * layer.size());
            return Ok(stored.clone());
        }
        self.store_blob(layer.pack(CompressionLevel::Compress, report).await?, layer.size(), report).await
    }

    /// `share` is what the blob counts for in the progress.
    async fn store_blob(&self, blob: Blob, share: u64, report: &Report) -> Result<Stored> {
        if self.repository.has_blob(&blob.digest).await? {
            report.advance(share);
        } else {
            let weight = share as f64 / blob.size as f64;
            let content = async || {
                let report = report.clone();
                Ok(blob
                    .stream()?
                    .inspect_ok(move |bytes| report.advance((bytes.len() as f64 * weight) as u64)))
            };
            self.repository.put_blob(&blob.digest, blob.size, None, content).await?;
            self.uploaded.fetch_add(blob.size, Ordering::Relaxed);
        }
        Ok(Stored {
            digest: blob.digest,
            size: blob.size,
            diff_id: blob.diff_id,
            fingerprint: blob.fingerprint,
        })
    }

    /// Gives the repository the base's layers: by a cross-repository mount within one registry, or else by streaming
    /// them from the base's registry.
    async fn copy_base(&self, base: &Base, report: &Report) -> Result<()> {
        let layers = base.variants.iter().flat_map(|variant| &variant.manifest.layers);
        // A layer with `urls` is fetched from there, and may not be redistributed.
        let layers: BTreeMap<_, _> =
            layers.filter(|layer| !layer.rest.contains_key("urls")).map(|l| (&l.digest, l.size)).collect();
        let copy = async |(digest, size): (&String, u64)| {
            if self.repository.has_blob(digest).await? {
                return Ok(());
            }
            let content = async || {
                report.step(&format!(
                    "Copying {} of the base image to {}",
                    Memory(size),
                    self.name.registry()
                ));
                self.uploaded.fetch_add(size, Ordering::Relaxed);
                base.repository.blob_stream(digest).await
            };
            self.repository.put_blob(digest, size, Some(&base.repository), content).await
        };
        stream::iter(layers).map(copy).buffer_unordered(LAYERS_AT_ONCE).try_collect().await
    }

    async fn put_manifests(
        &self,
        base: &Base,
        layers_of: impl Fn(usize) -> Vec<Stored>,
        stamp: &ImageMetadata,
    ) -> Result<String> {
        let put = async |(index, variant)| self.put_config(variant, &layers_of(index), stamp).await;
        let manifests = try_join_all(base.variants.iter().enumerate().map(&put)).await?;
        let Some(index_type) = &base.index_type else {
            return Ok(self.repository.put_manifest(&manifests[0], Some(self.name.tag())).await?.digest);
        };
        let entries = manifests.iter().zip(&base.variants).map(async |(manifest, variant)| {
            let mut entry = self.repository.put_manifest(manifest, None).await?;
            entry.rest.insert("platform".into(), variant.platform.clone());
            anyhow::Ok(entry)
        });
        let manifests = try_join_all(entries).await?;
        let index =
            Manifest { schema_version: 2, media_type: index_type.clone(), manifests, ..Manifest::default() };
        Ok(self.repository.put_manifest(&index, Some(self.name.tag())).await?.digest)
    }

    /// Stores one platform's configuration, and returns the manifest that names it.
    async fn put_config(&self, base: &Variant, ours: &[Stored], stamp: &ImageMetadata) -> Result<Manifest> {
        let added: Vec<_> = ours
            .iter()
            .map(|layer| AddedLayer { diff_id: &layer.diff_id, fingerprint: Some(&layer.fingerprint) })
            .collect();
        let bytes = bytes::Bytes::from(config::extend(&base.config, &added, stamp)?);
        let mut manifest = base.manifest.clone();
        let config = Descriptor::of(
            &manifest.config.take().context("the base has no configuration")?.media_type,
            &bytes,
        );
        if !self.repository.has_blob(&config.digest).await? {
            let content = async || Ok(stream::iter([Ok(bytes.clone())]));
            self.repository.put_blob(&config.digest, config.size, None, content).await?;
        }
        let layer_type = manifest.layer_type();
        manifest
            .layers
            .extend(ours.iter().map(|layer| Descriptor::new(layer_type, layer.digest.clone(), layer.size)));
        Ok(Manifest { config: Some(config), ..manifest })
    }
}

/// Our layers in the image that `tag` names now, or else in `latest`. They only save time: without them a layer has to
/// be packed to learn its digest, but is still not uploaded twice.
async fn earlier_layers(repository: &Repository, tag: &str) -> HashMap<String, Stored> {
    match layers_at(repository, tag).await {
        None if tag != "latest" => layers_at(repository, "latest").await.unwrap_or_default(),
        layers => layers.unwrap_or_default(),
    }
}

/// The layers that we added to the image at `tag`, by fingerprint. Only one platform is read, since the context's
/// layers are the same for all.
async fn layers_at(repository: &Repository, tag: &str) -> Option<HashMap<String, Stored>> {
    let image = Index::fetch(repository, tag).await.ok()??.read_one(repository).await.ok()?;
    let stored = |(layer, blob): (AddedLayer<'_>, &Descriptor)| {
        let fingerprint = layer.fingerprint?.to_owned();
        let stored = Stored {
            digest: blob.digest.clone(),
            size: blob.size,
            diff_id: layer.diff_id.into(),
            fingerprint,
        };
        Some((stored.fingerprint.clone(), stored))
    };
    Some(
        config::added_layers(&image.config)
            .zip(image.manifest.layers.iter().rev())
            .filter_map(stored)
            .collect(),
    )
}
