//! A run as plain containers on a private bridge network of one engine.

mod container;
mod deploy;
mod grow;
mod limits;
mod remove;

use std::collections::BTreeMap;
use std::io::Read;

use anyhow::Result;
use async_trait::async_trait;
use bollard::models::{ContainerSummary, ContainerSummaryStateEnum as Status, Network, Volume};
use bollard::query_parameters::{DownloadFromContainerOptions, RemoveVolumeOptions};
use futures::{StreamExt, TryStreamExt, stream};

use super::objects::{self, labelled, note, run_of};
use super::ticket::{IssuedTicket, Ticket};
use super::{Backend, Deployment, Handle, Mark, Member, ObjectsByRun, State, spec};
use crate::engine::{self, Engine, background, delete, time_of};
use crate::labels;
use crate::names::{Memory, RunId};
use crate::plan::compose::{Cpus, Map};
use crate::plan::facts::{Facts, Node};
use crate::plan::room::Load;
use crate::plan::{Files, Record, SAVED_FILES};
use crate::protocol::FILES_DIR;

const REQUESTS_AT_ONCE: usize = 16;

pub struct Plain {
    engine: Engine,
}

impl Plain {
    pub fn new(engine: Engine) -> Self {
        Self { engine }
    }

    async fn containers(&self, run: Option<&RunId>) -> Result<Vec<ContainerSummary>> {
        let mut containers = engine::containers(&self.engine, &labelled(run)).await?;
        // A Swarm worker's engine also holds the tasks of runs that belong to its managers.
        containers.retain(|container| {
            !container.labels.iter().flatten().any(|(name, _)| name == "com.docker.swarm.task.id")
        });
        Ok(containers)
    }

    async fn volumes(&self, run: Option<&RunId>) -> Result<Vec<Volume>> {
        objects::volumes(&self.engine, labelled(run)).await
    }

    async fn networks(&self, run: Option<&RunId>) -> Result<Vec<Network>> {
        let mut networks = objects::networks(&self.engine, &labelled(run)).await?;
        networks.retain(|network| network.scope.as_deref() != Some("swarm"));
        Ok(networks)
    }

    async fn objects(
        &self,
        run: Option<&RunId>,
    ) -> Result<(Vec<ContainerSummary>, Vec<Volume>, Vec<Network>)> {
        tokio::try_join!(self.containers(run), self.volumes(run), self.networks(run))
    }

    fn member(&self, container: &ContainerSummary) -> Member {
        let name = container
            .names
            .iter()
            .flatten()
            .next()
            .and_then(|name| name.rsplit('_').next())
            .unwrap_or_default();
        // The list has the exit code only in a phrase: "Exited (137) 2 seconds ago".
        let code =
            container.status.as_deref().and_then(|status| status.split(['(', ')']).nth(1)?.parse().ok());
        let state = match container.state {
            Some(Status::EXITED | Status::DEAD | Status::RESTARTING) => {
                State::Ended { code, error: String::new() }
            }
            Some(Status::REMOVING) => State::Removed,
            Some(Status::CREATED) => State::Pending("starting"),
            _ => State::Running,
        };
        let handle = Handle::Container(container.id.clone().unwrap_or_default());
        let member = Member::new(name.to_owned(), self.engine.info.name.clone(), state, handle);
        match container.state {
            Some(Status::RESTARTING) => Member { node: member.node.clone(), ..member.being_replaced() },
            Some(Status::EXITED) => Member { is_restartable: code != Some(0), ..member },
            _ => member,
        }
    }
}

/// Whether the container is the master or a worker, and not the sender through which files are uploaded.
fn is_master_or_worker(container: &&ContainerSummary) -> bool {
    !labels::has_role(container.labels.as_ref(), labels::SENDER)
}

/// Runs `step` for each name, concurrently. After a failure no new step begins, but those in progress finish, so that
/// removing the run finds everything that they created.
async fn for_each(
    names: &[String],
    abandoned: &dyn Fn() -> bool,
    step: impl AsyncFn(&str) -> Result<()>,
) -> Result<()> {
    let failure = std::cell::OnceCell::new();
    let guarded = async |name: &String| {
        if failure.get().is_none()
            && !abandoned()
            && let Err(error) = step(name).await
        {
            _ = failure.set(error);
        }
    };
    stream::iter(names).for_each_concurrent(REQUESTS_AT_ONCE, &guarded).await;
    failure.into_inner().map_or(Ok(()), Err)
}

#[async_trait(?Send)]
impl Backend for Plain {
    async fn facts(&self) -> Result<Facts> {
        let info = self.engine.info.clone();
        let node = Node {
            id: String::new(),
            hostname: info.name.unwrap_or_default(),
            address: String::new(),
            is_manager: false,
            unavailable: None,
            machine: info.architecture.clone().unwrap_or_default(),
            platform: self.engine.platform(),
            cpus: Cpus::cores(info.ncpu.unwrap_or(1) as u32),
            memory: Memory(info.mem_total.unwrap_or_default() as u64),
            generic: Vec::new(),
            labels: Map::new(),
            engine_labels: Map::new(),
        };
        let controllers = self.engine.podmans_controllers().await;
        Ok(Facts {
            is_swarm: false,
            docker_version: self.engine.kind.major_version,
            nodes: vec![node],
            subnets: objects::subnets(&self.engine).await?,
            missing_limits: limits::missing(&self.engine.info, controllers.as_deref()),
            log_drivers: info.plugins.and_then(|plugins| plugins.log).unwrap_or_default(),
            ..Facts::default()
        })
    }

    async fn deploy(&self, deployment: &Deployment<'_>) -> Result<()> {
        self.create_all(deployment).await
    }

    async fn poll(&self, run: &RunId) -> Result<Vec<Member>> {
        Ok(self
            .containers(Some(run))
            .await?
            .iter()
            .filter(is_master_or_worker)
            .map(|it| self.member(it))
            .collect())
    }

    async fn grow(&self, record: &Record, workers: u32) -> Result<()> {
        self.add_workers(record, workers).await
    }

    async fn dismiss_workers(&self, record: &Record) -> Result<()> {
        let mut workers = self.containers(Some(&record.run)).await?;
        workers.retain(|container| labels::has_role(container.labels.as_ref(), "worker"));
        self.remove_containers(workers).await
    }

    async fn mark(&self, record: &Record, mark: Mark) -> Result<()> {
        let labels = spec::labels(record, Some(mark.role()), &Map::new());
        self.create_volume(spec::name(record, mark.role()), labels).await
    }

    async fn is_marked(&self, record: &Record, mark: Mark) -> Result<bool> {
        let name = spec::name(record, mark.role());
        Ok(self.engine.find(|| self.engine.docker.inspect_volume(&name)).await?.is_some())
    }

    async fn has_master(&self, record: &Record) -> Result<bool> {
        Ok(engine::container_status(&self.engine, &spec::name(record, "master")).await?.is_some())
    }

    /// Docker's container list does not include resource limits, so the sizes come from each run's record.
    async fn loads(&self) -> Result<Vec<Load>> {
        let containers = self.containers(None).await?;
        let records =
            containers.iter().filter_map(|it| Record::parse(it.labels.as_ref()?.get(labels::RECORD)?).ok());
        let sizes: BTreeMap<_, _> = records.map(|record| (record.run.clone(), record.sizes())).collect();
        let load = |container: &ContainerSummary| {
            let run = run_of(container.labels.as_ref()?)?;
            let (sizes, is_master) = (sizes.get(&run)?, self.member(container).is_master());
            let size = if is_master { &sizes.master } else { &sizes.worker }.clone();
            Some(Load {
                node: String::new(),
                run: Some(run),
                reserved: size.clone(),
                size,
                is_leaving: false,
            })
        };
        let is_live = |it: &&ContainerSummary| {
            matches!(it.state, Some(Status::RUNNING | Status::PAUSED | Status::RESTARTING))
        };
        Ok(containers.iter().filter(is_live).filter_map(load).collect())
    }

    async fn tickets(&self) -> Result<Vec<IssuedTicket>> {
        let volumes = objects::volumes(&self.engine, IssuedTicket::filter()).await?;
        Ok(volumes.iter().filter_map(|it| IssuedTicket::read(&it.labels, it.created_at.as_ref()?)).collect())
    }

    async fn add_ticket(&self, record: &Record, ticket: Ticket) -> Result<()> {
        let (own, name, labels) =
            (Self::new(self.engine.clone()), Ticket::name(record, ticket.serial), ticket.labels(record));
        background::start(async move { own.create_volume(name, labels).await }).await?
    }

    async fn remove_ticket(&self, record: &Record, serial: u32) -> Result<()> {
        let name = Ticket::name(record, serial);
        delete(&self.engine, || self.engine.docker.remove_volume(&name, None::<RemoveVolumeOptions>)).await
    }

    async fn all_runs(&self) -> Result<ObjectsByRun> {
        let (containers, volumes, networks) = self.objects(None).await?;
        let mut all_runs = ObjectsByRun::new();
        for container in &containers {
            note(&mut all_runs, container.labels.as_ref(), engine::created(container));
            if let Some(run) =
                container.labels.as_ref().and_then(run_of).filter(|_| is_master_or_worker(&container))
            {
                all_runs.entry(run).or_default().members.push(self.member(container));
            }
        }
        volumes
            .iter()
            .for_each(|it| note(&mut all_runs, Some(&it.labels), it.created_at.as_deref().and_then(time_of)));
        networks
            .iter()
            .for_each(|it| note(&mut all_runs, it.labels.as_ref(), it.created.as_deref().and_then(time_of)));
        Ok(all_runs)
    }

    async fn saved_files(&self, record: &Record) -> Result<Files> {
        let master = spec::name(record, "master");
        let options = DownloadFromContainerOptions { path: format!("{FILES_DIR}/.") };
        let download = || {
            self.engine.docker.download_from_container(&master, Some(options.clone())).try_collect::<Vec<_>>()
        };
        let archive = self.engine.find(download).await?.unwrap_or_default().concat();
        let mut files = Files::new();
        for entry in tar::Archive::new(&archive[..]).entries()? {
            let mut entry = entry?;
            if let Some(name) =
                SAVED_FILES.into_iter().find(|name| entry.path().is_ok_and(|path| path.ends_with(name)))
            {
                entry.read_to_end(files.entry(name.to_owned()).or_default())?;
            }
        }
        Ok(files)
    }

    async fn remove(&self, run: &RunId) -> Result<()> {
        self.remove_all(run).await
    }
}
