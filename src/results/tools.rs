//! What COMPSs's tools left among the logs: the task graph and the traces.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;

use walkdir::{DirEntry, WalkDir};

use super::{LOGS_DIR, PAGE_FILE, TASKS_LOG, write_file};

/// Graphviz can take hours over a large graph.
const RENDER_TIME: Duration = Duration::from_secs(20);

/// Every regular file among the runtime's logs, in order. Links are not followed.
pub fn log_files(results: &Path) -> Vec<PathBuf> {
    let entries = WalkDir::new(results.join(LOGS_DIR)).min_depth(1).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(DirEntry::into_path).collect()
}

/// A label and a path for each output that exists: the report, the tasks' log, the graph and the traces. The graph is
/// rendered to SVG if Graphviz is installed.
pub async fn outputs(results: &Path) -> Vec<(&'static str, PathBuf)> {
    let files = log_files(results);
    let has_content = |name: &&str| fs::metadata(results.join(name)).is_ok_and(|file| file.len() > 0);
    let ours =
        [("Report", PAGE_FILE), ("Tasks", TASKS_LOG)].into_iter().filter(|(_, name)| has_content(name));
    let mut found: Vec<_> = ours.map(|(label, name)| (label, results.join(name))).collect();
    if let Some(graph) = files.iter().find(|file| file.ends_with("monitor/complete_graph.dot")) {
        found.push(("Graph", render(graph).await.unwrap_or_else(|| graph.clone())));
    }
    let traces = files.iter().filter_map(|file| file.parent()).find(|dir| dir.ends_with("trace"));
    found.extend(traces.map(|dir| ("Traces", dir.to_owned())));
    found
}

async fn render(graph: &Path) -> Option<PathBuf> {
    let mut dot = Command::new("dot");
    // With SERVER_NAME set, Graphviz reads no file that the graph names.
    dot.arg("-Tsvg").arg(graph).env("SERVER_NAME", "none").stdin(Stdio::null()).kill_on_drop(true);
    let output = tokio::time::timeout(RENDER_TIME, dot.output()).await.ok()?.ok()?;
    let svg = graph.with_extension("svg");
    (output.status.success() && write_file(&svg, &output.stdout[..]).is_ok()).then_some(svg)
}
