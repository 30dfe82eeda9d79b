//! A service's `deploy` section: placement and resources.

use anyhow::{Result, ensure};

use super::field::{Field, add_once};
use crate::plan::compose::{Amounts, Cpus, Deploy, Discrete, Generic, Placement, Preference, Service};
use crate::plan::fit::constraint::Constraint;

pub fn merge(deploy: &mut Deploy, field: &Field<'_>, swarm_only: &mut Vec<String>) -> Result<()> {
    field.keys(&["placement", "resources", "labels"], |key, field| match key {
        "labels" => field.merge_into(&mut deploy.labels),
        "placement" => {
            swarm_only.push(field.place());
            merge_placement(&mut deploy.placement, &field)
        }
        _ => field.keys(&["limits", "reservations"], |key, field| match key {
            "limits" => merge_amounts(&mut deploy.resources.limits, &field, "pids", swarm_only),
            _ => merge_amounts(&mut deploy.resources.reservations, &field, "generic_resources", swarm_only),
        }),
    })
}

fn merge_placement(placement: &mut Placement, field: &Field<'_>) -> Result<()> {
    field.keys(&["constraints", "preferences", "max_replicas_per_node"], |key, field| match key {
        "constraints" => field.items(|item| {
            let text = item.text()?;
            item.with_location(text.parse::<Constraint>())?;
            add_once(&mut placement.constraints, text);
            Ok(())
        }),
        "preferences" => field.items(|item| {
            item.keys(&["spread"], |_, field| {
                field.text().map(|spread| add_once(&mut placement.preferences, Preference { spread }))
            })
        }),
        _ => field.positive().map(|most| placement.max_replicas_per_node = Some(most)),
    })
}

/// Limits and reservations both take `cpus` and `memory`, and each takes one `other` key.
fn merge_amounts(
    amounts: &mut Amounts,
    field: &Field<'_>,
    other: &str,
    swarm_only: &mut Vec<String>,
) -> Result<()> {
    field.keys(&["cpus", "memory", other], |key, field| match key {
        "cpus" => match field.parse::<f64>("a number of CPUs")? {
            cpus @ 0.01..=100_000.0 => {
                amounts.cpus = Some(Cpus((cpus * 1e9).round() as u64));
                Ok(())
            }
            _ => Err(field.fault("expected from 0.01 to 100000 CPUs")),
        },
        "memory" => field.with_location(field.size()?.as_limit()).map(|memory| amounts.memory = Some(memory)),
        "pids" => field.positive().map(|pids| amounts.pids = Some(pids)),
        _ => field.items(|item| {
            item.keys(&["discrete_resource_spec"], |_, field| {
                let resource = discrete(&field)?;
                swarm_only.extend((!resource.is_gpu()).then(|| field.place()));
                amounts
                    .generic_resources
                    .retain(|earlier| earlier.discrete_resource_spec.kind != resource.kind);
                amounts.generic_resources.push(Generic { discrete_resource_spec: resource });
                Ok(())
            })
        }),
    })
}

fn discrete(field: &Field<'_>) -> Result<Discrete> {
    let mut resource = Discrete::default();
    field.keys(&["kind", "value"], |key, field| match key {
        "kind" => field.text().map(|kind| resource.kind = kind),
        _ => field.positive().map(|value| resource.value = value),
    })?;
    if resource.kind.is_empty() || resource.value == 0 {
        Err(field.fault("give both kind and value"))
    } else {
        Ok(resource)
    }
}

pub fn check_reservations(service: &Service, role: &str) -> Result<()> {
    let (limits, reserved) = (&service.deploy.resources.limits, &service.deploy.resources.reservations);
    let within = limits.cpus.is_none_or(|limit| reserved.cpus <= Some(limit))
        && limits.memory.is_none_or(|limit| reserved.memory <= Some(limit));
    ensure!(
        within,
        "the overrides reserve more for the {role} than its limit; lower the reservation or raise the limit"
    );
    Ok(())
}
