//! `exec`, `fetch` and `monitor` on a run of format 2.

use std::io::BufRead;

use anyhow::{Result, ensure};

pub use super::files::read_listing;
use crate::protocol::exec::{Directory, Exec, Purpose};
use crate::protocol::{FILES_DIR, MASTER};

/// Marks the start of the answer to a request for files, since the image's .bashrc may print something before it.
const MARKER: &[u8] = b"runcompss-docker-files\n";

/// What to run in the master.
pub fn command(Exec { container, purpose }: &Exec) -> Vec<String> {
    let place =
        |directory: &Directory| if *directory == Directory::Logs { "logs" } else { "context" }.to_owned();
    let words = match purpose {
        Purpose::Run { token, words, terminal } => {
            let size = terminal.as_ref().map(|it| format!("{} {}", it.rows, it.columns)).unwrap_or_default();
            [&["run".into(), token.clone(), size], &words[..]].concat()
        }
        Purpose::Terminate { token } => vec!["signal".into(), token.clone()],
        Purpose::Manifest { directory, lists_shared_volumes } => {
            let worker = if *lists_shared_volumes { "reader" } else { "other" };
            vec!["survey".into(), place(directory), if container == MASTER { MASTER } else { worker }.into()]
        }
        Purpose::Pack { directory } => vec!["pack".into(), place(directory)],
        Purpose::RecentLogs { since } => vec!["recent".into(), "logs".into(), since.to_string()],
    };
    let start =
        ["bash", &format!("{FILES_DIR}/launch.sh"), "--keep-nofile", "visit", container].map(str::to_owned);
    [&start[..], &words].concat()
}

pub fn skip_greeting(answer: &mut impl BufRead) -> Result<()> {
    let mut line = Vec::new();
    while line != MARKER {
        line.clear();
        ensure!(answer.read_until(b'\n', &mut line)? > 0, "it gave no answer");
    }
    Ok(())
}

/// If the line is tar's warning that a file changed while it was read, returns the file's name as tar escaped it.
pub fn file_changed_while_read(line: &str) -> Option<&str> {
    let (_, line) = line.split_once("tar: ./")?;
    Some(line.split_once(": file changed as we").or(line.split_once(": File shrank"))?.0)
}
