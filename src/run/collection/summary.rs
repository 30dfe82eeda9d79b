//! What the state machine knows of a run, for `run.json`, the diagnosis and the HTML report.

use std::path::Path;
use std::time::Duration;

use super::Phases;
use crate::plan::Record;
use crate::results::diagnosis::{self, Finding};
use crate::results::page::{self, Status};
use crate::run::machine::{Machine, Verdict};

const SLOW_STOP: Duration = Duration::from_secs(15);

pub fn reason(verdict: &Verdict) -> Option<String> {
    verdict.problem.clone().map(|problem| format!("{:#}", anyhow::Error::from(problem)))
}

/// Looks for the causes of a failure. Returns none if the run, or the application itself, exited 0.
pub fn diagnose(results: &Path, record: &Record, machine: &Machine<'_>, verdict: &Verdict) -> Vec<Finding> {
    if verdict.code == 0 || machine.runcompss_exit_code() == Some(0) {
        return Vec::new();
    }
    let run = diagnosis::Run {
        context: &record.context,
        data: record.origin.data.iter().map(|data| data.target.clone()).collect(),
        worker_size: record.worker_size,
        runcompss_exit_code: machine.runcompss_exit_code(),
        absent: machine.workers().absent(),
        out_of_memory: machine.workers().out_of_memory(),
    };
    diagnosis::diagnose(results, &run)
}

pub fn usage(record: &Record, machine: &Machine<'_>) -> Option<String> {
    machine.usage.describe(record, machine.logged_times().map(|(application, _)| application))
}

pub fn slow_stop(record: &Record, machine: &Machine<'_>) -> Option<String> {
    let time = machine.stopping_time().filter(|time| *time > SLOW_STOP && !record.quick_stop)?;
    Some(format!("COMPSs took {} s to stop its workers; --quick-stop shortens that", time.as_secs()))
}

pub fn ended(verdict: &Verdict) -> Status {
    Status::Ended { code: verdict.code, reason: reason(verdict) }
}

pub fn for_page(
    record: &Record,
    machine: &Machine<'_>,
    status: Status,
    phases: &Phases,
    findings: &[Finding],
) -> page::Run {
    let losses = machine.workers().losses().map(|loss| {
        let node = loss.node.as_ref().map(|node| format!(" on {node}")).unwrap_or_default();
        let after = match &loss.returned_on {
            Some(node) => format!("It came back on {node}."),
            None if loss.returned => "It came back.".into(),
            None => "It did not come back.".into(),
        };
        format!("{}{node} was lost: {}. {after}", loss.worker, loss.reason)
    });
    let so_far = || {
        let last = machine.last_logged.filter(|_| !matches!(status, Status::Running(_)));
        Some(last.unwrap_or_else(jiff::Timestamp::now).duration_since(machine.start()?.logged).unsigned_abs())
    };
    let elapsed = machine.logged_times().map(|(application, _)| application).or_else(so_far);
    page::Run {
        record: record.clone(),
        status,
        phases: phases.0.clone(),
        workers: machine.workers().names().collect(),
        usage: machine.usage.clone(),
        elapsed,
        nodes: machine.workers().nodes(),
        notices: losses.collect(),
        findings: findings.to_vec(),
    }
}
