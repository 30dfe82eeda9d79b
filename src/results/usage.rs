//! What a run's containers used, and what follows from that for the next run's size.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;

use crate::names::Memory;
use crate::plan::Record;
use crate::protocol::MASTER;
use crate::protocol::usage::Sample;

/// A shorter run is never reported as idle, since it is mostly the runtime's own start and end.
const MIN_TIME_FOR_IDLE_ADVICE: Duration = Duration::from_secs(30);
/// Workers that use less than this percentage of their CPUs are reported as idle.
const IDLE_PERCENT: f64 = 10.0;

#[derive(Debug, Clone, Default)]
pub struct Usage {
    /// For each container, its samples in order, each with the time at which it ended by the master's clock.
    pub series: BTreeMap<String, Vec<(Timestamp, Sample)>>,
    /// Whether usage could not be measured, because the containers have no cgroups. For a run of an earlier release,
    /// this is false and `series` is empty.
    pub is_unmeasured: bool,
    /// When the application started. Until then the workers only wait for each other.
    pub started: Option<Timestamp>,
}

/// Whether a worker with that much memory in use is near its limit. A JVM fills its heap whether it needs to or not.
pub fn is_near_limit(memory: u64, record: &Record) -> bool {
    record.worker_size.is_some_and(|size| {
        let percent = if record.worker_heap.is_some_and(|heap| heap.0 > size.memory.0 / 2) { 95 } else { 80 };
        memory >= size.memory.0 / 100 * percent
    })
}

/// Rounds down to whole megabytes, for display. A size below 1 MB is kept as it is.
pub fn rounded(bytes: u64) -> Memory {
    Memory(if bytes < 1 << 20 { bytes } else { bytes >> 20 << 20 })
}

impl Usage {
    pub fn add(&mut self, end: Timestamp, container: String, sample: Sample) {
        self.series.entry(container).or_default().push((end, sample));
    }

    /// The total of a container's samples. A worker's total includes the containers that replaced it.
    pub fn total(&self, container: &str) -> Option<Sample> {
        Some(self.series.get(container)?.iter().map(|(_, sample)| *sample).sum())
    }

    /// The total of all the workers' samples since the application started.
    fn of_workers(&self) -> Option<Sample> {
        let samples = self.series.iter().filter(|(name, _)| *name != MASTER).flat_map(|(_, series)| series);
        let mut samples = samples.filter(|(end, _)| Some(*end) >= self.started).peekable();
        samples.peek()?;
        Some(samples.map(|(_, sample)| *sample).sum())
    }

    /// Describes the usage in one line, for the summary and the page. `application` is how long the application ran.
    pub fn describe(&self, record: &Record, application: Option<Duration>) -> Option<String> {
        if self.is_unmeasured {
            return Some("not measured, since this engine gives containers no cgroups".into());
        }
        let (workers, size) = (self.of_workers()?, record.worker_size?);
        let busy = workers.cpus() * 1e11 / size.cpus().0 as f64;
        let is_idle = busy < IDLE_PERCENT
            && application >= Some(MIN_TIME_FOR_IDLE_ADVICE)
            && record.sizes().worker.generic.is_empty();
        let advice = match (is_near_limit(workers.memory, record), is_idle) {
            (true, true) => {
                ". Near the memory limit and mostly idle: raise --c-memory, and try a lower --w or --c-cpu-units"
            }
            (true, false) => ". That is near the memory limit: raise --c-memory",
            (false, true) => ". They were mostly idle: try a lower --w or --c-cpu-units",
            (false, false) => "",
        };
        let master =
            self.total(MASTER).map(|it| format!("master {}; ", rounded(it.memory))).unwrap_or_default();
        Some(format!(
            "{master}workers up to {} of {}, and {busy:.0}% of their CPUs{advice}",
            rounded(workers.memory),
            size.memory
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::WorkerSize;
    use crate::plan::compose::Cpus;

    #[test]
    fn advice_needs_plain_evidence() {
        let mut record = Record::example();
        record.worker_size = Some(WorkerSize::new(Cpus::cores(2), Memory::gb(1)));
        let line = |(megabytes, percent, seconds, heap): (u64, u64, u64, Option<u64>)| {
            let mut usage = Usage { started: Some(Timestamp::UNIX_EPOCH), ..Usage::default() };
            usage.add(Timestamp::MIN, "worker1".into(), [3_600_000, 0, 0].into());
            for (name, megabytes) in [("master", 300), ("worker1", megabytes), ("worker2", 100)] {
                let sample = [seconds * 1000, seconds * 20 * percent, (megabytes << 20) + 999];
                usage.add(Timestamp::UNIX_EPOCH, name.into(), sample.into());
            }
            let record = Record { worker_heap: heap.map(|it| Memory(it << 20)), ..record.clone() };
            usage.describe(&record, Some(Duration::from_secs(seconds))).unwrap()
        };
        let runs = [
            (847, 2, 600, None),
            (847, 90, 600, None),
            (847, 90, 600, Some(768)),
            (400, 2, 600, None),
            (400, 2, 10, None),
        ];
        insta::assert_snapshot!(runs.map(line).join("\n"));
        assert_eq!(Usage::default().describe(&record, None), None);
    }
}
