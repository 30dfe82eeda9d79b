//! Which volume holds each dataset on the nodes.
//!
//! Data must be a real read-only mount, since `find` and Java's `Files.walk` pass over a link to a directory. Docker
//! mounts only whole volumes, and nothing can remove a volume on another node. So the volumes are a few numbered
//! slots that are used again and again, and an agent refills a slot that holds other data.
//!
//! The labels on the manager's own copy of a slot say which data the slot is assigned to. Labels cannot change, and the
//! engine refuses to remove a volume that a run's sender has mounted, so the assignment holds for as long as that run
//! lasts.

use std::time::Duration;

use anyhow::Result;

use crate::engine::Engine;
use crate::image::Dataset;
use crate::image::local::cache::{self, KEPT, Kind, Volume};
use crate::labels;

/// How long to keep trying to remove a slot, which the master of a removed run may still have mounted while it exits.
const LEAVING_TIME: Duration = Duration::from_secs(5);

/// A slot's name includes the manager's node id, since each manager assigns slots of its own.
fn slot(engine: &Engine, number: usize) -> Volume {
    let node = engine.info.swarm.as_ref().and_then(|swarm| swarm.node_id.as_deref()).unwrap_or_default();
    Volume::new(Kind::Slot, format!("{node:.8}-{number}").trim_start_matches('-'))
}

fn holds(slot: &Volume, label: &str, value: &str) -> bool {
    slot.labels.get(label).is_some_and(|it| it == value)
}

/// Proposes a slot for the dataset, avoiding the names in `taken`. The choice is final only once the sender has mounted
/// the volume and `is_confirmed` returns true.
pub async fn choose(engine: &Engine, set: &Dataset, path: &str, taken: &[String]) -> Result<Volume> {
    let mut known = cache::volumes(engine, Kind::Slot).await?;
    let own = slot(engine, 0).name.trim_end_matches('0').to_owned();
    known.retain(|it| it.name.strip_prefix(&own).is_some_and(|number| number.parse::<usize>().is_ok()));
    let free = || known.iter().rev().filter(|it| !taken.contains(&it.name));
    let for_set = |slot: Volume| {
        Volume { labels: Volume::new(Kind::Slot, "").labels, ..slot }
            .labelled(labels::DATA, &set.hash)
            .labelled(labels::DATA_PATH, path)
    };
    if let Some(same) = free().find(|it| holds(it, labels::DATA, &set.hash)) {
        return Ok(for_set(same.clone()));
    }
    // Prefer to reuse the slot of an earlier version of the same data. Other data's slots are reused only once there
    // are `KEPT` slots.
    let earlier = free().filter(|it| holds(it, labels::DATA_PATH, path));
    for old in earlier.chain(free().filter(|_| known.len() >= KEPT)) {
        if old.holders(engine).await?.is_empty() && old.drop_if_unused(engine, LEAVING_TIME).await {
            return Ok(for_set(old.clone()));
        }
    }
    let is_new = |it: &Volume| !taken.contains(&it.name) && !known.iter().any(|known| known.name == it.name);
    Ok(for_set((0..).map(|number| slot(engine, number)).find(is_new).expect("the numbers never end")))
}

/// Whether the slot is labelled with our data. Another client may have taken the same slot number at the same time.
pub async fn is_confirmed(engine: &Engine, slot: &Volume) -> Result<bool> {
    let found = engine.call(|| engine.docker.inspect_volume(&slot.name)).await?;
    Ok(found.labels.get(labels::DATA) == slot.labels.get(labels::DATA))
}
