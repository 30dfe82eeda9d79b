//! Listing and inspecting containers.
//!
//! Podman has container states that Docker's API lacks, and bollard rejects a whole response that contains one.

use std::time::SystemTime;

use anyhow::Result;
use bollard::errors::Error;
use bollard::models::{ContainerStateStatusEnum as Status, ContainerSummary};
use bollard::query_parameters::{ListContainersOptionsBuilder, RemoveContainerOptionsBuilder};
use serde_json::Value;

use super::{Engine, Filters, delete};

fn normalize_podman_state(state: &Value) -> Value {
    match state.as_str() {
        Some("configured" | "initialized") => "created".into(),
        Some("stopped") => "exited".into(),
        Some("unknown") => "dead".into(),
        _ => state.clone(),
    }
}

fn read_again(contents: &str) -> Result<Vec<ContainerSummary>, Error> {
    let mut all: Vec<Value> = serde_json::from_str(contents)?;
    for state in all.iter_mut().filter_map(|container| container.get_mut("State")) {
        *state = normalize_podman_state(state);
    }
    Ok(serde_json::from_value(all.into())?)
}

/// Reads Podman's `stopped` as still stopping. Podman has yet to unmount such a container, and does so even while
/// somebody is reading its files.
fn status_in(contents: &str) -> Result<Status, Error> {
    let container: Value = serde_json::from_str(contents)?;
    let status = &container["State"]["Status"];
    if status == "stopped" {
        Ok(Status::STOPPING)
    } else {
        Ok(serde_json::from_value(normalize_podman_state(status))?)
    }
}

/// Lists the containers that match the filters, whether or not they are running.
pub async fn containers(engine: &Engine, filters: &Filters) -> Result<Vec<ContainerSummary>> {
    let options = ListContainersOptionsBuilder::new().all(true).filters(filters).build();
    let list = async || match engine.docker.list_containers(Some(options.clone())).await {
        Err(Error::JsonDataError { contents, .. }) => read_again(&contents),
        listed => listed,
    };
    engine.call(list).await
}

/// `None` if there is no such container.
pub async fn container_status(engine: &Engine, name: &str) -> Result<Option<Status>> {
    let inspect = async || match engine.docker.inspect_container(name, None).await {
        Err(Error::JsonDataError { contents, .. }) => status_in(&contents),
        found => Ok(found?.state.and_then(|state| state.status).unwrap_or(Status::EMPTY)),
    };
    engine.find(inspect).await
}

pub fn created(container: &ContainerSummary) -> Option<SystemTime> {
    jiff::Timestamp::from_second(container.created?).ok()?.try_into().ok()
}

/// Removes the container, even if it is running, together with its anonymous volumes.
pub async fn delete_container(engine: &Engine, id: &str) -> Result<()> {
    let options = RemoveContainerOptionsBuilder::new().force(true).v(true).build();
    delete(engine, || engine.no_timeout.remove_container(id, Some(options.clone()))).await
}

#[cfg(test)]
mod tests {
    use bollard::models::ContainerSummaryStateEnum::*;

    #[test]
    fn podmans_own_states_are_read_as_dockers() {
        let listed = r#"[{"State": "stopped"}, {"State": "initialized"}, {"State": "running"}]"#;
        let states: Vec<_> = super::read_again(listed).unwrap().into_iter().flat_map(|it| it.state).collect();
        assert_eq!(states, [EXITED, CREATED, RUNNING]);
        let status =
            |word: &str| super::status_in(&format!(r#"{{"State": {{"Status": "{word}"}}}}"#)).unwrap();
        assert_eq!(["stopped", "configured"].map(status), [super::Status::STOPPING, super::Status::CREATED]);
    }
}
