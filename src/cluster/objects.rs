//! Finding, creating and removing a run's labelled objects, of any kind.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerSummary, Network};
use bollard::query_parameters::{ListContainersOptionsBuilder, ListNetworksOptionsBuilder};
use ipnet::Ipv4Net;
use tokio::time::{Instant, sleep};

use super::Holdings;
use crate::engine::{Engine, status_of};
use crate::labels;
use crate::names::RunId;

/// How long Docker may take to let go of an object.
pub const REMOVAL_TIME: Duration = Duration::from_secs(30);

/// The filter for one run's objects, or for every run's.
pub fn labelled(run: Option<&RunId>) -> HashMap<String, Vec<String>> {
    let label = run.map_or(labels::RUN.to_owned(), |run| format!("{}={run}", labels::RUN));
    HashMap::from([("label".to_owned(), vec![label])])
}

pub fn run_of(object_labels: &HashMap<String, String>) -> Option<RunId> {
    RunId::parse(object_labels.get(labels::RUN)?)
}

pub fn time_of(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// The cluster's clock when we connected.
pub fn clock(engine: &Engine) -> SystemTime {
    engine.info.system_time.as_deref().and_then(time_of).unwrap_or_else(SystemTime::now)
}

/// Notes one labelled object in the holding of its run.
pub fn note(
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

/// Those on the engine that we talk to, running or not.
pub async fn containers(engine: &Engine, run: Option<&RunId>) -> Result<Vec<ContainerSummary>> {
    let options = ListContainersOptionsBuilder::new().all(true).filters(&labelled(run)).build();
    engine.call(|| engine.docker.list_containers(Some(options.clone()))).await
}

pub async fn networks(engine: &Engine, filters: &HashMap<String, Vec<String>>) -> Result<Vec<Network>> {
    let options = ListNetworksOptionsBuilder::new().filters(filters).build();
    engine.call(|| engine.docker.list_networks(Some(options.clone()))).await
}

pub fn subnets_of(network: &Network) -> impl Iterator<Item = Ipv4Net> {
    let ranges = network.ipam.iter().flat_map(|ipam| ipam.config.iter().flatten());
    ranges.filter_map(|range| range.subnet.as_ref()?.parse().ok())
}

pub async fn subnets(engine: &Engine) -> Result<Vec<(String, Ipv4Net)>> {
    let all = networks(engine, &HashMap::new()).await?;
    Ok(all
        .iter()
        .flat_map(|it| subnets_of(it).filter_map(|subnet| Some((it.name.clone()?, subnet))))
        .collect())
}

/// Creates an object with a name of the run's own. If the answer to a first try was lost, the
/// second finds the name taken, which is a success that returns nothing.
pub async fn create<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<Option<T>>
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
pub async fn delete<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    delete_within(REMOVAL_TIME, engine, request).await
}

pub async fn delete_within<T, F>(
    patience: Duration,
    engine: &Engine,
    mut request: impl FnMut() -> F,
) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    let (began, mut pause) = (Instant::now(), Duration::from_millis(10));
    loop {
        match engine.find(&mut request).await {
            Err(error) if error.to_string().contains("not found") => return Ok(()),
            Err(error) if status_of(&error).is_some() && began.elapsed() < patience => {
                tracing::debug!(%error, "not removed yet");
            }
            other => return other.map(drop),
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
