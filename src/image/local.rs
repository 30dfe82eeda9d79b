//! Images in an engine: building there, and having it pull, push and remove them.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use anyhow::{Context as _, Result, ensure};
use bollard::models::{ContainerConfig, ContainerCreateBody, ImageInspect};
use bollard::query_parameters::{
    CommitContainerOptionsBuilder, CreateImageOptionsBuilder, ImportImageOptions, PushImageOptionsBuilder,
    RemoveContainerOptionsBuilder, UploadToContainerOptionsBuilder,
};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use serde_json::json;

use super::config::{self, AddedLayer};
use super::context::Context;
use super::gzip::{Blob, Effort};
use super::{Build, credentials, split};
use crate::engine::{Address, Endpoint, Engine, explain};
use crate::error::{Hinted, hinted};
use crate::labels;
use crate::names::{ImageRef, Platform};
use crate::report::Report;

pub async fn inspect(engine: &Engine, image: &str) -> Result<Option<ImageInspect>> {
    engine.find(|| engine.docker.inspect_image(image)).await
}

pub fn platform_of(image: &ImageInspect) -> Platform {
    let (os, architecture) = (image.os.as_deref(), image.architecture.as_deref());
    Platform::new(os.unwrap_or_default(), architecture.unwrap_or_default(), image.variant.as_deref())
}

pub fn label_of(image: &ImageInspect, label: &str) -> Option<String> {
    image.config.as_ref()?.labels.as_ref()?.get(label).cloned()
}

fn stores_in_containerd(engine: &Engine) -> bool {
    engine
        .info
        .driver_status
        .iter()
        .flatten()
        .flatten()
        .any(|status| status.contains("containerd.snapshotter"))
}

/// Whether an image was built in this engine and is in no registry. containerd's store gives
/// every image a digest, so there only our own label tells.
pub fn is_unpushed(engine: &Engine, image: &ImageInspect) -> bool {
    image.repo_digests.as_ref().is_none_or(Vec::is_empty)
        || stores_in_containerd(engine) && label_of(image, labels::UNPUSHED).is_some()
}

/// This machine's engine, if it holds a `--no-push` build of ours under that name.
pub(super) async fn unpushed_build(name: &ImageRef) -> Option<Engine> {
    let endpoint =
        Endpoint::choose(None).ok().filter(|endpoint| matches!(endpoint.address, Address::Unix(_)))?;
    let look = async {
        let engine = Engine::connect(endpoint).await.ok()?;
        label_of(&engine.docker.inspect_image(&name.tagged()).await.ok()?, labels::UNPUSHED).map(|_| engine)
    };
    tokio::time::timeout(std::time::Duration::from_secs(1), look).await.ok()?
}

/// Adds what failed, and the cure, to an engine's error about a registry.
pub fn registry_failure(error: anyhow::Error, doing: &str, image: &ImageRef) -> anyhow::Error {
    let hint = credentials::login_hint(&format!("{error:#}"), image)
        .unwrap_or_else(|| format!("check the name, and that the engine can reach {}", image.registry()));
    error.context(Hinted::new(format!("cannot {doing} {image}"), hint))
}

pub async fn pull(
    engine: &Engine,
    image: &ImageRef,
    platform: Option<&Platform>,
    report: &Report,
) -> Result<ImageInspect> {
    report.status(&format!("pulling {image}"));
    let login = credentials::for_engine(image).await?;
    let platform = platform.map(Platform::to_string).unwrap_or_default();
    let options = CreateImageOptionsBuilder::new()
        .from_image(image.name())
        .tag(image.version())
        .platform(&platform)
        .build();
    let pull = || {
        engine
            .unhurried
            .create_image(Some(options.clone()), None, login.clone())
            .try_for_each(async |_| Ok(()))
    };
    engine.call(pull).await.map_err(|error| registry_failure(error, "pull", image))?;
    inspect(engine, &image.to_string())
        .await?
        .with_context(|| format!("the pull of {image} ended without the image"))
}

/// Returns the digest that the registry gave the image.
pub async fn push(engine: &Engine, image: &ImageRef, report: &Report) -> Result<String> {
    report.status(&format!("pushing {image} from the engine"));
    let login = credentials::for_engine(image).await?;
    let options = PushImageOptionsBuilder::new().tag(image.tag()).build();
    let digest = (engine.unhurried.push_image(image.name(), Some(options), login))
        .try_fold(None, async |digest, progress| {
            let status = progress.status.unwrap_or_default();
            Ok(status
                .split_once("digest: ")
                .and_then(|(_, rest)| rest.split(' ').next())
                .map(str::to_owned)
                .or(digest))
        })
        .await
        .map_err(|error| registry_failure(explain(error), "push", image))?;
    report.clear();
    report.step(&format!("Pushed {image} through the engine"));
    digest.with_context(|| format!("the push of {image} ended without a digest"))
}

pub(super) async fn load(
    engine: &Engine,
    build: &Build,
    context: Arc<Context>,
    name: &ImageRef,
    more_labels: &[(&'static str, String)],
    report: &Report,
) -> Result<()> {
    let base = base_in(engine, build, report).await?;
    let effort =
        if matches!(engine.endpoint.address, Address::Unix(_)) { Effort::Store } else { Effort::Compress };
    report.begin_bytes("Packing", context.size());
    let layers = split::into_layers(context);
    let blobs: Vec<Blob> =
        stream::iter(&layers).map(|layer| layer.pack(effort, report)).buffered(4).try_collect().await?;

    report.status(&format!("loading {name} into the engine"));
    let mut labels = config::our_labels(build);
    labels.extend_from_slice(more_labels);
    let built = if stores_in_containerd(engine) {
        commit(engine, &base, &blobs, name, &labels).await
    } else {
        import(engine, &base, &blobs, name, &labels).await
    };
    report.clear();
    built.with_context(|| format!("the engine at {} cannot build {name}", engine.endpoint))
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
        None => {
            pull(engine, &build.base, wanted, report).await.context("the base image is not in the engine")?
        }
    };
    ensure!(suits(&base), "the base image {} is only for {}", build.base, platform_of(&base));
    Ok(base)
}

/// `docker load`, of an archive that names the base's layers without holding them.
async fn import(
    engine: &Engine,
    base: &ImageInspect,
    blobs: &[Blob],
    name: &ImageRef,
    labels: &[(&str, String)],
) -> Result<()> {
    let base_layers = base.root_fs.as_ref().and_then(|root| root.layers.clone()).unwrap_or_default();
    let mut base_config = json!({
        "os": base.os, "architecture": base.architecture, "created": base.created, "config": base.config,
        "rootfs": { "type": "layers", "diff_ids": base_layers },
    });
    if let Some(variant) = &base.variant {
        base_config["variant"] = variant.as_str().into();
    }
    let added: Vec<_> =
        blobs.iter().map(|blob| AddedLayer { diff_id: &blob.diff_id, fingerprint: None }).collect();
    let paths: Vec<_> = (0..base_layers.len() + blobs.len()).map(|index| format!("{index}.tar")).collect();
    let manifest = json!([{ "Config": "config.json", "RepoTags": [name.tagged()], "Layers": paths }]);

    let document =
        |path, bytes: Vec<u8>| member(path, bytes.len() as u64, stream::iter([Ok(bytes.into())]).boxed());
    let mut members = vec![
        document("config.json", config::extend(&base_config, &added, labels)?)?,
        document("manifest.json", manifest.to_string().into())?,
    ];
    for (blob, path) in blobs.iter().zip(&paths[base_layers.len()..]) {
        members.push(member(path, blob.size, blob.stream()?.boxed())?);
    }
    let archive = stream::iter(members).flatten().chain(stream::iter([Ok(vec![0; 1024].into())]));
    let options = ImportImageOptions { quiet: true, ..Default::default() };
    engine
        .unhurried
        .import_image_stream(options, archive, None)
        .try_for_each(async |_| Ok(()))
        .await
        .map_err(explain)
}

type Chunks = BoxStream<'static, io::Result<Bytes>>;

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

/// containerd's image store loads no archive that lacks layers, so there the files go into a
/// container that never runs, which is then committed.
async fn commit(
    engine: &Engine,
    base: &ImageInspect,
    blobs: &[Blob],
    name: &ImageRef,
    labels: &[(&str, String)],
) -> Result<()> {
    let docker = &engine.unhurried;
    let labels: HashMap<_, _> =
        labels.iter().map(|(key, value)| ((*key).to_owned(), value.clone())).collect();
    let has_command = base
        .config
        .iter()
        .flat_map(|config| [&config.cmd, &config.entrypoint])
        .flatten()
        .any(|words| !words.is_empty());
    let body = ContainerCreateBody {
        image: base.id.clone(),
        cmd: (!has_command).then(|| vec!["bash".into()]),
        ..Default::default()
    };
    let container = docker.create_container(None, body).await.map_err(explain)?.id;
    let fill = async {
        for blob in blobs {
            let options = UploadToContainerOptionsBuilder::new().path("/").build();
            docker
                .upload_to_container(&container, Some(options), bollard::body_try_stream(blob.stream()?))
                .await?;
        }
        let options = CommitContainerOptionsBuilder::new()
            .container(&container)
            .repo(name.name())
            .tag(name.tag())
            .build();
        docker.commit_container(options, ContainerConfig { labels: Some(labels), ..Default::default() }).await
    };
    let committed = fill.await;
    let removed =
        docker.remove_container(&container, Some(RemoveContainerOptionsBuilder::new().v(true).build())).await;
    committed.and(removed).map_err(explain)
}
