//! `resources.log`: the load over time.

use std::path::Path;

use crate::results::lines::last_lines_of;

#[derive(Clone, Copy, Default)]
pub struct Sample {
    pub milliseconds: u64,
    pub running: u64,
    /// The number of tasks whose inputs exist. The runtime includes the running tasks in it.
    pub ready: u64,
}

/// The runtime writes one block for each moment, with a part for each kind of task.
pub fn samples(file: &Path) -> Vec<Sample> {
    let (mut samples, mut time) = (Vec::<Sample>::new(), 0);
    for line in last_lines_of(file, u64::MAX) {
        let Some((name, value)) = line.trim_start().split_once(" = ") else { continue };
        match (name, value.parse::<u64>(), samples.last_mut()) {
            ("TIMESTAMP", Ok(now), _) => time = now,
            ("LOAD_INFO", ..) => samples.push(Sample { milliseconds: time, ..Sample::default() }),
            ("RUNNING", Ok(count), Some(last)) => last.running = last.running.saturating_add(count),
            ("READY" | "NO_RESOURCE", Ok(count), Some(last)) => last.ready = last.ready.saturating_add(count),
            _ => {}
        }
    }
    samples
}
