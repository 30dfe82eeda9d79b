//! How work tells of its progress. Only `cli` prints.

use std::sync::Arc;

pub type Report = Arc<dyn Reporter>;

/// Only a warning must be shown.
pub trait Reporter: Send + Sync {
    /// A step that a log should keep.
    fn step(&self, _text: &str) {}
    /// What is being waited for now. It replaces the last status.
    fn status(&self, _text: &str) {}
    /// A choice made on the user's behalf.
    fn note(&self, _text: &str) {}
    fn warn(&self, text: &str);
    /// Starts counting bytes, in place of the status.
    fn begin_bytes(&self, _label: &str, _total: u64) {}
    fn advance(&self, _bytes: u64) {}
    /// Takes the status or the count off the screen.
    fn clear(&self) {}
    /// The application's last bytes on stdout or stderr, so that our next line starts at the margin.
    fn saw_output(&self, _stderr: bool, _bytes: &[u8]) {}
    /// Follows `saw_output`, once those bytes are out.
    fn wrote_output(&self) {}
    /// How far the tasks are, for a line under the application's output. `None` takes it away.
    fn progress(&self, _text: Option<String>) {}
    /// The command that finishes this run if we leave now, or `None` once nothing is left.
    fn set_unfinished(&self, _command: Option<String>) {}
}
