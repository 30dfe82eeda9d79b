//! Finding a run's labelled objects, of any kind.

use std::collections::HashMap;
use std::time::SystemTime;

use anyhow::Result;
use bollard::models::{Network, Volume};
use bollard::query_parameters::{ListNetworksOptionsBuilder, ListVolumesOptions};
use ipnet::Ipv4Net;

use super::ObjectsByRun;
use crate::engine::{Engine, Filters, filter};
use crate::labels;
use crate::names::RunId;

/// The filter for one run's objects, or for every run's.
pub fn labelled(run: Option<&RunId>) -> Filters {
    filter("label", run.map_or(labels::RUN.to_owned(), |run| format!("{}={run}", labels::RUN)))
}

pub fn run_of(object_labels: &HashMap<String, String>) -> Option<RunId> {
    RunId::parse(object_labels.get(labels::RUN)?)
}

/// Adds what one object's labels and creation time say to the `RunObjects` of its run.
pub fn note(
    all_runs: &mut ObjectsByRun,
    object_labels: Option<&HashMap<String, String>>,
    created: Option<SystemTime>,
) {
    let Some((object_labels, run)) = object_labels.and_then(|all| Some((all, run_of(all)?))) else { return };
    let objects = all_runs.entry(run).or_default();
    objects.touched = objects.touched.max(created);
    if object_labels.contains_key(labels::RECORD) || object_labels.contains_key(labels::WAITING) {
        objects.began = objects.began.max(created);
    }
    objects.roles.extend(object_labels.get(labels::ROLE).cloned());
    objects.record = objects.record.take().or_else(|| object_labels.get(labels::RECORD).cloned());
    objects.waiting = objects.waiting.take().or_else(|| object_labels.get(labels::WAITING).cloned());
}

pub async fn networks(engine: &Engine, filters: &Filters) -> Result<Vec<Network>> {
    let options = ListNetworksOptionsBuilder::new().filters(filters).build();
    engine.call(|| engine.docker.list_networks(Some(options.clone()))).await
}

pub async fn volumes(engine: &Engine, filters: Filters) -> Result<Vec<Volume>> {
    let options = ListVolumesOptions { filters: Some(filters) };
    Ok(engine.call(|| engine.docker.list_volumes(Some(options.clone()))).await?.volumes.unwrap_or_default())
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
