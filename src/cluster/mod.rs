//! The two places where a plan can run: Swarm services, or plain containers on one engine.

mod plain;
mod spec;
mod swarm;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, SystemTime};

use anyhow::Result;
use async_trait::async_trait;
use bollard::auth::DockerCredentials;
use bollard::errors::Error;
use bollard::models::LocalNodeState;
use bollard::query_parameters::{
    ListImagesOptionsBuilder, ListNetworksOptionsBuilder, RemoveImageOptionsBuilder,
};
use ipnet::Ipv4Net;
use tokio::time::{Instant, sleep};

use crate::engine::{Engine, status_of};
use crate::error::hinted;
use crate::labels;
use crate::names::RunId;
use crate::plan::facts::Facts;
use crate::plan::{Files, Plan, Record};

/// Objects with no master may belong to a run that is being deployed, until they are this old.
pub const DEPLOY_TIME: Duration = Duration::from_secs(120);

pub struct Deployment<'a> {
    pub plan: &'a Plan,
    pub record: &'a Record,
    pub secrets: Files,
    /// For the nodes to pull the image with.
    pub login: Option<DockerCredentials>,
    /// Once this is true, nothing more should be started.
    pub abandoned: &'a dyn Fn() -> bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum State {
    /// What it is waiting for.
    Pending(&'static str),
    /// The scheduler's reason.
    Unplaceable(String),
    Running,
    /// Why Swarm is shutting it down.
    Leaving(&'static str),
    NodeDown,
    /// Without a code if its process never ran.
    Ended {
        code: Option<i64>,
        error: String,
    },
    Removed,
}

/// The master or one worker.
#[derive(Debug, Clone)]
pub struct Member {
    /// Its host name: `master`, `worker1`, ...
    pub name: String,
    pub node: Option<String>,
    pub state: State,
    pub handle: Handle,
}

impl Member {
    pub fn is_master(&self) -> bool {
        self.name == "master"
    }
}

/// How a member's container can be reached.
#[derive(Debug, Clone, PartialEq)]
pub enum Handle {
    /// It is on the engine that we talk to.
    Container(String),
    /// It is on another node, where only its log can be had.
    Task(String),
    NotCreated,
}

/// A fact about a run that is recorded after it was deployed, when its labels cannot change.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mark {
    /// The results are on somebody's disk.
    Collected,
    /// The workers were removed on purpose.
    Stopped,
}

impl Mark {
    pub fn role(self) -> &'static str {
        match self {
            Self::Collected => "collected",
            Self::Stopped => "stopped",
        }
    }
}

/// What the cluster holds of one run.
#[derive(Default)]
pub struct Holding {
    /// The master's record, if there is a master.
    pub record: Option<String>,
    pub members: Vec<Member>,
    /// The `role` labels of all its objects.
    pub roles: Vec<String>,
    /// When its latest object was made, by the cluster's clock.
    pub touched: Option<SystemTime>,
}

impl Holding {
    pub fn master(&self) -> Option<&Member> {
        self.members.iter().find(|member| member.is_master())
    }
}

pub type Holdings = BTreeMap<RunId, Holding>;

#[async_trait(?Send)]
pub trait Backend {
    async fn facts(&self) -> Result<Facts>;
    async fn deploy(&self, deployment: &Deployment<'_>) -> Result<()>;
    /// One request, however many workers there are.
    async fn survey(&self, run: &RunId) -> Result<Vec<Member>>;
    /// Asks a master that is on another node to stop. Nothing can signal it there, but it stops
    /// when its workers are gone.
    async fn dismiss_workers(&self, record: &Record) -> Result<()>;
    async fn mark(&self, record: &Record, mark: Mark) -> Result<()>;
    async fn is_marked(&self, record: &Record, mark: Mark) -> Result<bool>;
    /// Whether the master's service or container still exists, running or not.
    async fn has_master(&self, record: &Record) -> Result<bool>;
    /// Of every run.
    async fn holdings(&self) -> Result<Holdings>;
    /// The run's compose and XML files, as they were deployed.
    async fn saved_files(&self, record: &Record) -> Result<Files>;
    /// Removes what carries the run's label, and nothing else.
    async fn remove(&self, run: &RunId) -> Result<()>;
}

pub struct Cluster {
    pub engine: Engine,
    pub backend: Box<dyn Backend>,
    /// Whether every container runs on the engine that we talk to.
    pub is_one_node: bool,
}

impl Cluster {
    /// A manager gets services, and any other engine gets plain containers.
    pub fn on(engine: Engine) -> Result<Self> {
        let swarm = engine.info.swarm.clone().unwrap_or_default();
        if swarm.control_available == Some(true) {
            let backend = Box::new(swarm::Swarm::new(engine.clone()));
            return Ok(Self { engine, backend, is_one_node: swarm.nodes <= Some(1) });
        }
        match swarm.local_node_state {
            Some(LocalNodeState::LOCKED) if engine.endpoint.explicit => Err(hinted(
                format!("the Swarm at {} is locked", engine.endpoint),
                "run `docker swarm unlock` there",
            )),
            Some(LocalNodeState::ACTIVE | LocalNodeState::PENDING) if engine.endpoint.explicit => {
                let peers = swarm.remote_managers.into_iter().flatten().filter_map(|peer| peer.addr);
                let managers: Vec<_> =
                    peers.filter_map(|address| Some(address.rsplit_once(':')?.0.to_owned())).collect();
                Err(hinted(
                    format!(
                        "{} is a Swarm worker; its managers are {}",
                        engine.endpoint,
                        managers.join(", ")
                    ),
                    "give --s a manager's address, with the port of its Docker API",
                ))
            }
            _ => Ok(Self { backend: Box::new(plain::Plain::new(engine.clone())), engine, is_one_node: true }),
        }
    }

    /// Also removes the image, if it was built for this run alone.
    pub async fn remove(&self, run: &RunId) -> Result<()> {
        let docker = &self.engine.unhurried;
        let options = ListImagesOptionsBuilder::new().filters(&labelled(Some(run))).build();
        let (_, images) = tokio::try_join!(
            self.backend.remove(run),
            self.engine.call(|| docker.list_images(Some(options.clone())))
        )?;
        // An image that a user committed from a container has the label too, but not this tag.
        for tag in
            images.iter().flat_map(|image| &image.repo_tags).filter(|tag| tag.ends_with(&format!(":{run}")))
        {
            let options = RemoveImageOptionsBuilder::new().force(true).build();
            delete(&self.engine, || docker.remove_image(tag, Some(options.clone()), None)).await?;
        }
        Ok(())
    }
}

/// The filter for one run's objects, or for every run's.
fn labelled(run: Option<&RunId>) -> HashMap<String, Vec<String>> {
    let label = run.map_or(labels::RUN.to_owned(), |run| format!("{}={run}", labels::RUN));
    HashMap::from([("label".to_owned(), vec![label])])
}

fn run_of(object_labels: &HashMap<String, String>) -> Option<RunId> {
    RunId::parse(object_labels.get(labels::RUN)?)
}

fn time_of(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// The cluster's clock when we connected.
pub fn clock(engine: &Engine) -> SystemTime {
    engine.info.system_time.as_deref().and_then(time_of).unwrap_or_else(SystemTime::now)
}

/// Notes one labelled object in the holding of its run.
fn note(
    holdings: &mut Holdings,
    object_labels: Option<&HashMap<String, String>>,
    created: Option<SystemTime>,
) {
    let Some((object_labels, run)) = object_labels.and_then(|all| Some((all, run_of(all)?))) else { return };
    let holding = holdings.entry(run).or_default();
    holding.touched = holding.touched.max(created);
    holding.roles.extend(object_labels.get(labels::ROLE).cloned());
    holding.record = holding.record.take().or_else(|| object_labels.get(labels::RECORD).cloned());
}

async fn networks(
    engine: &Engine,
    filters: &HashMap<String, Vec<String>>,
) -> Result<Vec<bollard::models::Network>> {
    let options = ListNetworksOptionsBuilder::new().filters(filters).build();
    engine.call(|| engine.docker.list_networks(Some(options.clone()))).await
}

async fn subnets(engine: &Engine) -> Result<Vec<(String, Ipv4Net)>> {
    let of = |network: bollard::models::Network| {
        let ranges = network.ipam.and_then(|ipam| ipam.config).unwrap_or_default();
        ranges.into_iter().filter_map(move |range| Some((network.name.clone()?, range.subnet?.parse().ok()?)))
    };
    Ok(networks(engine, &HashMap::new()).await?.into_iter().flat_map(of).collect())
}

/// Creates an object with a name of the run's own. If the answer to a first try was lost, the
/// second finds the name taken, which is a success that returns nothing.
async fn create<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<Option<T>>
where
    F: Future<Output = Result<T, Error>>,
{
    match engine.call(request).await {
        Err(error) if status_of(&error) == Some(409) || error.to_string().contains("name conflicts") => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Removes an object. Docker refuses for a moment while what used it is still being taken away.
async fn delete<T, F>(engine: &Engine, mut request: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    let (began, mut pause) = (Instant::now(), Duration::from_millis(10));
    loop {
        match engine.find(&mut request).await {
            Err(error) if error.to_string().contains("not found") => return Ok(()),
            Err(error) if status_of(&error).is_some() && began.elapsed() < Duration::from_secs(30) => {
                tracing::debug!(%error, "not removed yet");
            }
            other => return other.map(drop),
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
