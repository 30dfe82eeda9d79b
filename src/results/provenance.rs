//! `-p`: runcompss exits 0 even if it could not record the run's provenance.

use std::path::Path;

use super::lines::{last_lines_of, pattern, quote};
use super::{STDERR_LOG, STDOUT_LOG};

/// Only this much of the end of each log is read, since recording provenance is the last thing that runcompss does.
const TAIL: u64 = 256 << 10;

/// A warning, if the output says that recording the provenance failed.
pub fn failure(results: &Path) -> Option<String> {
    let lines = |name| last_lines_of(&results.join(name), TAIL);
    lines(STDOUT_LOG).find(|line| line.contains("PROVENANCE GENERATION HAS FAILED"))?;
    let is_reason = |line: &String| pattern!(r"^\w+(Error|Exception): |command not found$").is_match(line);
    let reason = lines(STDERR_LOG).filter(is_reason).last().map(|line| format!(" ({})", quote(&line)));
    Some(format!(
        "COMPSs could not record the provenance, so the results have no RO-Crate{}. It needs a ro-crate-info.yaml in \
         the context, and the Python package rocrate in the image; the end of {STDOUT_LOG} says more",
        reason.unwrap_or_default()
    ))
}
