//! What a container has used of the CPUs and of memory.

use serde::{Deserialize, Serialize};

/// One container's usage over one interval of time. A sample is serialized as an array, since a log holds thousands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "[u64; 3]", into = "[u64; 3]")]
pub struct Sample {
    pub milliseconds: u64,
    pub cpu_milliseconds: u64,
    /// The interval's peak of the memory that counts toward an OOM kill, in bytes.
    pub memory: u64,
}

impl Sample {
    /// Merges the sample of the next interval into this one.
    pub fn extend(&mut self, next: Self) {
        self.milliseconds = self.milliseconds.saturating_add(next.milliseconds);
        self.cpu_milliseconds = self.cpu_milliseconds.saturating_add(next.cpu_milliseconds);
        self.memory = self.memory.max(next.memory);
    }

    /// How many CPUs were busy, on average.
    pub fn cpus(self) -> f64 {
        self.cpu_milliseconds as f64 / self.milliseconds.max(1) as f64
    }
}

impl std::iter::Sum for Sample {
    fn sum<I: Iterator<Item = Self>>(samples: I) -> Self {
        let mut total = Self::default();
        samples.for_each(|sample| total.extend(sample));
        total
    }
}

impl From<[u64; 3]> for Sample {
    fn from([milliseconds, cpu_milliseconds, memory]: [u64; 3]) -> Self {
        Self { milliseconds, cpu_milliseconds, memory }
    }
}

impl From<Sample> for [u64; 3] {
    fn from(sample: Sample) -> Self {
        [sample.milliseconds, sample.cpu_milliseconds, sample.memory]
    }
}
