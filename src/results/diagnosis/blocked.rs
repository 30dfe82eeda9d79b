//! Tasks that no worker can run.

use std::path::Path;

use super::{Finding, Run};
use crate::plan::WorkerSize;
use crate::results::lines::{lines_of, pattern};
use crate::results::{STDERR_LOG, context_folder};
use crate::text::source_files;

const MAX_SOURCES: usize = 500;

/// The runtime warns of blocked tasks, and gives up a minute later. A run that was cut short has only the warning.
pub fn find(results: &Path, run: &Run<'_>) -> Option<Finding> {
    let stderr = results.join(STDERR_LOG);
    let line = lines_of(&stderr).filter(|line| {
        line.contains("Unschedulable tasks detected")
            || (run.runcompss_exit_code.is_none() && line.contains("No task could be scheduled"))
    });
    let mut finding = Finding {
        cause: "tasks are blocked, because their constraints fit no worker".into(),
        lines: vec![line.last()?],
        file: Some(stderr),
        cure: Some("lower the tasks' constraints, or raise --c-cpu-units or --c-memory".into()),
        ..Finding::default()
    };
    if let Some(size) = run.worker_size {
        finding.cause += &format!(": each has {size}");
        // The logs do not say which constraint it is, but the source came back with the results.
        let context = results.join(context_folder(run.context));
        for file in source_files(&context, &["py", "java"]).into_iter().take(MAX_SOURCES) {
            let file = context.join(file);
            if let Some((index, line)) = lines_of(&file).enumerate().find(|(_, line)| exceeds(line, size)) {
                (finding.file, finding.lines) = (Some(file), vec![format!("{}: {}", index + 1, line.trim())]);
                break;
            }
        }
    }
    Some(finding)
}

fn exceeds(line: &str, size: WorkerSize) -> bool {
    let amounts = pattern!(r#"(?i)(computing_?units|memory_?size)\s*=\s*["']?([\d.]+)"#);
    pattern!(r"^\s*@[Cc]onstraint").is_match(line)
        && amounts.captures_iter(line).any(|found| {
            let is_memory = found[1].to_lowercase().starts_with("memory");
            let has = if is_memory { size.memory.as_gb() } else { size.cpus().units().into() };
            found[2].parse().is_ok_and(|asked: f64| asked > has)
        })
}
