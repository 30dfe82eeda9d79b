//! Builds an image in an engine, by adding our layers to a base that the engine has.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use bollard::models::{ContainerConfig, ContainerCreateBody, ImageInspect};
use bollard::query_parameters::{
    CommitContainerOptionsBuilder, CreateContainerOptionsBuilder, ImportImageOptions,
    UploadToContainerOptionsBuilder,
};
use bytes::Bytes;
use futures::stream;
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use super::cache::{self, Kind};
use super::{config_of, inspect, platform_of, pull};
use crate::engine::background::TemporaryContainer;
use crate::engine::{Engine, Store, explain};
use crate::error::hinted;
use crate::image::Build;
use crate::image::config::{self, AddedLayer, ImageMetadata};
use crate::image::context::Context;
use crate::image::job::Chunks;
use crate::image::layer::gzip::{Blob, CompressionLevel};
use crate::image::layer::{Times, split};
use crate::image::registry::index::Index;
use crate::image::requirements::{Install, Requirements};
use crate::image::resolve::look_up;
use crate::image::setup::Setup;
use crate::labels;
use crate::names::{ImageRef, Platform};
use crate::report::Report;

/// Returns the image's platform.
pub async fn load(
    engine: &Engine,
    build: &Build,
    context: Arc<Context>,
    times: Times,
    name: &ImageRef,
    more_labels: &[(&'static str, String)],
    report: &Report,
) -> Result<Platform> {
    let mut base = base_in(engine, build, report).await?;
    if let Some(setup) = Setup::plan(build, &config_of(&base)).await? {
        base = with_setup(engine, &setup, &base, report).await?;
    }
    if let Some(wanted) = &build.requirements {
        base = with_packages(engine, wanted, &base, report).await?;
    }
    let effort = CompressionLevel::for_engine(engine);
    report.begin_bytes("Packing", context.size());
    let layers = split::into_layers(context, times);
    let blobs: Vec<Blob> =
        stream::iter(&layers).map(|layer| layer.pack(effort, report)).buffered(4).try_collect().await?;

    let mut stamp = ImageMetadata::of(build);
    stamp.labels.extend_from_slice(more_labels);
    assemble(engine, Parts { base: &base, blobs: &blobs, name, stamp }, report).await?;
    Ok(platform_of(&base))
}

async fn with_setup(
    engine: &Engine,
    setup: &Setup,
    base: &ImageInspect,
    report: &Report,
) -> Result<ImageInspect> {
    if let Some(kept) = inspect(engine, &Kind::Setup.image(&setup.key)).await? {
        setup.report_cache_hit(report);
        return Ok(kept);
    }
    let blob = setup.to_layer(engine, base, CompressionLevel::for_engine(engine), report).await?;
    keep_image(engine, (Kind::Setup, &setup.key), base, blob, report).await
}

async fn with_packages(
    engine: &Engine,
    wanted: &Requirements,
    base: &ImageInspect,
    report: &Report,
) -> Result<ImageInspect> {
    let install = Install::plan(wanted, &config_of(base), report).await?;
    for key in &install.keys {
        if let Some(kept) = inspect(engine, &Kind::Packages.image(key)).await? {
            install.report_cache_hit(report);
            return Ok(kept);
        }
    }
    let (blob, key) =
        install.to_layer(engine, (base, None), CompressionLevel::for_engine(engine), report).await?;
    keep_image(engine, (Kind::Packages, key), base, blob, report).await
}

/// Adds the layer to the base, and caches the result as an image in the engine for later builds.
async fn keep_image(
    engine: &Engine,
    (kind, key): (Kind, &str),
    base: &ImageInspect,
    blob: Blob,
    report: &Report,
) -> Result<ImageInspect> {
    let (blobs, tagged) = ([blob], kind.image(key));
    let name: ImageRef = tagged.parse()?;
    let labels =
        vec![(labels::CACHE, kind.word().to_owned()), (labels::CACHED, jiff::Timestamp::now().to_string())];
    let stamp = ImageMetadata { labels, created: None };
    assemble(engine, Parts { base, blobs: &blobs, name: &name, stamp }, report).await?;
    cache::trim(engine, kind, &tagged).await;
    engine.call(|| engine.docker.inspect_image(&tagged)).await
}

async fn assemble(engine: &Engine, parts: Parts<'_>, report: &Report) -> Result<()> {
    let name = parts.name;
    report.status(&format!("loading {name} into the engine"));
    let built = match engine.kind.store {
        Store::Classic => import(engine, parts).await,
        Store::ByDigest => commit(engine, parts).await,
    };
    report.clear();
    built.with_context(|| format!("the engine at {} cannot build {name}", engine.endpoint))
}

/// The parts from which an image is assembled in the engine.
struct Parts<'a> {
    base: &'a ImageInspect,
    blobs: &'a [Blob],
    name: &'a ImageRef,
    stamp: ImageMetadata,
}

async fn base_in(engine: &Engine, build: &Build, report: &Report) -> Result<ImageInspect> {
    if build.platforms.len() > 1 {
        return Err(hinted(
            "an engine builds for one platform at a time",
            "give --platform one, or push to a registry",
        ));
    }
    let wanted = build.platforms.first();
    let suits = |image: &ImageInspect| wanted.is_none_or(|wanted| wanted.matches(&platform_of(image)));
    let base = match inspect(engine, &build.base.to_string()).await?.filter(suits) {
        Some(base) => base,
        None => pull_base(engine, build, report).await.context("the base image is not in the engine")?,
    };
    ensure!(suits(&base), "the base image {} is only for {}", build.base, platform_of(&base));
    Ok(base)
}

/// Pulls the base image. An engine refuses an image index that lacks the engine's own platform, so in that case the
/// pull is repeated with a platform to emulate.
async fn pull_base(engine: &Engine, build: &Build, report: &Report) -> Result<ImageInspect> {
    const MISMATCHES: [&str; 3] = ["no matching manifest", "no match for platform", "no image found in"];
    let pulled = pull_for(engine, build, build.platforms.first(), report).await;
    let words = pulled.as_ref().err().map(|error| format!("{error:#}")).unwrap_or_default();
    if !build.platforms.is_empty() || !MISMATCHES.iter().any(|it| words.contains(it)) {
        return pulled;
    }
    let offered = look_up(engine, &build.base, &build.insecure_registries).await?.platforms;
    pull_for(engine, build, Platform::to_emulate(&offered, &[engine.platform()]), report).await
}

/// In containerd's image store a name stands for a whole index, and inspecting the name gives the engine's own
/// platform. So the image for any other platform is pulled by its manifest's digest.
async fn pull_for(
    engine: &Engine,
    build: &Build,
    platform: Option<&Platform>,
    report: &Report,
) -> Result<ImageInspect> {
    let pulled = pull(engine, &build.base, platform, report).await?;
    let is_missed = |wanted: &&Platform| !wanted.matches(&platform_of(&pulled));
    let Some(wanted) = platform.filter(is_missed).filter(|_| engine.kind.store == Store::ByDigest) else {
        return Ok(pulled);
    };
    match Index::open(&build.base, &build.insecure_registries).await?.1.digest_for(wanted) {
        Some(digest) => pull(engine, &build.base.with_digest(digest), platform, report).await,
        None => Ok(pulled),
    }
}

/// Does a `docker load` of an archive that lists the base's layers but does not contain them.
async fn import(engine: &Engine, Parts { base, blobs, name, stamp }: Parts<'_>) -> Result<()> {
    let base_layers = base.root_fs.as_ref().and_then(|root| root.layers.clone()).unwrap_or_default();
    let added: Vec<_> =
        blobs.iter().map(|blob| AddedLayer { diff_id: &blob.diff_id, fingerprint: None }).collect();
    let paths: Vec<_> = (0..base_layers.len() + blobs.len()).map(|index| format!("{index}.tar")).collect();
    let manifest = json!([{ "Config": "config.json", "RepoTags": [name.tagged()], "Layers": paths }]);

    let document =
        |path, bytes: Vec<u8>| member(path, bytes.len() as u64, stream::iter([Ok(bytes.into())]).boxed());
    let mut members = vec![
        document("config.json", config::extend(&config_of(base), &added, &stamp)?)?,
        document("manifest.json", manifest.to_string().into())?,
    ];
    for (blob, path) in blobs.iter().zip(&paths[base_layers.len()..]) {
        members.push(member(path, blob.size, blob.stream()?.boxed())?);
    }
    let archive = stream::iter(members).flatten().chain(stream::iter([Ok(vec![0; 1024].into())]));
    let options = ImportImageOptions { quiet: true, ..Default::default() };
    engine
        .no_timeout
        .import_image_stream(options, archive, None)
        .try_for_each(async |_| Ok(()))
        .await
        .map_err(explain)
}

fn member(path: &str, size: u64, content: Chunks) -> Result<Chunks> {
    let mut header = tar::Header::new_gnu();
    header.set_path(path)?;
    header.set_size(size);
    header.set_mode(0o644);
    header.set_cksum();
    let once = |bytes: Vec<u8>| stream::iter([Ok(Bytes::from(bytes))]);
    let padding = vec![0; (size.next_multiple_of(512) - size) as usize];
    Ok(once(header.as_bytes().to_vec()).chain(content).chain(once(padding)).boxed())
}

/// For an image store that cannot load an archive with missing layers: copies the files into a container that never
/// runs, and commits that container.
async fn commit(engine: &Engine, Parts { base, blobs, name, stamp }: Parts<'_>) -> Result<()> {
    let docker = &engine.no_timeout;
    let labels: HashMap<_, _> =
        stamp.labels.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
    let has_command = base
        .config
        .iter()
        .flat_map(|config| [&config.cmd, &config.entrypoint])
        .flatten()
        .any(|words| !words.is_empty());
    let body = ContainerCreateBody {
        image: base.id.clone(),
        cmd: (!has_command).then(|| vec!["bash".into()]),
        // Podman gives the image its container's labels, and ignores those of the commit.
        labels: Some(labels),
        ..Default::default()
    };
    let options = CreateContainerOptionsBuilder::new().platform(&platform_of(base).to_string()).build();
    let container = TemporaryContainer::create(engine, Some(options), body).await?;
    let fill = async {
        for blob in blobs {
            let options = UploadToContainerOptionsBuilder::new().path("/").build();
            docker
                .upload_to_container(&container.id, Some(options), bollard::body_try_stream(blob.stream()?))
                .await?;
        }
        let options = CommitContainerOptionsBuilder::new()
            .container(&container.id)
            .repo(name.name())
            .tag(name.tag())
            .build();
        docker.commit_container(options, ContainerConfig::default()).await
    };
    let committed = fill.await;
    let removed = container.remove().await;
    committed.map_err(explain).and(removed)
}
