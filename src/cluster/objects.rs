//! Finding a run's labelled objects, of any kind.

use std::collections::HashMap;
use std::time::SystemTime;

use anyhow::Result;
use bollard::models::{ContainerSummary, Network};
use bollard::query_parameters::{ListContainersOptionsBuilder, ListNetworksOptionsBuilder};
use ipnet::Ipv4Net;

use super::Holdings;
use crate::engine::Engine;
use crate::labels;
use crate::names::RunId;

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

pub fn created(container: &ContainerSummary) -> Option<SystemTime> {
    jiff::Timestamp::from_second(container.created?).ok()?.try_into().ok()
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
