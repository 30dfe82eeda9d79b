//! The runtime's files. They may be half written, and it escapes nothing in them, so they are read line by
//! line, and a line that makes no sense is passed over.

mod graph;
mod jobs;
mod load;
mod state;

pub use graph::{Graph, Node};
pub use jobs::{Job, Jobs};
pub use load::{Sample, samples};
pub use state::State;

/// What stands between two marks.
fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.rsplit_once(after)?.0)
}
