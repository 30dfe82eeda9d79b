//! The caches that an engine keeps for later runs: uploaded contexts and data, installed packages and set-ups, and each
//! node's own cache.

use std::time::Duration;

use anyhow::{Context, Result};
use bollard::models::{
    ContainerSummary, ContainerSummaryStateEnum, Mount, MountType, MountVolumeOptions, VolumeCreateRequest,
};
use bollard::query_parameters::{ListVolumesOptions, RemoveImageOptions, RemoveVolumeOptions};

use crate::engine::{
    Engine, REMOVAL_TIME, containers, created, delete_container, delete_within, filter, images, time_of,
};
use crate::labels;
use crate::names::RunId;
use crate::plan::compose::Map;
use crate::protocol::provisioning::{PACKAGES_DIR, PIECES_DIR, SETUP_DIR};

/// How many caches of each kind are kept. Adding one more evicts the oldest.
pub const KEPT: usize = 8;
/// A container for pip that has not been started after this long never will be.
const STARTING_TIME: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// The pieces of a context, on a manager.
    Context,
    /// The pieces of one path of `--data`, on a manager.
    SentData,
    Packages,
    Setup,
    /// One unpacked dataset, ready for use. `DataVolume` and `Node` volumes exist on every node.
    DataVolume,
    Node,
}

impl Kind {
    /// `Packages` comes before `Setup`, because a packages image may be built on a set-up image and must be removed
    /// first.
    pub const ON_MANAGER: [Self; 4] = [Self::Context, Self::SentData, Self::Packages, Self::Setup];
    pub const ON_NODES: [Self; 2] = [Self::DataVolume, Self::Node];

    pub fn word(self) -> &'static str {
        match self {
            Self::Context => "context",
            Self::SentData => "sent-data",
            Self::Packages => "packages",
            Self::Setup => "setup",
            Self::DataVolume => "data",
            Self::Node => "node",
        }
    }

    /// The name of the image that an engine keeps under that key.
    pub fn image(self, key: &str) -> String {
        format!("runcompss-docker/{}:{key}", self.word())
    }
}

#[derive(Clone)]
pub struct Volume {
    pub kind: Kind,
    pub name: String,
    /// The volume's mount point, where the master's agent looks for it.
    pub target: String,
    pub labels: Map,
}

impl Volume {
    pub fn new(kind: Kind, key: &str) -> Self {
        let name = format!("runcompss-docker-{}-{key}", kind.word());
        let target = match kind {
            Kind::Context => PIECES_DIR.into(),
            Kind::Packages => PACKAGES_DIR.into(),
            Kind::Setup => SETUP_DIR.into(),
            Kind::SentData | Kind::DataVolume | Kind::Node => format!("/{name}"),
        };
        Self { kind, name, target, labels: [(labels::CACHE.into(), kind.word().into())].into() }
    }

    pub fn labelled(mut self, name: &str, value: &str) -> Self {
        self.labels.insert(name.into(), value.into());
        self
    }

    /// Creates the volume, or leaves an existing one unchanged. Mounting alone is not enough, because Podman would
    /// create the volume without its labels.
    pub async fn create(&self, engine: &Engine) -> Result<()> {
        let labels = Some(self.labels.clone().into_iter().collect());
        let request = VolumeCreateRequest { name: Some(self.name.clone()), labels, ..Default::default() };
        let created = engine.call(|| engine.docker.create_volume(request.clone())).await;
        // Podman fails one of two requests that come at the same moment.
        match created.is_err() && engine.find(|| engine.docker.inspect_volume(&self.name)).await?.is_some() {
            true => Ok(()),
            false => created.map(drop),
        }
    }

    /// The engine makes the volume if it is not there.
    pub fn mount(&self) -> Mount {
        let options = MountVolumeOptions {
            no_copy: Some(true),
            labels: Some(self.labels.clone().into_iter().collect()),
            ..Default::default()
        };
        Mount {
            typ: Some(MountType::VOLUME),
            source: Some(self.name.clone()),
            target: Some(self.target.clone()),
            volume_options: Some(options),
            ..Default::default()
        }
    }

    /// The ids of the runs that are still on the cluster and whose sender container mounts this volume.
    pub async fn holders(&self, engine: &Engine) -> Result<Vec<String>> {
        let users = containers(engine, &filter("volume", self.name.clone())).await?;
        let senders = users.into_iter().filter(|user| labels::has_role(user.labels.as_ref(), labels::SENDER));
        Ok(senders.filter_map(|sender| sender.labels?.remove(labels::RUN)).collect())
    }

    /// Tries to remove the volume, and returns whether it is gone. The engine refuses while any container has it
    /// mounted, so this cannot take files from a run.
    pub async fn drop_if_unused(&self, engine: &Engine, timeout: Duration) -> bool {
        CacheObject::Volume(self.name.clone()).remove(engine, timeout).await.is_ok()
    }
}

/// The newest first.
pub async fn volumes(engine: &Engine, kind: Kind) -> Result<Vec<Volume>> {
    let options = ListVolumesOptions { filters: Some(kind_filter(kind)) };
    let mut all =
        engine.call(|| engine.docker.list_volumes(Some(options.clone()))).await?.volumes.unwrap_or_default();
    all.sort_by_cached_key(|it| std::cmp::Reverse(it.created_at.as_deref().and_then(time_of)));
    let volume = |it: bollard::models::Volume| Volume {
        kind,
        target: format!("/{}", it.name),
        name: it.name,
        labels: it.labels.into_iter().collect(),
    };
    Ok(all.into_iter().map(volume).collect())
}

fn kind_filter(kind: Kind) -> crate::engine::Filters {
    filter("label", format!("{}={}", labels::CACHE, kind.word()))
}

enum CacheObject {
    Volume(String),
    Image(String),
}

impl CacheObject {
    fn name(&self) -> &str {
        let (Self::Volume(name) | Self::Image(name)) = self;
        name
    }

    async fn remove(&self, engine: &Engine, timeout: Duration) -> Result<()> {
        let remove = async || match self {
            Self::Volume(name) => engine.no_timeout.remove_volume(name, None::<RemoveVolumeOptions>).await,
            Self::Image(name) => {
                engine.no_timeout.remove_image(name, None::<RemoveImageOptions>, None).await.map(drop)
            }
        };
        delete_within(timeout, engine, remove).await
    }
}

/// The newest first.
async fn list(engine: &Engine, kind: Kind) -> Result<Vec<CacheObject>> {
    let filters = kind_filter(kind);
    let volumes = ListVolumesOptions { filters: Some(filters.clone()) };
    let (volumes, images) = tokio::try_join!(
        engine.call(|| engine.docker.list_volumes(Some(volumes.clone()))),
        images(engine, &engine.docker, &filters)
    )?;
    let mut kept: Vec<_> = volumes
        .volumes
        .into_iter()
        .flatten()
        .map(|it| (it.created_at, CacheObject::Volume(it.name)))
        .collect();
    for image in images {
        // An image that was built on a cached image may inherit the label, so the name is checked too.
        let tags = image.repo_tags.into_iter().filter(|tag| tag.starts_with(&kind.image("")));
        kept.extend(tags.map(|tag| (image.labels.get(labels::CACHED).cloned(), CacheObject::Image(tag))));
    }
    kept.sort_by_cached_key(|(time, _)| std::cmp::Reverse(time.as_deref().and_then(time_of)));
    Ok(kept.into_iter().map(|(_, kept)| kept).collect())
}

/// Removes the oldest caches of that kind beyond `KEPT`, except `spared` and any that are in use. A removal that fails
/// is left to the next run.
pub async fn trim(engine: &Engine, kind: Kind, spared: &str) {
    let kept = list(engine, kind).await.unwrap_or_default();
    for old in kept.iter().filter(|kept| kept.name() != spared).skip(KEPT - 1) {
        _ = old.remove(engine, Duration::ZERO).await;
    }
}

/// Removes every cache of those kinds that the `remaining` runs do not use. Returns the name of each, or the error that
/// kept it from being removed.
pub async fn prune(engine: &Engine, kinds: &[Kind], remaining: &[RunId]) -> Result<Vec<Result<String>>> {
    let label = |container: &ContainerSummary, name: &str| container.labels.as_ref()?.get(name).cloned();
    let stale = Some(engine.clock() - STARTING_TIME);
    for pip in containers(engine, &filter("label", format!("{}=pip", labels::CACHE))).await? {
        if pip.state != Some(ContainerSummaryStateEnum::RUNNING) && created(&pip) < stale {
            delete_container(engine, pip.id.as_deref().unwrap_or("unknown")).await?;
        }
    }
    let (mut dropped, all) =
        (Vec::new(), futures::future::try_join_all(kinds.iter().map(|it| list(engine, *it))).await?);
    for kept in all.iter().flatten() {
        let users = match kept {
            CacheObject::Volume(name) => containers(engine, &filter("volume", name.clone())).await?,
            CacheObject::Image(_) => Vec::new(),
        };
        // Swarm takes a few seconds to remove the containers of a run that was removed.
        let is_leaving = |user: &ContainerSummary| {
            label(user, labels::RUN).is_some_and(|run| !remaining.iter().any(|it| it.as_str() == run))
                && !labels::has_role(user.labels.as_ref(), labels::SENDER)
        };
        if users.iter().all(is_leaving) {
            let (name, removed) = (kept.name(), kept.remove(engine, REMOVAL_TIME).await);
            dropped.push(removed.map(|()| name.to_owned()).with_context(|| format!("cannot drop {name}")));
        }
    }
    Ok(dropped)
}
