//! The master: waits for the workers, runs `runcompss` once, gathers the files, and reports how it ended.
//!
//! `machine` decides all of that. This module gives it its inputs, and carries out its actions.

mod application;
mod gather;
mod growth;
mod links;
mod log;
pub mod machine;
mod provisioning;
mod usage;

use std::collections::HashMap;
use std::ffi::OsString;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{self, Pid};

use super::container::{Container, Signal};
use super::files::Baseline;
use super::layout::{Layout, Peer};
use super::{connection, quick_stop, spawn};
use crate::protocol::link::Order;
use crate::protocol::log::{Channel, Counts, Frame, MAX_DATA};
use crate::protocol::{Failure, Handover, LOCK_FILE, MASTER, MasterSettings, Settings};
use log::Log;
use machine::{Action, Input, Link, Machine};

/// The total bytes of task output that the workers may send, and the smallest share of it that a worker gets.
const TASK_BYTES: u64 = 128 << 20;
const MIN_TASK_BYTES: u64 = 1 << 20;
/// The exit code that a shell gives for a program that it cannot start.
const NOT_STARTED: u8 = 126;

/// What the master's threads share.
struct Master {
    container: Container,
    settings: MasterSettings,
    /// The runtime's log directory.
    log_dir: PathBuf,
    log: Log,
    inputs: mpsc::Sender<Input>,
    links: Mutex<HashMap<Link, links::Worker>>,
    /// The bundles that the containers get besides their image. Set once the client has uploaded all of them.
    stored: OnceLock<Vec<provisioning::Stored>>,
    /// The task counts that were last posted to the machine.
    progress: Mutex<Option<Counts>>,
    rest_of_context: Mutex<Option<gather::Selection>>,
    usage: usage::Usage,
}

pub fn run(
    layout: Layout,
    settings: Settings,
    mut own: MasterSettings,
    arguments: &[OsString],
) -> Result<u8> {
    let (began, (inputs, inbox)) = (Instant::now(), mpsc::channel());
    let listener =
        TcpListener::bind((Ipv4Addr::UNSPECIFIED, settings.port)).context("cannot listen for workers")?;
    let application = Arc::new(OnceLock::new());
    let container = Container::set_up(layout, settings, on_signal(inputs.clone(), application.clone()))?;
    let log_dir = match own.log_dir.strip_prefix('~') {
        Some(rest) => container.environment.home().join(rest.trim_start_matches('/')),
        None => Path::new(&container.settings.context).join(&own.log_dir),
    };
    own.log_dir = log_dir.to_string_lossy().into();
    let master = Arc::new(Master {
        log: Log::open(&container.layout, own.handover),
        log_dir: container.layout.at(log_dir),
        container,
        settings: own,
        inputs,
        links: Mutex::default(),
        stored: OnceLock::new(),
        progress: Mutex::default(),
        rest_of_context: Mutex::default(),
        usage: Default::default(),
    });
    let (server, Container { layout, settings, key, .. }) = (master.clone(), &master.container);
    for peer in [Peer::Master, Peer::Own] {
        layout.save_address(peer, (Ipv4Addr::LOCALHOST, settings.port).into())?;
    }
    connection::listen(listener, key.clone(), move |connection, request| server.serve(connection, request));
    master.in_background(|master| Input::Prepared(master.prepare()));
    master.measure_usage();

    let mut driver =
        Driver { master: &master, arguments, application, memory_kills: master.container.memory_kills() };
    let (mut machine, mut input) =
        (Machine::new(&master.settings, Duration::from_secs(settings.start_timeout)), Input::Timer);
    loop {
        if let Some(code) =
            machine.handle(began.elapsed(), input).into_iter().find_map(|it| driver.perform(it))
        {
            return Ok(code);
        }
        input = inbox.recv_timeout(machine.wake_at().saturating_sub(began.elapsed())).unwrap_or(Input::Timer);
    }
}

/// Turns signals into the machine's inputs. `application` holds the application's process group once it has started.
fn on_signal(inputs: mpsc::Sender<Input>, application: Arc<OnceLock<Pid>>) -> impl Fn(Signal) + Send {
    move |signal| {
        let is_gone =
            || application.get().is_some_and(|group| process::test_kill_process_group(*group).is_err());
        _ = match signal {
            Signal::Stop => inputs.send(Input::Stop),
            Signal::Terminate => inputs.send(Input::Evict),
            Signal::ChildEnded if is_gone() => inputs.send(Input::ApplicationGone),
            Signal::ChildEnded => Ok(()),
        };
    }
}

impl Master {
    fn post(&self, input: Input) {
        _ = self.inputs.send(input);
    }

    fn in_background(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) -> Input + Send + 'static) {
        let master = self.clone();
        spawn(move || master.post(work(&master)));
    }

    fn prepare(self: &Arc<Self>) -> Result<(), Failure> {
        let container = &self.container;
        container
            .settings
            .provisioning
            .as_ref()
            .map(|provisioning| self.provision(provisioning))
            .transpose()?;
        container.finish_set_up()?;
        self.log_packages();
        self.warn_of_unfit_runtime();
        let recorded = Baseline::record(&container.scope(container.context()));
        recorded.inspect_err(|error| eprintln!("{error:#}")).map_err(|_| Failure::CannotStart)
    }

    fn warn_of_unfit_runtime(&self) {
        let Container { layout, settings, .. } = &self.container;
        if let Some(Err(why)) = settings.quick_stop.then(|| quick_stop::changed_class(layout)) {
            self.log.write(&Frame::Warning(format!("--quick-stop does nothing on this runtime: {why}")));
        }
        if let Some(Err(why)) = self.settings.max_workers.map(|_| self.jdk()) {
            self.log.write(&Frame::Warning(format!("the run cannot grow: {why}")));
        }
    }

    /// Logs `LOCK_FILE` in parts that are small enough for a line of the log, even if JSON escapes every character.
    fn log_packages(&self) {
        let text = std::fs::read_to_string(self.container.layout.at(LOCK_FILE)).unwrap_or_default();
        for part in text.chars().collect::<Vec<_>>().chunks(MAX_DATA / 6) {
            self.log.write(&Frame::Packages(part.iter().collect()));
        }
    }

    /// One worker's quota of task output. It is 0 if there is no client, since nobody could read that output.
    fn task_bytes(&self) -> u64 {
        match self.settings.handover {
            Handover::Manual => 0,
            _ => (TASK_BYTES / u64::from(self.workers_so_far().max(1))).max(MIN_TASK_BYTES),
        }
    }
}

struct Driver<'a> {
    master: &'a Arc<Master>,
    /// The arguments of `runcompss`.
    arguments: &'a [OsString],
    application: Arc<OnceLock<Pid>>,
    /// The container's count of OOM kills when the master started.
    memory_kills: u64,
}

impl Driver<'_> {
    /// Carries out one action. Returns the exit code for `Action::Exit`, which is the last action.
    fn perform(&mut self, action: Action) -> Option<u8> {
        let master = self.master;
        match action {
            Action::Log(frame) => {
                if matches!(frame, Frame::Exit { .. }) {
                    master.log_usage(true);
                }
                master.log.write(&frame);
            }
            Action::AddToRuntime(workers) => master.in_background(move |master| {
                Input::Added(master.add_to_runtime(&workers).map_err(|why| format!("{why:#}")))
            }),
            Action::Welcome(link) => master.welcome(link, Order::Welcome { task_bytes: master.task_bytes() }),
            Action::Tell(link, order) => master.tell(link, order),
            Action::Close(link) => master.close(link),
            Action::StartApplication => match application::start(master, self.arguments) {
                Ok(group) => _ = self.application.set(group),
                Err(error) => {
                    master.log.write(&Frame::Data(Channel::Stderr, format!("error: {error:#}\n").into()));
                    master.post(Input::ApplicationEnded(NOT_STARTED));
                }
            },
            Action::TerminateApplication => {
                self.application
                    .get()
                    .map(|group| process::kill_process_group(*group, process::Signal::TERM));
            }
            Action::KillProcesses => {
                master.container.processes.close();
                master.post_progress();
                if master.container.memory_kills() > self.memory_kills {
                    master.log.write(&Frame::OutOfMemory(MASTER.into()));
                }
            }
            Action::Gather { workers, own } => {
                let workers: Vec<_> = workers
                    .into_iter()
                    .map(|(name, link, size)| (name, master.address(link), size))
                    .collect();
                master.in_background(move |master| Input::Gathered(master.gather(&workers, own)));
            }
            Action::Send(archive) => master.in_background(move |master| {
                master.send(archive);
                Input::Done
            }),
            Action::Dismiss(links) => master.in_background(move |master| {
                links.into_iter().for_each(|link| master.dismiss(link));
                Input::Done
            }),
            Action::Exit(code) => return Some(code),
        }
        None
    }
}
