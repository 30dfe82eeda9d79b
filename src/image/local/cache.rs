//! What an engine keeps to save later runs work: contexts that were sent, and installed packages.

use std::time::Duration;

use anyhow::{Context, Result};
use bollard::models::{ContainerSummary, ContainerSummaryStateEnum, Mount, MountType, MountVolumeOptions};
use bollard::query_parameters::{
    ListImagesOptionsBuilder, ListVolumesOptions, RemoveImageOptions, RemoveVolumeOptions,
};

use crate::engine::{
    Engine, REMOVAL_TIME, containers, created, delete_container, delete_within, filter, time_of,
};
use crate::labels;
use crate::names::RunId;
use crate::protocol::{PACKAGES_DIR, PIECES_DIR};

/// Of each kind. One more pushes the oldest out.
const KEPT: usize = 8;
/// A container for pip that has not been started after this long never will be.
const STARTING_TIME: Duration = Duration::from_secs(600);
pub const PACKAGES_IMAGE: &str = "runcompss-docker/packages";

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Context,
    Packages,
}

impl Kind {
    pub fn word(self) -> &'static str {
        match self {
            Self::Context => "context",
            Self::Packages => "packages",
        }
    }

    pub fn label(self) -> (String, String) {
        (labels::CACHE.into(), self.word().into())
    }
}

#[derive(Clone)]
pub struct Volume {
    pub kind: Kind,
    pub name: String,
}

impl Volume {
    pub fn new(kind: Kind, key: &str) -> Self {
        Self { kind, name: format!("runcompss-docker-{}-{key}", kind.word()) }
    }

    /// Where the master's agent looks.
    pub fn target(&self) -> String {
        match self.kind {
            Kind::Context => PIECES_DIR,
            Kind::Packages => PACKAGES_DIR,
        }
        .into()
    }

    /// The engine makes the volume if it is not there.
    pub fn mount(&self) -> Mount {
        let options = MountVolumeOptions {
            no_copy: Some(true),
            labels: Some([self.kind.label()].into()),
            ..Default::default()
        };
        Mount {
            typ: Some(MountType::VOLUME),
            source: Some(self.name.clone()),
            target: Some(self.target()),
            volume_options: Some(options),
            ..Default::default()
        }
    }

    /// The runs that have not been removed, and have it.
    pub async fn holders(&self, engine: &Engine) -> Result<Vec<String>> {
        let users = containers(engine, &filter("volume", self.name.clone())).await?;
        let senders = users.into_iter().filter(|user| labels::has_role(user.labels.as_ref(), labels::SENDER));
        Ok(senders.filter_map(|sender| sender.labels?.remove(labels::RUN)).collect())
    }

    /// The engine refuses while any container has it, so no run can lose its files to this.
    pub async fn drop_if_unused(&self, engine: &Engine, patience: Duration) {
        _ = Kept::Volume(self.name.clone()).remove(engine, patience).await;
    }
}

enum Kept {
    Volume(String),
    Image(String),
}

impl Kept {
    fn name(&self) -> &str {
        let (Self::Volume(name) | Self::Image(name)) = self;
        name
    }

    async fn remove(&self, engine: &Engine, patience: Duration) -> Result<()> {
        let remove = async || match self {
            Self::Volume(name) => engine.unhurried.remove_volume(name, None::<RemoveVolumeOptions>).await,
            Self::Image(name) => {
                engine.unhurried.remove_image(name, None::<RemoveImageOptions>, None).await.map(drop)
            }
        };
        delete_within(patience, engine, remove).await
    }
}

/// The newest first.
async fn list(engine: &Engine, kind: Kind) -> Result<Vec<Kept>> {
    let filters = filter("label", format!("{}={}", labels::CACHE, kind.word()));
    let images = ListImagesOptionsBuilder::new().filters(&filters).build();
    let volumes = ListVolumesOptions { filters: Some(filters) };
    let (volumes, images) = tokio::try_join!(
        engine.call(|| engine.docker.list_volumes(Some(volumes.clone()))),
        engine.call(|| engine.docker.list_images(Some(images.clone())))
    )?;
    let mut kept: Vec<_> =
        volumes.volumes.into_iter().flatten().map(|it| (it.created_at, Kept::Volume(it.name))).collect();
    for image in images {
        // An image that was built on one of these may have the label too, but not the name.
        let tags = image.repo_tags.into_iter().filter(|tag| tag.starts_with(&format!("{PACKAGES_IMAGE}:")));
        kept.extend(tags.map(|tag| (image.labels.get(labels::CACHED).cloned(), Kept::Image(tag))));
    }
    kept.sort_by_cached_key(|(time, _)| std::cmp::Reverse(time.as_deref().and_then(time_of)));
    Ok(kept.into_iter().map(|(_, kept)| kept).collect())
}

/// Drops the oldest that are over the number, and not in use. What it cannot do is left to the next run.
pub async fn trim(engine: &Engine, kind: Kind, spared: &str) {
    let kept = list(engine, kind).await.unwrap_or_default();
    for old in kept.iter().filter(|kept| kept.name() != spared).skip(KEPT - 1) {
        _ = old.remove(engine, Duration::ZERO).await;
    }
}

/// Drops all that the `remaining` runs do not use. Gives each one's name, or why it would not go.
pub async fn prune(engine: &Engine, remaining: &[RunId]) -> Result<Vec<Result<String>>> {
    let label = |container: &ContainerSummary, name: &str| container.labels.as_ref()?.get(name).cloned();
    let stale = Some(engine.clock() - STARTING_TIME);
    for pip in containers(engine, &filter("label", format!("{}=pip", labels::CACHE))).await? {
        if pip.state != Some(ContainerSummaryStateEnum::RUNNING) && created(&pip) < stale {
            delete_container(engine, pip.id.as_deref().unwrap_or("unknown")).await?;
        }
    }
    let mut dropped = Vec::new();
    for kept in list(engine, Kind::Context).await?.iter().chain(&list(engine, Kind::Packages).await?) {
        let users = match kept {
            Kept::Volume(name) => containers(engine, &filter("volume", name.clone())).await?,
            Kept::Image(_) => Vec::new(),
        };
        // Swarm takes a few seconds over the containers of a run that was removed.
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
