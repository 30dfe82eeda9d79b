//! A run as two Swarm services, with its files as configs and secrets.

mod cleaner;
mod deploy;
mod grow;
mod keeper;
mod read;
mod service;
mod stopper;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine as _};
use bollard::models::{Config, ConfigSpec, ContainerSummary, Network, Secret, Service, Task};
use bollard::query_parameters::{
    ListConfigsOptions, ListSecretsOptions, ListServicesOptions, ListTasksOptions,
};
use futures::future::try_join_all;
use ipnet::Ipv4Net;
use tokio::time::{Instant, sleep};

use super::objects::{self, labelled, note, run_of};
use super::ticket::{IssuedTicket, Ticket};
use super::{Backend, Deployment, Mark, Member, ObjectsByRun, State, spec};
use crate::engine::{self, Engine, REMOVAL_TIME, background, delete, delete_container, time_of};
use crate::labels;
use crate::names::RunId;
use crate::plan::compose::{Map, Placement};
use crate::plan::facts::{Facts, Node};
use crate::plan::room::Load;
use crate::plan::{Files, Record, SAVED_FILES, overlaps};
use deploy::create_config;

/// The role of the service that asks a master on another node to stop.
const STOPPER: &str = "stopper";
/// The content of a config that is there only for its labels. Swarm refuses an empty one.
const NO_CONTENT: &[u8] = b"\n";

pub struct Swarm {
    engine: Engine,
    connected: String,
    /// The nodes as last listed. They are listed again only when a task suggests that they have changed.
    nodes: RefCell<Vec<Node>>,
    /// Whether the master was running when the engine's containers were last listed.
    has_seen_master: Cell<bool>,
}

impl Swarm {
    pub fn new(engine: Engine) -> Self {
        let connected =
            engine.info.swarm.as_ref().and_then(|swarm| swarm.node_id.clone()).unwrap_or_default();
        Self { engine, connected, nodes: RefCell::default(), has_seen_master: Cell::default() }
    }

    async fn list_nodes(&self) -> Result<Vec<Node>> {
        let mut nodes: Vec<_> = self
            .engine
            .call(|| self.engine.docker.list_nodes(None))
            .await?
            .into_iter()
            .map(read::node)
            .collect();
        nodes.sort_by(|a, b| a.hostname.cmp(&b.hostname));
        self.nodes.replace(nodes.clone());
        Ok(nodes)
    }

    /// Lists tasks. Also refreshes `nodes` if a task is on an unknown node, or is being evicted for a reason that the
    /// cached nodes may not show.
    async fn tasks(&self, run: Option<&RunId>) -> Result<Vec<Task>> {
        let options = ListTasksOptions { filters: Some(labelled(run)) };
        let tasks = self.engine.call(|| self.engine.docker.list_tasks(Some(options.clone()))).await?;
        let is_news = |task: &Task| {
            let Some(id) = task.node_id.as_ref().filter(|id| !id.is_empty()) else { return false };
            let nodes = self.nodes.borrow();
            nodes.iter().find(|node| node.id == *id).is_none_or(|node| {
                read::is_evicted(task) && (node.unavailable != Some("down") || *id == self.connected)
            })
        };
        if tasks.iter().any(is_news) {
            self.list_nodes().await?;
        }
        Ok(tasks)
    }

    async fn configs(&self, run: Option<&RunId>) -> Result<Vec<Config>> {
        let options = ListConfigsOptions { filters: Some(labelled(run)) };
        self.engine.call(|| self.engine.docker.list_configs(Some(options.clone()))).await
    }

    /// Lists only the containers on the engine that we talk to.
    async fn containers(&self, run: Option<&RunId>) -> Result<Vec<ContainerSummary>> {
        engine::containers(&self.engine, &labelled(run)).await
    }

    async fn objects(
        &self,
        run: Option<&RunId>,
    ) -> Result<(Vec<Service>, Vec<Config>, Vec<Secret>, Vec<Network>)> {
        let (engine, filters) = (&self.engine, labelled(run));
        let services = ListServicesOptions { filters: Some(filters.clone()), status: None };
        let secrets = ListSecretsOptions { filters: Some(filters.clone()) };
        tokio::try_join!(
            engine.call(|| engine.docker.list_services(Some(services.clone()))),
            self.configs(run),
            engine.call(|| engine.docker.list_secrets(Some(secrets.clone()))),
            objects::networks(engine, &filters),
        )
    }
}

#[async_trait(?Send)]
impl Backend for Swarm {
    async fn facts(&self) -> Result<Facts> {
        let (nodes, subnets) = tokio::try_join!(self.list_nodes(), objects::subnets(&self.engine))?;
        let swarm = self.engine.info.swarm.as_ref();
        let pools = swarm.and_then(|swarm| swarm.cluster.as_ref()?.default_addr_pool.as_ref());
        Ok(Facts {
            is_swarm: true,
            docker_version: self.engine.kind.major_version,
            nodes,
            connected: self.connected.clone(),
            subnets,
            address_pools: pools.into_iter().flatten().filter_map(|pool| pool.parse().ok()).collect(),
            ..Facts::default()
        })
    }

    /// A node keeps its copy of a removed network until its containers have gone. Only the
    /// manager's copy can be seen.
    async fn await_release(&self, subnet: Ipv4Net) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < REMOVAL_TIME {
            let (services, _, _, networks) = self.objects(None).await?;
            let live: Vec<_> = services.iter().map(|it| run_of(it.spec.as_ref()?.labels.as_ref()?)).collect();
            let ended = networks.iter().filter(|it| !live.contains(&it.labels.as_ref().and_then(run_of)));
            if !ended.flat_map(objects::subnets_of).any(|held| overlaps(&held, &subnet)) {
                break;
            }
            sleep(Duration::from_secs(1)).await;
        }
        Ok(())
    }

    async fn deploy(&self, deployment: &Deployment<'_>) -> Result<()> {
        self.create_all(deployment).await
    }

    async fn empty_caches(&self, cleaner: &Deployment<'_>) -> Result<Vec<(String, String)>> {
        self.run_cleaners(cleaner).await
    }

    async fn poll(&self, run: &RunId) -> Result<Vec<Member>> {
        let tasks = self.tasks(Some(run)).await?;
        let mut members = read::members(tasks, &self.nodes.borrow(), &self.connected);
        // Just after dockerd restarts, Swarm still reports the master's task as running. So a new client checks that
        // the container exists, even if the task is running.
        let is_in_doubt =
            |master: &&mut Member| master.state != State::Running || !self.has_seen_master.get();
        if let Some(master) = keeper::local_master(&mut members).filter(is_in_doubt) {
            keeper::redirect(master, self.containers(Some(run)).await?.iter());
            self.has_seen_master.set(master.state == State::Running);
        }
        Ok(members)
    }

    fn keep_results(&self, record: &Record, master: &str) {
        let (engine, record, master) = (self.engine.clone(), record.clone(), master.to_owned());
        background::start(async move {
            if let Err(error) = keeper::create_for(&engine, &record, &master).await {
                tracing::debug!("the run has no keeper: {error:#}");
            }
        });
    }

    async fn send_stopper(&self, record: &Record) -> Result<()> {
        self.create_stopper(record).await
    }

    async fn placement(&self, record: &Record) -> Result<Placement> {
        self.worker_placement(record).await
    }

    async fn grow(&self, record: &Record, workers: u32) -> Result<()> {
        self.add_replicas(record, workers).await
    }

    async fn dismiss_workers(&self, record: &Record) -> Result<()> {
        let (services, ..) = self.objects(Some(&record.run)).await?;
        let name = Some(spec::name(record, "worker"));
        for service in
            services.iter().filter(|service| service.spec.as_ref().is_some_and(|spec| spec.name == name))
        {
            delete(&self.engine, || self.engine.docker.delete_service(id(&service.id))).await?;
        }
        Ok(())
    }

    async fn mark(&self, record: &Record, mark: Mark) -> Result<()> {
        let labels = spec::labels(record, Some(mark.role()), &Map::new());
        create_config(&self.engine, spec::name(record, mark.role()), labels, NO_CONTENT).await.map(drop)
    }

    async fn is_marked(&self, record: &Record, mark: Mark) -> Result<bool> {
        let name = spec::name(record, mark.role());
        Ok(self.engine.find(|| self.engine.docker.inspect_config(&name)).await?.is_some())
    }

    async fn has_master(&self, record: &Record) -> Result<bool> {
        let name = spec::name(record, "master");
        Ok(self.engine.find(|| self.engine.docker.inspect_service(&name, None)).await?.is_some())
    }

    async fn loads(&self) -> Result<Vec<Load>> {
        let tasks = self.engine.call(|| self.engine.docker.list_tasks(None)).await?;
        Ok(tasks.iter().filter_map(read::load).collect())
    }

    async fn tickets(&self) -> Result<Vec<IssuedTicket>> {
        let options = ListConfigsOptions { filters: Some(IssuedTicket::filter()) };
        let configs = self.engine.call(|| self.engine.docker.list_configs(Some(options.clone()))).await?;
        Ok(configs
            .into_iter()
            .filter_map(|it| IssuedTicket::read(&it.spec?.labels?, &it.created_at?))
            .collect())
    }

    async fn add_ticket(&self, record: &Record, ticket: Ticket) -> Result<()> {
        let (engine, name, labels) =
            (self.engine.clone(), Ticket::name(record, ticket.serial), ticket.labels(record));
        background::start(async move { create_config(&engine, name, labels, NO_CONTENT).await })
            .await?
            .map(drop)
    }

    async fn remove_ticket(&self, record: &Record, serial: u32) -> Result<()> {
        let name = Ticket::name(record, serial);
        delete(&self.engine, || self.engine.docker.delete_config(&name)).await
    }

    async fn all_runs(&self) -> Result<ObjectsByRun> {
        // A volume that nothing has mounted is left over, as when somebody has removed a keeper by hand.
        let unused = labelled(None).into_iter().chain(engine::filter("dangling", "true".into())).collect();
        let ((services, configs, secrets, networks), volumes, (tasks, containers)) =
            tokio::try_join!(self.objects(None), objects::volumes(&self.engine, unused), async {
                // Tasks are listed before containers, so a task's container is missing only if it has been removed.
                Ok((self.tasks(None).await?, self.containers(None).await?))
            })?;
        let mut all_runs = ObjectsByRun::new();
        containers
            .iter()
            .filter(is_ours)
            .for_each(|it| note(&mut all_runs, it.labels.as_ref(), engine::created(it)));
        let mut add = |labels: Option<HashMap<_, _>>, created: Option<String>| {
            note(&mut all_runs, labels.as_ref(), created.as_deref().and_then(time_of));
        };
        services.into_iter().for_each(|it| add(it.spec.and_then(|spec| spec.labels), it.created_at));
        configs.into_iter().for_each(|it| add(it.spec.and_then(|spec| spec.labels), it.created_at));
        secrets.into_iter().for_each(|it| add(it.spec.and_then(|spec| spec.labels), it.created_at));
        volumes.into_iter().for_each(|it| add(Some(it.labels), it.created_at));
        // A removed network stays listed for some seconds on a node that used it. So a network counts among a run's
        // objects only once it is older than `DEPLOY_TIME`.
        let young = self.engine.clock() - super::DEPLOY_TIME;
        for network in networks.into_iter().filter(|it| it.created.as_deref().and_then(time_of) < Some(young))
        {
            add(network.labels, network.created);
        }
        let mut by_run = BTreeMap::<_, Vec<_>>::new();
        for task in tasks {
            by_run.entry(read::labels_of(&task).and_then(run_of)).or_default().push(task);
        }
        for (run, objects) in &mut all_runs {
            let tasks = by_run.remove(&Some(run.clone())).unwrap_or_default();
            objects.members = read::members(tasks, &self.nodes.borrow(), &self.connected);
            if let Some(master) = keeper::local_master(&mut objects.members) {
                let is_its =
                    |it: &&ContainerSummary| it.labels.as_ref().and_then(run_of).as_ref() == Some(run);
                keeper::redirect(master, containers.iter().filter(is_its));
            }
        }
        Ok(all_runs)
    }

    async fn saved_files(&self, record: &Record) -> Result<Files> {
        let saved = |config: ConfigSpec| {
            let key = SAVED_FILES.into_iter().find(|key| config.name == Some(spec::name(record, key)))?;
            Some((key.to_owned(), BASE64_STANDARD.decode(config.data?).ok()?))
        };
        Ok(self
            .configs(Some(&record.run))
            .await?
            .into_iter()
            .filter_map(|config| saved(config.spec?))
            .collect())
    }

    async fn remove(&self, run: &RunId) -> Result<()> {
        let (engine, docker) = (&self.engine, &self.engine.docker);
        let ((services, configs, secrets, networks), containers, volumes) = tokio::try_join!(
            self.objects(Some(run)),
            self.containers(Some(run)),
            objects::volumes(engine, labelled(Some(run)))
        )?;
        let (services, containers) = tokio::join!(
            try_join_all(services.iter().map(|it| delete(engine, || docker.delete_service(id(&it.id))))),
            try_join_all(containers.iter().filter(is_ours).map(|it| delete_container(engine, id(&it.id)))),
        );
        services.and(containers)?;
        let (volumes, configs, secrets, networks) = tokio::join!(
            try_join_all(volumes.iter().map(|it| keeper::remove_volume(engine, &it.name))),
            try_join_all(configs.iter().map(|it| delete(engine, || docker.delete_config(id(&it.id))))),
            try_join_all(secrets.iter().map(|it| delete(engine, || docker.delete_secret(id(&it.id))))),
            try_join_all(networks.iter().map(|it| remove_network(engine, id(&it.id)))),
        );
        volumes.and(configs).and(secrets).and(networks).map(drop)
    }
}

/// Whether the client created this container directly. The sender and the keeper are the only containers of a run that
/// Swarm does not manage.
fn is_ours(container: &&ContainerSummary) -> bool {
    [labels::SENDER, labels::KEEPER].iter().any(|role| labels::has_role(container.labels.as_ref(), role))
}

/// "Active endpoints" is no error here: once Swarm has dropped a network, the manager's own copy is removed when its
/// last container goes.
async fn remove_network(engine: &Engine, id: &str) -> Result<()> {
    delete(engine, async || match engine.docker.remove_network(id).await {
        Err(error) if error.to_string().contains("active endpoints") => Ok(()),
        other => other,
    })
    .await
}

fn id(id: &Option<String>) -> &str {
    id.as_deref().unwrap_or("unknown")
}
