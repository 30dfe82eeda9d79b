//! Tracks the runtime's process on a worker: a JVM that the runtime starts through an ssh login.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use crate::agent::container::Container;
use crate::agent::processes::{self, Process};
use crate::protocol::link::Report;

/// The kernel counts an OOM kill just before it sends the signal, so the victim is looked for after this delay.
const SIGNAL_DELAY: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Runtime {
    process: Option<Process>,
    memory_kills: u64,
    is_reported: bool,
    /// The runtime starts its process through a login, so before the first login there is no process to look for.
    pub has_had_login: bool,
}

impl Runtime {
    pub fn new(memory_kills: u64) -> Self {
        Self { memory_kills, ..Self::default() }
    }

    /// Call this before a login's command starts. That command may open a port of its own and have the runtime's
    /// process killed, all before the next `look`.
    pub fn on_login(&mut self, container: &Container) {
        self.find_process(container);
        self.has_had_login = true;
    }

    /// Finds the process if none is known, or if the known one has ended for a reason other than an OOM kill.
    fn find_process(&mut self, container: &Container) {
        // Check the process before reading the kill count, so that an OOM kill is never mistaken for a normal exit.
        if self.has_had_login
            && !self.process.is_some_and(is_alive)
            && container.memory_kills() <= self.memory_kills
        {
            self.process = oldest_listener();
        }
    }

    /// Returns reports of what has changed since the previous call.
    pub fn look(&mut self, container: &Container, scratch_dir: &Path) -> Vec<Report> {
        self.find_process(container);
        let (kills, mut news) = (container.memory_kills(), Vec::new());
        if kills > std::mem::replace(&mut self.memory_kills, kills) {
            news.push(Report::OutOfMemory);
            std::thread::sleep(SIGNAL_DELAY);
            self.process = self.process.or_else(oldest_listener);
            if self.process.is_none_or(|process| process.was_killed() || !is_alive(process)) {
                // The dead process's tasks would keep their memory, and the runtime starts a new process only on a
                // clean worker.
                processes::kill_descendants();
                remove_dead_pipes(scratch_dir);
                (self.process, self.is_reported) = (None, false);
                news.push(Report::Idle);
            }
        }
        if self.process.is_some() && !std::mem::replace(&mut self.is_reported, true) {
            news.push(Report::Serving);
        }
        news
    }
}

/// A task may listen too, but the runtime's process was there before any task.
fn oldest_listener() -> Option<Process> {
    processes::listeners().first().copied()
}

fn is_alive(process: Process) -> bool {
    Process::find(process.id).is_some_and(|now| now.started == process.started)
}

/// Watches the process from which the runtime forks its Python workers.
#[derive(Default)]
pub struct Python {
    process: Option<Process>,
    looks: u32,
}

impl Python {
    /// Returns true once each time that the process has ended.
    pub fn has_stopped(&mut self) -> bool {
        // Finding the process means scanning all processes, so only every eighth call does that.
        self.looks += 1;
        if self.process.is_none() && self.looks.is_multiple_of(8) {
            let is_it = |process: &Process| {
                let words = fs::read(format!("/proc/{}/cmdline", process.id)).unwrap_or_default();
                words.split(|byte| *byte == 0).any(|word| word.ends_with(b"/piper_worker.py"))
            };
            self.process =
                processes::descendants().into_iter().filter(is_it).min_by_key(|it| (it.started, it.id));
        }
        self.process.take_if(|process| !is_alive(*process)).is_some()
    }
}

/// A killed runtime process leaves its named pipes in the working directory. With commons-io 2.11, the next runtime
/// process hangs on those pipes when it deletes the directory at the end.
pub fn remove_dead_pipes(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        match entry.file_type() {
            Ok(kind) if kind.is_dir() => remove_dead_pipes(&entry.path()),
            Ok(kind) if kind.is_fifo() => _ = fs::remove_file(entry.path()),
            _ => {}
        }
    }
}

/// Finds the runtime's working directory, `ANYWHERE/UUID/WORKER`, in the command that starts the runtime's process.
pub fn working_dir_in<'a>(command: &'a str, worker: &str) -> Option<&'a Path> {
    let mut words = command.split(' ');
    words.next().filter(|program| program.contains("/persistent_worker.sh"))?;
    let is_uuid =
        |name: &str| name.len() == 36 && name.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    words.map(Path::new).rfind(|path| {
        let above = path.parent().and_then(|above| above.file_name()?.to_str());
        path.is_absolute() && path.ends_with(worker) && above.is_some_and(is_uuid)
    })
}

/// Removes the working directory that the runtime was told to leave, but only if it is on a volume. Otherwise it
/// disappears with the container.
pub fn remove_from_volume(working_dir: &Path, root: &Path) {
    let device = |path: &Path| path.metadata().map(|it| it.dev()).ok();
    if device(working_dir) != device(root) && fs::remove_dir_all(working_dir).is_ok() {
        working_dir.parent().map(fs::remove_dir);
    }
}
