//! A connection to a Docker engine.

mod address;
pub mod background;
mod containers;
mod endpoint;
mod images;
mod kind;
mod objects;
mod ssh;
mod tls;
mod transport;

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use bollard::Docker;
use bollard::errors::Error;
use bollard::models::SystemInfo;
use serde_json::Value;
use tokio::time::{Instant, sleep};

pub use address::{Address, is_loopback};
pub use containers::{container_status, containers, created, delete_container};
pub use endpoint::{CONFIG_LIMIT, Endpoint, cli_config, config_dir};
pub use images::images;
pub use kind::{EngineKind, Store};
pub use objects::{Filters, REMOVAL_TIME, create, delete, delete_within, filter, time_of};
pub use tls::{Verifier, pem};

use crate::error::{Hinted, hinted};
use crate::names::Platform;
use crate::test_timeout::test_timeout;

/// How long an engine may be unreachable before we give up on it.
pub const MAX_DOWNTIME: Duration = Duration::from_secs(60);
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Engine {
    /// For calls that answer at once.
    pub docker: Docker,
    /// For calls that answer when their work is done: uploads, pulls, starting containers.
    pub no_timeout: Docker,
    pub endpoint: Endpoint,
    pub info: SystemInfo,
    pub kind: EngineKind,
    /// When `info` arrived.
    connected: Instant,
}

impl Engine {
    /// Makes one attempt, so that a wrong address fails within seconds.
    pub async fn connect(endpoint: Endpoint) -> Result<Self> {
        let docker = transport::open(&endpoint)?;
        // ssh has its own connect timeout, and may ask for a passphrase.
        let limit = if matches!(endpoint.address, Address::Ssh { .. }) { 120 } else { 8 };
        let first = docker.clone().with_timeout(Duration::from_secs(limit));
        let info = first.info().await.map_err(|error| first_contact_failed(error, &endpoint))?;
        Ok(Self {
            no_timeout: docker.clone().with_timeout(Duration::from_secs(24 * 3600)),
            docker: docker.with_timeout(REQUEST_TIMEOUT),
            endpoint,
            kind: EngineKind::of(&info),
            info,
            connected: Instant::now(),
        })
    }

    /// Connects to the engine that the Docker CLI would use.
    pub async fn connect_to_default() -> Result<Self> {
        Self::connect(Endpoint::choose(None)?).await
    }

    pub fn is_local(&self) -> bool {
        matches!(self.endpoint.address, Address::Unix(_))
    }

    pub fn is_manager(&self) -> bool {
        self.info.swarm.as_ref().is_some_and(|swarm| swarm.control_available == Some(true))
    }

    pub fn platform(&self) -> Platform {
        let (os, architecture) = (self.info.os_type.as_deref(), self.info.architecture.as_deref());
        Platform::new(os.unwrap_or_default(), architecture.unwrap_or_default(), None)
    }

    /// The cgroup controllers that Podman may use, from its own API. Its Docker-compatible API reports them wrongly on
    /// cgroup v2.
    pub async fn podmans_controllers(&self) -> Option<Vec<String>> {
        self.kind.is_podman.then_some(())?;
        let mut info = self.request("/v3.0.0/libpod/info", None).await.ok()?;
        let controllers = info.pointer_mut("/host/cgroupControllers")?.take();
        serde_json::from_value::<Option<_>>(controllers).ok().map(Option::unwrap_or_default)
    }

    /// Makes one attempt at a plain JSON request: a POST if there is a body, and a GET otherwise.
    pub async fn request(&self, path: &str, body: Option<&Value>) -> Result<Value, Error> {
        transport::request(&self.endpoint, path, body).await
    }

    /// The engine's time at the moment when we connected.
    pub fn clock(&self) -> SystemTime {
        self.info.system_time.as_deref().and_then(time_of).unwrap_or_else(SystemTime::now)
    }

    /// The engine's time now. It can be behind by the time that `info` took to arrive, but is never ahead.
    pub fn estimated_time(&self) -> SystemTime {
        self.clock() + self.connected.elapsed()
    }

    /// Makes a call that is safe to repeat, until the engine answers or `MAX_DOWNTIME` runs out.
    pub async fn call<T, F>(&self, mut request: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let mut first_failure = None;
        let mut pause = Duration::from_millis(100);
        loop {
            let began = Instant::now();
            let error = match request().await {
                Err(error) if is_transient(&error) => error,
                other => return other.map_err(explain),
            };
            tracing::debug!(%error, "the engine is away");
            // A long call that breaks was not failing all along, so count at most `REQUEST_TIMEOUT` of it as downtime.
            let since = began.max(Instant::now() - began.elapsed().min(REQUEST_TIMEOUT));
            let limit = test_timeout().unwrap_or(MAX_DOWNTIME);
            if first_failure.get_or_insert(since).elapsed() > limit {
                let away = format!("{} has not answered for {} s", self.endpoint, limit.as_secs());
                return Err(explain(error).context(away));
            }
            sleep(pause).await;
            pause = (pause * 2).min(Duration::from_secs(2));
        }
    }

    /// Like `call`, but returns `None` if the engine answers "no such object".
    pub async fn find<T, F>(&self, request: impl FnMut() -> F) -> Result<Option<T>>
    where
        F: Future<Output = Result<T, Error>>,
    {
        match self.call(request).await {
            Err(error) if status_of(&error) == Some(404) => Ok(None),
            other => other.map(Some),
        }
    }
}

/// An error response from the engine.
#[derive(Debug, thiserror::Error)]
#[error("{}", message.split_once(" desc = ").map_or(&message[..], |(_, words)| words).trim())]
struct Refusal {
    status: u16,
    message: String,
}

pub fn status_of(error: &anyhow::Error) -> Option<u16> {
    error.downcast_ref::<Refusal>().map(|refusal| refusal.status)
}

/// Strips bollard's wrapping, and keeps the engine's or the transport's own words.
pub fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::DockerResponseServerError { status_code, message } => {
            Refusal { status: status_code, message }.into()
        }
        Error::DockerStreamError { error } => anyhow!(error),
        Error::IOError { err } => err.downcast::<Hinted>().map_or_else(Into::into, Into::into),
        other => other.into(),
    }
}

/// Whether trying again makes sense: a broken connection, or managers electing a leader.
pub fn is_transient(error: &Error) -> bool {
    match error {
        Error::DockerResponseServerError { status_code, message } => {
            matches!(status_code, 502..=504) || message.contains("does not have a leader")
        }
        Error::IOError { .. } | Error::HyperResponseError { .. } | Error::RequestTimeoutError => true,
        _ => false,
    }
}

fn first_contact_failed(error: Error, endpoint: &Endpoint) -> anyhow::Error {
    let cause = match error {
        Error::RequestTimeoutError => hinted("no answer", transport::CHECK_THE_ADDRESS),
        Error::DockerResponseServerError { message, .. } if message.contains("HTTPS server") => hinted(
            "this port speaks TLS, but TLS is not turned on for this client",
            "set DOCKER_TLS_VERIFY=1, and DOCKER_CERT_PATH to the folder with ca.pem, cert.pem and key.pem",
        ),
        Error::IOError { .. } => explain(error),
        other => explain(other).context(Hinted::new(
            "it does not answer like a Docker engine",
            "check the port: an engine usually listens on 2376 (TLS) or 2375",
        )),
    };
    cause.context(format!("cannot connect to the Docker engine at {endpoint}"))
}
