//! Starts `runcompss`, and relays its output and its progress.

use std::ffi::OsString;
use std::fs;
use std::io::{self, PipeReader, Read};
use std::os::unix::process::CommandExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::Pid;

use super::Master;
use super::machine::Input;
use crate::agent::container::RUNCOMPSS;
use crate::agent::files::Baseline;
use crate::agent::spawn;
use crate::protocol::log::{Channel, Counts, Frame, MAX_DATA};
use crate::protocol::worker_number;

/// How long the runtime tries to log in to a worker, in seconds.
const RUNTIME_SSH_TIMEOUT: u64 = 160;
/// A pause that lets frequent small writes accumulate, so that the log has fewer and longer lines.
const GATHERING_PAUSE: Duration = Duration::from_millis(20);
const SMALL_READ_BYTES: usize = 2048;
const PROGRESS_PAUSE: Duration = Duration::from_secs(1);
/// How many bytes of each stderr line are kept. That is enough to recognize the runtime's messages.
const LINE_START: usize = 512;

/// Shared by the threads that relay the output. When the last of them ends, this posts `Input::OutputClosed`.
struct Relays(Arc<Master>);

impl Drop for Relays {
    fn drop(&mut self) {
        self.0.post(Input::OutputClosed);
    }
}

/// Starts `runcompss`, and returns its process group.
pub fn start(master: &Arc<Master>, arguments: &[OsString]) -> Result<Pid> {
    let (container, relays) = (&master.container, Arc::new(Relays(master.clone())));
    let mut environment = container.environment.clone();
    // With `--min-workers`, a worker may still be starting after the runtime's default login timeout has passed.
    if master.settings.min_workers.is_some() && container.settings.start_timeout > RUNTIME_SSH_TIMEOUT {
        environment.set_default("COMPSS_SSH_TIMEOUT", format!("{}000", container.settings.start_timeout));
    }
    let pipe_to = |channel| {
        let ((reader, writer), relays) = (io::pipe()?, relays.clone());
        spawn(move || relay(&relays.0, reader, channel));
        io::Result::Ok(writer)
    };
    // Going through bash also runs a script with no `#!` line, and gives a shell's usual message if it cannot start.
    let mut command = environment.command(&container.bash);
    command.args(["--norc", "-c", r#"exec "$0" "$@""#]).arg(container.layout.at(RUNCOMPSS)).args(arguments);
    command.current_dir(container.context()).env("PWD", container.context()).process_group(0);
    command.stdout(pipe_to(Channel::Stdout)?).stderr(pipe_to(Channel::Stderr)?);

    let (watcher, waiter) = (master.clone(), master.clone());
    spawn(move || {
        loop {
            std::thread::sleep(PROGRESS_PAUSE);
            watcher.post_progress();
        }
    });
    let started =
        container.processes.start(&mut command, move |code| waiter.post(Input::ApplicationEnded(code)));
    Ok(Pid::from_child(&started.context("the run has ended")?.context("cannot start runcompss")?))
}

fn relay(master: &Master, mut pipe: PipeReader, channel: Channel) {
    let (mut buffer, mut line) = (vec![0; MAX_DATA], Vec::new());
    while let Ok(read @ 1..) = pipe.read(&mut buffer) {
        master.log.write(&Frame::Data(channel, buffer[..read].into()));
        for piece in
            buffer[..read].split_inclusive(|byte| *byte == b'\n').filter(|_| channel == Channel::Stderr)
        {
            line.extend(piece.iter().take(LINE_START.saturating_sub(line.len())));
            if piece.ends_with(b"\n") {
                if let Some(name) = unstarted_worker(&String::from_utf8_lossy(&line)) {
                    master.post(Input::Unstarted(name));
                }
                line.clear();
            }
        }
        if read < SMALL_READ_BYTES {
            wait_unless_closed(&pipe, GATHERING_PAUSE);
        }
    }
}

fn wait_unless_closed(pipe: &PipeReader, time: Duration) {
    use rustix::event::{PollFd, PollFlags, poll};
    _ = poll(&mut [PollFd::new(pipe, PollFlags::HUP)], time.try_into().ok().as_ref());
}

/// Returns the worker's name if this line is the runtime's message that it could not start its process there. Such a
/// worker is lost even though its container is healthy.
fn unstarted_worker(line: &str) -> Option<String> {
    let (_, rest) = line.split_once("]: Could not start the NIO worker ")?;
    let name =
        rest.get(2..)?.strip_prefix(" resource ")?.split(|it: char| !it.is_ascii_alphanumeric()).next()?;
    worker_number(name).map(|_| name.into())
}

impl Master {
    /// Posts the task counts from the state file that the runtime keeps with `-m`. That file grows with the number of
    /// workers, and the master's log is kept for the whole run. So only four counts are logged, and only when they
    /// change.
    pub(super) fn post_progress(&self) {
        let below = fs::read_dir(&self.log_dir).into_iter().flatten().flatten().map(|entry| entry.path());
        let files = below.chain([self.log_dir.clone()]).map(|folder| folder.join("monitor/COMPSs_state.xml"));
        let is_of_this_run = |file: &std::path::PathBuf| Baseline::predates(&self.container.layout, file);
        let state =
            files.filter(is_of_this_run).max().and_then(|file| fs::read(file).ok()).unwrap_or_default();
        let mut posted = self.progress.lock().expect("a panic ends the agent");
        if let Some(counts) =
            counts_in(&String::from_utf8_lossy(&state)).filter(|counts| Some(*counts) != *posted)
        {
            *posted = Some(counts);
            self.post(Input::Progress(counts));
        }
    }
}

/// Returns `None` for a half-written file. The runtime escapes nothing in the file, so an XML parser cannot be used.
fn counts_in(state: &str) -> Option<Counts> {
    let (mut counts, mut is_idle) = (Counts::default(), false);
    for line in state.lines().map(str::trim) {
        let number_in =
            |tag| line.strip_prefix(tag).and_then(|rest: &str| rest.split('<').next()?.parse::<u32>().ok());
        counts.known += u64::from(number_in("<TotalCount>").unwrap_or(0));
        counts.done += u64::from(number_in("<Completed>").unwrap_or(0));
        if line.starts_with("<Resource ") {
            is_idle = true;
        } else if line.starts_with("<Action>") && line.contains("Execution") {
            counts.running += 1;
            counts.busy_workers += u64::from(std::mem::take(&mut is_idle));
        } else if line == "</COMPSsState>" {
            return Some(counts);
        }
    }
    None
}
