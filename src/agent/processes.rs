//! The processes that the agent has started, and all that those have started in turn.
//!
//! The agent is a subreaper: it adopts orphaned processes, so a daemon stays its descendant and can be found. The agent
//! must therefore reap every child in one place, and no other code in it may wait for a child.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::{Mutex, MutexGuard, mpsc};
use std::time::Duration;
use std::{fs, io, thread};

use rustix::process::{self, Pid, Signal, WaitOptions};

type OnExit = Box<dyn FnOnce(u8) + Send>;

pub struct Processes(Mutex<State>);

#[derive(Default)]
struct State {
    awaited: HashMap<Pid, OnExit>,
    is_closed: bool,
}

/// A live process, as `/proc` shows it.
#[derive(Clone, Copy, PartialEq)]
pub struct Process {
    pub id: i32,
    parent: i32,
    /// The start time, in clock ticks since boot. Together with the id it identifies a process even if ids are reused.
    pub started: u64,
}

impl Process {
    pub fn find(id: i32) -> Option<Self> {
        let status = fs::read(format!("/proc/{id}/stat")).ok()?;
        // The process name, in parentheses, may contain any character, so parse from the last `)`.
        let after_name = str::from_utf8(status.rsplit(|byte| *byte == b')').next()?).ok()?;
        let fields: Vec<_> = after_name.split_whitespace().collect();
        // A process whose first thread has ended shows as a zombie while its other threads run.
        let is_dead = *fields.first()? == "Z" && *fields.get(17)? == "1";
        let process =
            Self { id, parent: fields.get(1)?.parse().ok()?, started: fields.get(19)?.parse().ok()? };
        (!is_dead).then_some(process)
    }

    /// Whether it has been sent SIGKILL. On a busy node, such a process can take long to disappear.
    pub fn was_killed(self) -> bool {
        let status = fs::read(format!("/proc/{}/status", self.id)).unwrap_or_default();
        let status = String::from_utf8_lossy(&status);
        let pending = status.lines().find_map(|line| line.strip_prefix("ShdPnd:"));
        let signals = pending.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        signals & (1 << (Signal::KILL.as_raw() - 1)) != 0
    }
}

pub fn descendants() -> Vec<Process> {
    let ids = fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut others: Vec<_> =
        ids.filter_map(|it| Process::find(it.file_name().to_str()?.parse().ok()?)).collect();
    let (mut found, mut parents) = (Vec::new(), vec![std::process::id() as i32]);
    while let Some(parent) = parents.pop() {
        for child in others.extract_if(.., |process| process.parent == parent) {
            parents.push(child.id);
            found.push(child);
        }
    }
    found
}

/// The descendants that listen on a TCP port, the oldest first.
pub fn listeners() -> Vec<Process> {
    const LISTENING: &str = "0A";
    let mut all = descendants();
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].iter().filter(|_| !all.is_empty());
    let table: String = tables.filter_map(|file| fs::read_to_string(file).ok()).collect();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let sockets: HashSet<PathBuf> = (rows.filter(|row| row.get(3) == Some(&LISTENING)))
        .filter_map(|row| Some(format!("socket:[{}]", row.get(9)?).into()))
        .collect();
    all.sort_by_key(|process| (process.started, process.id));
    all.retain(|process| {
        let mut open = fs::read_dir(format!("/proc/{}/fd", process.id)).into_iter().flatten().flatten();
        open.any(|descriptor| fs::read_link(descriptor.path()).is_ok_and(|target| sockets.contains(&target)))
    });
    all
}

/// Kills repeatedly, since the processes may fork meanwhile. Gives up after a few seconds on a process that cannot die,
/// such as one that hangs on a dead disk.
pub fn kill_descendants() {
    for pause in super::pauses().take(40) {
        let all = descendants();
        if all.is_empty() {
            break;
        }
        all.iter()
            .filter_map(|it| Pid::from_raw(it.id))
            .for_each(|id| _ = process::kill_process(id, Signal::KILL));
        thread::sleep(pause.saturating_sub(Duration::from_millis(8)));
    }
}

impl Processes {
    pub fn adopt_orphans() -> Self {
        // An emulator may refuse. Daemons then outlive the application, until the container ends.
        _ = process::set_child_subreaper(Some(process::getpid()));
        Self(Mutex::default())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("a panic ends the agent")
    }

    /// Starts the command. `on_exit` gets the exit code as a shell reports it (128 + N for signal N). Returns `None`
    /// once the run has ended.
    pub fn start(
        &self,
        command: &mut Command,
        on_exit: impl FnOnce(u8) + Send + 'static,
    ) -> Option<io::Result<Child>> {
        let mut state = self.state();
        if state.is_closed {
            return None;
        }
        Some(
            command
                .spawn()
                .inspect(|child| _ = state.awaited.insert(Pid::from_child(child), Box::new(on_exit))),
        )
    }

    /// Like `start`, but delivers the exit code through a channel.
    pub fn start_awaited(&self, command: &mut Command) -> Option<io::Result<(Child, mpsc::Receiver<u8>)>> {
        let (give, code) = mpsc::channel();
        Some(self.start(command, move |code| _ = give.send(code))?.map(|child| (child, code)))
    }

    /// Reaps the children that have exited. Call this on each SIGCHLD.
    pub fn reap(&self) {
        let mut state = self.state();
        while let Ok(Some((id, status))) = process::wait(WaitOptions::NOHANG) {
            let code = status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
            if let Some(on_exit) = state.awaited.remove(&id) {
                on_exit(code.unwrap_or(255) as u8);
            }
        }
    }

    /// Kills every process and refuses to start new ones, so that the files stop changing.
    pub fn close(&self) {
        self.state().is_closed = true;
        kill_descendants();
    }
}

#[test]
fn a_killed_process_is_known_before_it_has_disappeared() {
    let mut child = Command::new("sleep").arg("100").spawn().unwrap();
    let process = Process::find(child.id() as i32).unwrap();
    assert!(!process.was_killed());
    child.kill().unwrap();
    assert!(process.was_killed());
    child.wait().unwrap();
}
