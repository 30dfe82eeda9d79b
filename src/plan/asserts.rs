//! `--asserts`. runcompss starts the main program and every worker's Python with `-O`, which skips `assert`.
//! Only `-d` turns that off, so runcompss is given a wrapper to start in Python's place.

use super::compose::{FileMount, FileSource, Stack};
use crate::protocol::{AGENT_DIR, ASSERTS_FILE as FILE, FILES_DIR};
use crate::text::shell_word;

const WRAPPER: &str = include_str!("../../docker/python-with-asserts");

/// The path to which the agent copies the wrapper, since Swarm mounts configs `noexec`.
pub fn installed_at() -> String {
    format!("{AGENT_DIR}/{FILE}")
}

/// Gives both services the wrapper around that Python. Returns the file's name and content.
pub fn add_wrapper(stack: &mut Stack, python: &str) -> (&'static str, String) {
    stack.configs.insert(FILE.into(), FileSource { file: format!("./{FILE}") });
    for service in stack.both_mut() {
        service.configs.push(FileMount {
            source: FILE.into(),
            target: format!("{FILES_DIR}/{FILE}"),
            mode: None,
        });
    }
    (FILE, WRAPPER.replace("THE_PYTHON", &shell_word(python)))
}
