//! The trait through which the other modules report progress. Only `cli` prints.

use std::sync::Arc;

pub type Report = Arc<dyn Reporter>;

/// An implementation must show warnings. Every other method does nothing by default.
pub trait Reporter: Send + Sync {
    /// Reports a step as a permanent line, which belongs in a log.
    fn step(&self, _text: &str) {}
    /// Shows what the client is waiting for now, in place of the previous status.
    fn status(&self, _text: &str) {}
    /// Reports a choice that was made on the user's behalf.
    fn note(&self, _text: &str) {}
    fn warn(&self, text: &str);
    /// Starts counting bytes, in place of the status.
    fn begin_bytes(&self, _label: &str, _total: u64) {}
    fn advance(&self, _bytes: u64) {}
    /// Takes the status or the count off the screen.
    fn clear(&self) {}
    /// Tells the reporter what the application last wrote to stdout or stderr, so that our next message can start on a
    /// fresh line.
    fn saw_output(&self, _stderr: bool, _bytes: &[u8]) {}
    /// Called after `saw_output`, once those bytes have been written.
    fn wrote_output(&self) {}
    /// Shows the progress of the tasks on a line under the application's output. `None` removes the line.
    fn progress(&self, _text: Option<String>) {}
    /// Sets the command with which the user can finish this run if the client exits now. `None` means that nothing is
    /// left to finish.
    fn set_unfinished(&self, _command: Option<String>) {}
}
