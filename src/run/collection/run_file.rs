//! `run.json`.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::names::{ContextDir, RunId};
use crate::plan::{DataRecord, Git, Record};
use crate::results::{RUN_FILE, write_file};
use crate::run::machine::{Loss, Machine, Verdict};

/// Seconds by phase, in order.
#[derive(Default, Clone)]
pub struct Phases(pub Vec<(&'static str, f64)>);

impl Phases {
    pub fn add(&mut self, name: &'static str, time: Duration) {
        self.0.push((name, time.as_millis() as f64 / 1000.0));
    }
}

/// Fields are only ever added.
#[derive(Serialize)]
struct RunFile<'a> {
    format: u32,
    run: &'a RunId,
    name: Option<&'a str>,
    owner: Option<&'a str>,
    /// Null only from `fetch`, while the run goes on.
    exit_code: Option<u8>,
    reason: Option<String>,
    image: &'a str,
    context: &'a ContextDir,
    arguments: &'a [String],
    workers: u32,
    nodes: BTreeMap<String, String>,
    lost_workers: Vec<&'a Loss>,
    started: &'a str,
    phases: serde_json::Map<String, serde_json::Value>,
    /// `version` and `command` are null if the release that started the run did not store them.
    version: Option<&'a str>,
    command: Option<Vec<&'a String>>,
    worker_size: Option<Size>,
    git: Option<&'a Git>,
    data: &'a [DataRecord],
    /// Null where it was not measured.
    usage: Option<BTreeMap<String, ContainerUsage>>,
}

#[derive(Serialize)]
struct ContainerUsage {
    /// In bytes.
    peak_memory: u64,
    cpu_seconds: f64,
}

#[derive(Serialize)]
struct Size {
    cpus: f64,
    /// In bytes.
    memory: u64,
}

pub fn write(
    dir: &Path,
    record: &Record,
    verdict: Option<&Verdict>,
    machine: &Machine<'_>,
    phases: &Phases,
) -> Result<()> {
    let (origin, workers) = (&record.origin, machine.workers());
    let used = |name: &String| {
        let total = machine.usage.total(name)?;
        Some((
            name.clone(),
            ContainerUsage { peak_memory: total.memory, cpu_seconds: total.cpu_milliseconds as f64 / 1000.0 },
        ))
    };
    let usage: BTreeMap<_, _> = machine.usage.series.keys().filter_map(used).collect();
    let file = RunFile {
        format: 1,
        run: &record.run,
        name: origin.name.as_deref(),
        owner: origin.owner.as_deref(),
        exit_code: verdict.map(|verdict| verdict.code),
        reason: verdict.map_or(Some("the run goes on".into()), super::summary::reason),
        image: &record.image,
        context: &record.context,
        arguments: &record.arguments,
        workers: workers.count(),
        nodes: workers.nodes(),
        lost_workers: workers.losses().collect(),
        started: &record.started,
        phases: phases.0.iter().map(|(name, seconds)| ((*name).to_owned(), (*seconds).into())).collect(),
        version: origin.version.as_deref(),
        command: origin.version.as_ref().map(|_| origin.flags.iter().chain(&record.arguments).collect()),
        worker_size: record
            .worker_size
            .map(|it| Size { cpus: it.cpus().0 as f64 / 1e9, memory: it.memory.0 }),
        git: origin.git.as_ref(),
        data: &origin.data,
        usage: Some(usage).filter(|usage| !usage.is_empty()),
    };
    write_file(&dir.join(RUN_FILE), (serde_json::to_string_pretty(&file)? + "\n").as_bytes())
}

/// Whether `dir` holds the final results of `run`, and not a snapshot from `fetch`.
pub fn holds_final_results_of(dir: &Path, run: &RunId) -> bool {
    let text = std::fs::read(dir.join(RUN_FILE)).unwrap_or_default();
    serde_json::from_slice::<serde_json::Value>(&text)
        .is_ok_and(|it| it["run"] == run.as_str() && !it["exit_code"].is_null())
}
