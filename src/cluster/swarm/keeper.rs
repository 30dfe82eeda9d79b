//! When dockerd stops, as in a package upgrade, Swarm removes the node's containers, ended or not, with their logs.
//!
//! So a master that is pinned to the manager also saves its files and its log to a volume. That volume would be removed
//! with the master's container. The keeper prevents this: it is a container that mounts the volume and never runs.

use anyhow::Result;
use bollard::models::{
    ContainerCreateBody, ContainerSummary, HostConfig, Mount, MountType, MountVolumeOptions,
};
use bollard::query_parameters::{CreateContainerOptionsBuilder, RemoveVolumeOptions};

use crate::cluster::{Handle, Member, State, ignore_engine_refusal, spec};
use crate::engine::{Engine, create, delete_container};
use crate::labels;
use crate::plan::Record;
use crate::plan::compose::Map;
use crate::protocol::RESULTS_DIR;

pub async fn create_for(engine: &Engine, record: &Record, master: &str) -> Result<()> {
    let Some(master) = engine.find(|| engine.docker.inspect_container(master, None)).await? else {
        return Ok(());
    };
    let mount = master.mounts.into_iter().flatten().find(|it| it.destination.as_deref() == Some(RESULTS_DIR));
    let Some(volume) = mount.and_then(|mount| mount.name) else { return Ok(()) };
    let mount = Mount {
        typ: Some(MountType::VOLUME),
        source: Some(volume.clone()),
        target: Some(RESULTS_DIR.into()),
        volume_options: Some(MountVolumeOptions { no_copy: Some(true), ..Default::default() }),
        ..Default::default()
    };
    let host =
        HostConfig { mounts: Some(vec![mount]), network_mode: Some("none".into()), ..Default::default() };
    let body = ContainerCreateBody {
        image: master.image,
        entrypoint: Some(vec!["true".into()]),
        labels: Some(spec::labels(record, Some(labels::KEEPER), &Map::new())),
        host_config: Some(host),
        ..Default::default()
    };
    let (name, service) = (spec::name(record, labels::KEEPER), spec::name(record, "master"));
    let options = CreateContainerOptionsBuilder::new().name(&name).build();
    create(engine, || engine.no_timeout.create_container(Some(options.clone()), body.clone())).await?;
    // Another client may have removed the run meanwhile.
    match engine.find(|| engine.docker.inspect_service(&service, None)).await? {
        Some(_) => Ok(()),
        None => delete_container(engine, &name).await.and(remove_volume(engine, &volume).await),
    }
}

/// The engine refuses while the master's container exists. That is no error: the engine later removes the volume
/// together with that container.
pub async fn remove_volume(engine: &Engine, name: &str) -> Result<()> {
    ignore_engine_refusal(
        engine.call(|| engine.docker.remove_volume(name, None::<RemoveVolumeOptions>)).await,
    )
}

/// The master, if it has had a container on the engine that we talk to.
pub fn local_master(members: &mut [Member]) -> Option<&mut Member> {
    members.iter_mut().find(|member| {
        let has_run = matches!(member.state, State::Running | State::Leaving(_) | State::Ended { .. });
        member.is_master() && has_run && matches!(member.handle, Handle::Container(_))
    })
}

/// If the master's container is gone, points the master's handle to the keeper, or to `Handle::Gone` without one.
/// `containers` are all of the run's containers on the engine that we talk to.
pub fn redirect<'a>(master: &mut Member, containers: impl Iterator<Item = &'a ContainerSummary> + Clone) {
    let id = |container: &ContainerSummary| container.id.clone().unwrap_or_default();
    if containers.clone().any(|container| master.handle == Handle::Container(id(container))) {
        return;
    }
    let keeper = containers.into_iter().find(|it| labels::has_role(it.labels.as_ref(), labels::KEEPER));
    master.handle = keeper.map_or(Handle::Gone, |keeper| Handle::Kept(id(keeper)));
    // Swarm goes on reporting a task as running until it has heard from the node again.
    if !matches!(master.state, State::Ended { .. }) {
        master.state = State::Ended { code: None, error: super::read::REMOVED.into() };
    }
}
