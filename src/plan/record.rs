//! A run's record: what any client needs to take over the run. The record is stored as a label on the master.

use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::compose::{Cpus, Map};
use super::origin::{Origin, Recipe};
use super::request::has_switch;
use super::room::{Size, Sizes};
use crate::names::{ContextDir, Memory, RunId};

/// How the master's files come back.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Delivery {
    /// Through the archive API of the engine that we talk to.
    Archive,
    /// Through the master's log, from any node.
    Log,
}

/// Each worker's limits.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct WorkerSize {
    nano_cpus: u64,
    pub memory: Memory,
}

impl WorkerSize {
    pub fn new(cpus: Cpus, memory: Memory) -> Self {
        Self { nano_cpus: cpus.0, memory }
    }

    pub fn cpus(self) -> Cpus {
        Cpus(self.nano_cpus)
    }
}

impl fmt::Display for WorkerSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} and {}", self.cpus(), self.memory)
    }
}

/// What was sent to the containers besides the context, in a run whose image is only the base.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Sent {
    /// The name of the requirements file.
    pub requirements: Option<String>,
    #[serde(default)]
    pub recipe: Recipe,
}

/// What decides a run's results, as short hashes. A part that was not known is `None`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Fingerprint {
    pub run: String,
    /// The beginning of the application's command line, for display.
    pub command: String,
    pub command_hash: String,
    pub variables: Map,
    /// A hash for each entry at the top of the context.
    pub files: Option<Map>,
    /// The image's name, if it was built before the run. `base` and `packages` describe an image that the run built.
    pub image: Option<String>,
    pub base: Option<String>,
    pub packages: Option<String>,
}

/// A `--checkpoint_folder` in the context.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Checkpoints {
    /// Relative to the context.
    pub folder: String,
    /// The fingerprints of the earlier runs whose checkpoints this run started from, followed by its own.
    pub saved_by: Vec<Fingerprint>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Record {
    /// The version of the record's format, and also of the lines in the master's log.
    pub format: u32,
    pub run: RunId,
    /// The image's name, with its digest.
    pub image: String,
    pub context: ContextDir,
    pub workers: u32,
    /// A record of format 1 lacks `worker_size`, `min_workers` and `replacements`.
    pub worker_size: Option<WorkerSize>,
    pub min_workers: Option<u32>,
    /// How many times a lost worker is replaced.
    #[serde(default)]
    pub replacements: u32,
    /// The user's options for runcompss, the application, and its arguments.
    pub arguments: Vec<String>,
    /// RFC 3339, in UTC.
    pub started: String,
    /// In seconds.
    pub start_timeout: u64,
    pub delivery: Delivery,
    /// Present if the image is only the base, and the context was sent separately.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent: Option<Sent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checkpoints: Option<Checkpoints>,
    #[serde(default)]
    pub origin: Origin,
    /// Read it through `Record::sizes`, since earlier releases did not store it.
    pub sizes: Option<Sizes>,
    #[serde(default)]
    pub is_queued: bool,
    /// How many workers the run may grow to, if that is more than `workers`.
    pub max_workers: Option<u32>,
    /// For a Java application, what each worker's JVM may take, if that is known.
    pub worker_heap: Option<Memory>,
    #[serde(default)]
    pub quick_stop: bool,
}

impl Record {
    pub const FORMAT: u32 = 3;

    pub fn parse(label: &str) -> Result<Self> {
        let json: serde_json::Value = serde_json::from_str(label).context("its record is damaged")?;
        ensure!(
            (1..=Self::FORMAT).any(|known| json["format"] == known),
            "a newer runcompss-docker started it; upgrade this one"
        );
        serde_json::from_value(json).context("its record is damaged")
    }

    #[cfg(test)]
    pub fn example() -> Self {
        let run = RunId::parse("0123456789ab").unwrap();
        Self::without_master(run, "app".into(), "/app".to_owned().try_into().unwrap())
    }

    /// A placeholder record, for objects that are labelled and named like a run's but have no master.
    pub fn without_master(run: RunId, image: String, context: ContextDir) -> Self {
        Self {
            format: Self::FORMAT,
            run,
            image,
            context,
            workers: 0,
            worker_size: None,
            min_workers: None,
            replacements: 0,
            arguments: Vec::new(),
            started: String::new(),
            start_timeout: 0,
            delivery: Delivery::Archive,
            sent: None,
            checkpoints: None,
            origin: Origin::default(),
            sizes: None,
            is_queued: false,
            max_workers: None,
            worker_heap: None,
            quick_stop: false,
        }
    }

    /// The record reduced to what `ps` shows of a run that waits in the queue. It is kept small because every waiting
    /// client reads it on each poll.
    pub fn abridged(&self) -> Self {
        let mut length = 0;
        let is_shown = |word: &&String| {
            length += word.len() + 1;
            length <= 1000
        };
        let origin = Origin { flags: Vec::new(), data: Vec::new(), ..self.origin.clone() };
        let arguments = self.arguments.iter().take_while(is_shown).cloned().collect();
        Self { arguments, sent: None, checkpoints: None, origin, ..self.clone() }
    }

    pub fn sizes(&self) -> Sizes {
        let limits =
            |size: WorkerSize| Size { nano_cpus: size.nano_cpus, memory: size.memory.0, ..Size::default() };
        let earlier =
            || Sizes { worker: self.worker_size.map(limits).unwrap_or_default(), ..Sizes::default() };
        self.sizes.clone().unwrap_or_else(earlier)
    }

    pub fn workers_to_start(&self) -> u32 {
        self.min_workers.unwrap_or(self.workers).min(self.workers)
    }

    /// The targets of `--data` that lie in the context, relative to it.
    pub fn data_in_context(&self) -> Vec<PathBuf> {
        let inside = |target: &str| Some(Path::new(target).strip_prefix(self.context.path()).ok()?.into());
        self.origin.data.iter().filter_map(|data| inside(&data.target)).collect()
    }

    /// Whether runcompss was given `-m` in any form.
    pub fn is_monitored(&self) -> bool {
        has_switch(&self.arguments, 'm', "monitoring")
    }

    pub fn records_provenance(&self) -> bool {
        has_switch(&self.arguments, 'p', "provenance")
    }

    /// The image as the user named it.
    pub fn image_name(&self) -> &str {
        self.image.split_once('@').map_or(&self.image, |(name, _)| name)
    }

    /// The image's digest, or its id if it is in no registry.
    pub fn image_digest(&self) -> &str {
        self.image.split_once('@').map_or(&self.image, |(_, digest)| digest)
    }

    /// The prefix of the name of each of the run's objects.
    pub fn stack_name(&self) -> String {
        format!("compss-{}-{}", self.context.slug(), self.run)
    }
}
