//! Images in an engine: looking at them, and having the engine pull and push them.

pub mod cache;
pub(super) mod load;

use anyhow::{Context as _, Result};
use bollard::models::ImageInspect;
use bollard::query_parameters::{CreateImageOptionsBuilder, PushImageOptionsBuilder};
use futures::TryStreamExt;
use serde_json::{Value, json};

use super::registry::{credentials, refusal};
use crate::engine::{Address, Endpoint, Engine, Store, explain};
use crate::error::{Hinted, hint_of};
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

/// The image's configuration, in the form in which a registry holds it.
pub(super) fn config_of(image: &ImageInspect) -> Value {
    let layers = image.root_fs.as_ref().and_then(|root| root.layers.clone()).unwrap_or_default();
    let mut config = json!({
        "os": image.os, "architecture": image.architecture, "created": image.created, "config": image.config,
        "rootfs": { "type": "layers", "diff_ids": layers },
    });
    if let Some(variant) = &image.variant {
        config["variant"] = variant.as_str().into();
    }
    config
}

pub fn label_of(image: &ImageInspect, label: &str) -> Option<String> {
    image.config.as_ref()?.labels.as_ref()?.get(label).cloned()
}

/// Whether an image was built in this engine and is in no registry, as far as the engine can tell.
pub fn is_unpushed(engine: &Engine, image: &ImageInspect) -> bool {
    image.repo_digests.as_ref().is_none_or(Vec::is_empty)
        || engine.kind.store == Store::ByDigest && label_of(image, labels::UNPUSHED).is_some()
}

/// The image's digests in the repository of that name.
pub fn digests_of(image: &ImageInspect, name: &ImageRef) -> Vec<String> {
    let all = image.repo_digests.iter().flatten().filter_map(|text| text.parse::<ImageRef>().ok());
    // Podman prefixes the names of the images that it builds with `localhost/`.
    let is_named = |it: &ImageRef| {
        (it.registry(), it.repository()) == (name.registry(), name.repository())
            || it.name().strip_prefix("localhost/") == Some(name.name())
    };
    all.filter(is_named).filter_map(|it| Some(it.digest()?.to_owned())).collect()
}

async fn look_in(endpoint: Endpoint, name: &str) -> Option<(ImageInspect, Engine)> {
    let engine = Engine::connect(endpoint).await.ok()?;
    Some((engine.docker.inspect_image(name).await.ok()?, engine))
}

/// The engine that the Docker CLI would use, or else the cluster's, if it answers and has the image.
pub(super) async fn engine_with(image: &ImageRef, cluster: Option<&Engine>) -> Option<Engine> {
    for endpoint in Endpoint::choose(None).into_iter().chain(cluster.map(|engine| engine.endpoint.clone())) {
        if let Some((_, engine)) = look_in(endpoint, &image.to_string()).await {
            return Some(engine);
        }
    }
    None
}

/// This machine's engine, if it holds a `--no-push` build of ours under that name. This check runs on every push, so a
/// remote engine is not contacted.
pub(super) async fn unpushed_build(name: &ImageRef) -> Option<Engine> {
    let endpoint =
        Endpoint::choose(None).ok().filter(|endpoint| matches!(endpoint.address, Address::Unix(_)))?;
    let (image, engine) = look_in(endpoint, &name.tagged()).await?;
    label_of(&image, labels::UNPUSHED).map(|_| engine)
}

/// Adds the failed operation and a hint to an engine's error about a registry.
pub fn registry_failure(error: anyhow::Error, doing: &str, image: &ImageRef) -> anyhow::Error {
    let hint = refusal::hint(&format!("{error:#}"), image)
        .or(hint_of(&error).map(str::to_owned))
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
            .no_timeout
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
    let digest = (engine.no_timeout.push_image(image.name(), Some(options), login))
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
