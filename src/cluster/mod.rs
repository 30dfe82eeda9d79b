//! The two places where a plan can run: Swarm services, or plain containers on one engine.

mod objects;
mod plain;
mod spec;
mod state;
mod swarm;
pub mod ticket;

use std::time::Duration;

use anyhow::Result;
use async_trait::async_trait;
use bollard::auth::DockerCredentials;
use bollard::models::LocalNodeState;
use bollard::query_parameters::{KillContainerOptionsBuilder, RemoveImageOptionsBuilder};
use tokio::time::{Instant, sleep};

use ipnet::Ipv4Net;
pub use state::{Handle, Mark, Member, ObjectsByRun, RunObjects, State, missing_bind};

use crate::engine::{Engine, REMOVAL_TIME, containers, delete, images, status_of};
use crate::error::hinted;
use crate::names::RunId;
use crate::plan::compose::Placement;
use crate::plan::facts::Facts;
use crate::plan::room::Load;
use crate::plan::{Files, Plan, Record};
use objects::labelled;
use ticket::{IssuedTicket, Ticket};

/// A run's objects that have no master may still be in the middle of a deployment, until they are this old.
pub const DEPLOY_TIME: Duration = Duration::from_secs(120);

pub struct Deployment<'a> {
    pub plan: &'a Plan,
    pub record: &'a Record,
    pub secrets: Files,
    /// The registry credentials with which the nodes pull the image.
    pub login: Option<DockerCredentials>,
    /// Returns true once the deployment is cancelled. Nothing more should be started after that.
    pub abandoned: &'a dyn Fn() -> bool,
}

#[async_trait(?Send)]
pub trait Backend {
    async fn facts(&self) -> Result<Facts>;
    /// Waits a limited time for the networks of ended runs to release a subnet. Only a back end whose `remove` returns
    /// before the release needs this.
    async fn await_release(&self, _subnet: Ipv4Net) -> Result<()> {
        Ok(())
    }
    async fn deploy(&self, deployment: &Deployment<'_>) -> Result<()>;
    /// Runs `plan::cleaner` on every node. Returns the nodes on which it could not, each with the reason.
    async fn empty_caches(&self, _cleaner: &Deployment<'_>) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }
    /// Starts a background request that makes the files saved by the master outlast its container, whose id is
    /// `master`.
    fn keep_results(&self, _record: &Record, _master: &str) {}
    /// The current state of the run's master and workers. Takes one request, however many workers there are.
    async fn poll(&self, run: &RunId) -> Result<Vec<Member>>;
    /// Asks a master that is on another node to stop.
    async fn send_stopper(&self, _record: &Record) -> Result<()> {
        Ok(())
    }
    /// Which nodes the run's workers may use, and how many of them on each.
    async fn placement(&self, _record: &Record) -> Result<Placement> {
        Ok(Placement::default())
    }
    /// Starts workers until the run has `workers` of them. Existing workers are left as they are.
    async fn grow(&self, record: &Record, workers: u32) -> Result<()>;
    async fn dismiss_workers(&self, record: &Record) -> Result<()>;
    async fn mark(&self, record: &Record, mark: Mark) -> Result<()>;
    async fn is_marked(&self, record: &Record, mark: Mark) -> Result<bool>;
    /// Whether the master's service or container still exists, running or not.
    async fn has_master(&self, record: &Record) -> Result<bool>;
    /// The containers that currently take up resources on the nodes. Takes one request.
    async fn loads(&self) -> Result<Vec<Load>>;
    /// The queue tickets of every run. Takes one request.
    async fn tickets(&self) -> Result<Vec<IssuedTicket>>;
    /// Runs as a background request, which a signal does not cancel. So the ticket exists before the run is removed,
    /// and is removed with it.
    async fn add_ticket(&self, record: &Record, ticket: Ticket) -> Result<()>;
    async fn remove_ticket(&self, record: &Record, serial: u32) -> Result<()>;
    /// The objects of every run on the cluster.
    async fn all_runs(&self) -> Result<ObjectsByRun>;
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
    /// Chooses the back end: services on a Swarm manager, and plain containers on any other engine.
    pub fn on(engine: Engine) -> Result<Self> {
        let swarm = engine.info.swarm.clone().unwrap_or_default();
        if engine.is_manager() {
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

    /// Sends SIGUSR1, the request to stop, to a master that runs on the engine that we talk to.
    pub async fn signal_master(&self, container: &str) -> Result<()> {
        let options = KillContainerOptionsBuilder::new().signal("USR1").build();
        ignore_engine_refusal(
            self.engine.call(|| self.engine.docker.kill_container(container, Some(options.clone()))).await,
        )
    }

    pub async fn restart_worker(&self, container: &str) -> Result<()> {
        ignore_engine_refusal(
            self.engine.call(|| self.engine.no_timeout.start_container(container, None)).await,
        )
    }

    /// Removes the run's objects, and also its image if that was built for this run alone.
    pub async fn remove(&self, run: &RunId) -> Result<()> {
        let docker = &self.engine.no_timeout;
        let filters = labelled(Some(run));
        let (_, images) = tokio::try_join!(self.backend.remove(run), images(&self.engine, docker, &filters))?;
        // An image that a user committed from a container has the label too, but not this tag.
        for tag in
            images.iter().flat_map(|image| &image.repo_tags).filter(|tag| tag.ends_with(&format!(":{run}")))
        {
            self.await_container_removal(run).await?;
            let options = RemoveImageOptionsBuilder::new().force(true).build();
            delete(&self.engine, || docker.remove_image(tag, Some(options.clone()), None)).await?;
        }
        Ok(())
    }

    /// Waits for the run's containers to go, since Swarm removes them asynchronously. Removing an image that a
    /// container still uses would only untag the image, and leave it on the engine for good.
    async fn await_container_removal(&self, run: &RunId) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < REMOVAL_TIME
            && !containers(&self.engine, &labelled(Some(run))).await?.is_empty()
        {
            sleep(Duration::from_millis(50).max(began.elapsed() / 8)).await;
        }
        Ok(())
    }
}

/// Ignores an error response from the engine. It means that the container has ended or gone, which the next poll will
/// show.
fn ignore_engine_refusal(answer: Result<()>) -> Result<()> {
    answer.or_else(|error| if status_of(&error).is_some() { Ok(()) } else { Err(error) })
}
