//! Which volume holds each dataset on the nodes.
//!
//! Data must be a real read-only mount, since `find` and Java's `Files.walk` pass over a link to a directory. Docker
//! mounts only whole volumes, and nothing can remove a volume on another node. So a few numbered data volumes
//! are used again and again, and an agent refills one that holds other data.
//!
//! The labels on the manager's own copy of a data volume say which data it is assigned to. Labels cannot change, and
//! the engine refuses to remove a volume that a run's sender has mounted, so the assignment holds for as long as that
//! run lasts.

use std::time::Duration;

use anyhow::Result;

use crate::engine::Engine;
use crate::image::Dataset;
use crate::image::local::cache::{self, KEPT, Kind, Volume};
use crate::labels;

/// How long to keep trying to remove a data volume, which the master of a removed run may still have mounted while it
/// exits.
const LEAVING_TIME: Duration = Duration::from_secs(5);

/// A data volume's name includes the manager's node id, since each manager assigns data volumes of its own.
fn data_volume(engine: &Engine, number: usize) -> Volume {
    let node = engine.info.swarm.as_ref().and_then(|swarm| swarm.node_id.as_deref()).unwrap_or_default();
    Volume::new(Kind::DataVolume, format!("{node:.8}-{number}").trim_start_matches('-'))
}

fn holds(data_volume: &Volume, label: &str, value: &str) -> bool {
    data_volume.labels.get(label).is_some_and(|it| it == value)
}

/// Proposes a data volume for the dataset, avoiding the names in `taken`. The choice is final only once the sender has
/// mounted the volume and `is_confirmed` returns true.
pub async fn choose(engine: &Engine, set: &Dataset, path: &str, taken: &[String]) -> Result<Volume> {
    let mut known = cache::volumes(engine, Kind::DataVolume).await?;
    let own = data_volume(engine, 0).name.trim_end_matches('0').to_owned();
    known.retain(|it| it.name.strip_prefix(&own).is_some_and(|number| number.parse::<usize>().is_ok()));
    let free = || known.iter().rev().filter(|it| !taken.contains(&it.name));
    let for_set = |data_volume: Volume| {
        Volume { labels: Volume::new(Kind::DataVolume, "").labels, ..data_volume }
            .labelled(labels::DATA, &set.hash)
            .labelled(labels::DATA_PATH, path)
    };
    if let Some(same) = free().find(|it| holds(it, labels::DATA, &set.hash)) {
        return Ok(for_set(same.clone()));
    }
    // Prefer to reuse the data volume of an earlier version of the same data. Those of other data are reused only
    // once there are `KEPT` of them.
    let earlier = free().filter(|it| holds(it, labels::DATA_PATH, path));
    for old in earlier.chain(free().filter(|_| known.len() >= KEPT)) {
        if old.holders(engine).await?.is_empty() && old.drop_if_unused(engine, LEAVING_TIME).await {
            return Ok(for_set(old.clone()));
        }
    }
    let is_new = |it: &Volume| !taken.contains(&it.name) && !known.iter().any(|known| known.name == it.name);
    Ok(for_set((0..).map(|number| data_volume(engine, number)).find(is_new).expect("the numbers never end")))
}

/// Whether the data volume is labelled with our data. Another client may have taken the same number at the same time.
pub async fn is_confirmed(engine: &Engine, data_volume: &Volume) -> Result<bool> {
    let found = engine.call(|| engine.docker.inspect_volume(&data_volume.name)).await?;
    Ok(found.labels.get(labels::DATA) == data_volume.labels.get(labels::DATA))
}
