//! A model of one run on a cluster. Its master is the agent's real state machine. Only that machine's surroundings are
//! modelled: the engine, the workers, the application and the disk.

use std::time::Duration;

use super::schedule::{Fault, Place, START_TIMEOUT, Schedule};
use crate::agent::master::machine::{Action, Archive, Gathered, Input, Link, Machine};
use crate::cluster::{Handle, Member, State};
use crate::protocol::link::Report;
use crate::protocol::log::{Channel, Encoder, Frame};
use crate::protocol::{LINK_SILENCE, MASTER, MasterSettings};

pub const REPLACEMENTS: usize = 3;
/// How long a dockerd that shuts down waits for its containers.
const SHUTDOWN_TIME: u64 = 10_000;

#[derive(Debug, Clone)]
pub enum Step {
    StartMaster,
    StartWorker(usize),
    /// In these three steps, the `Link` is also the index of the worker's container.
    Join(Link),
    TakeUp(Link),
    ListChanges(Link),
    Tell(Input),
    /// The master's timer, unless a later one has taken its place.
    Wake(u64),
    Work,
    Gather(Vec<Link>, bool),
    Send(Archive),
    KillMaster,
    /// Swarm learns of the master's end.
    Report(i64),
}

/// One container of a worker. Each restart or replacement adds another.
#[derive(Default)]
struct Container {
    worker: usize,
    is_running: bool,
    is_joined: bool,
    is_serving: bool,
    /// Whether it has files that the master lacks, and whose loss the master has not reported.
    has_only_copy: bool,
}

pub struct Cluster<'a> {
    schedule: &'a Schedule,
    settings: &'a MasterSettings,
    pub now: u64,
    pub agenda: Vec<(u64, Step)>,
    master: Member,
    /// The master's state machine while the master runs, with the time of its start.
    agent: Option<(Machine<'a>, u64)>,
    wake_at: u64,
    workers: Vec<Member>,
    containers: Vec<Container>,
    is_application_running: bool,
    is_full: bool,
    disk_full_until: u64,
    /// Whether the manager's dockerd is going down, and takes the master's container with it.
    is_restarting: bool,
    was_killed: bool,
    encoder: Encoder,
    pub has_saved_own_files: bool,
    pub log: Vec<String>,
    pub output: Vec<u8>,
    pub started: Option<u64>,
    /// The application's exit code, if it ended by itself.
    pub runcompss_exit_code: Option<u8>,
    pub is_marked_stopped: bool,
    pub are_workers_removed: bool,
}

impl<'a> Cluster<'a> {
    pub fn new(schedule: &'a Schedule, settings: &'a MasterSettings) -> Self {
        let pending =
            |name| Member::new(name, Some("n1".into()), State::Pending("starting"), Handle::NotCreated);
        let starts = (0..schedule.workers).map(|index| (300 + 700 * index as u64, Step::StartWorker(index)));
        Self {
            schedule,
            settings,
            now: 0,
            agenda: starts.chain([(schedule.pull_time, Step::StartMaster)]).collect(),
            master: pending(MASTER.into()),
            agent: None,
            wake_at: 0,
            workers: (1..=schedule.workers).map(|number| pending(format!("worker{number}"))).collect(),
            containers: Vec::new(),
            is_application_running: false,
            is_full: false,
            disk_full_until: 0,
            is_restarting: false,
            was_killed: false,
            encoder: Encoder::default(),
            has_saved_own_files: false,
            log: Vec::new(),
            output: Vec::new(),
            started: None,
            runcompss_exit_code: None,
            is_marked_stopped: false,
            are_workers_removed: false,
        }
    }

    pub fn poll(&self) -> Vec<Member> {
        let workers = self.workers.iter().filter(|_| !self.are_workers_removed);
        workers.chain(self.has_master().then_some(&self.master)).cloned().collect()
    }

    pub fn is_input_at_the_client(&self) -> bool {
        self.schedule.has_input
    }

    pub fn has_master(&self) -> bool {
        self.master.state != State::Removed
    }

    /// A master that was killed, and whose container is gone, has left nothing.
    pub fn has_masters_files(&self) -> bool {
        self.has_master() && !(self.was_killed && matches!(self.master.handle, Handle::Kept(_)))
    }

    pub fn is_master_running(&self) -> bool {
        self.agent.is_some()
    }

    /// Whether what the master has logged can be read through that handle.
    pub fn can_read(&self, handle: &Handle) -> bool {
        self.has_master() && !self.is_restarting && self.master.handle == *handle
    }

    pub fn is_manager_away(&self) -> bool {
        self.is_restarting
    }

    pub fn is_masters_node_down(&self) -> bool {
        self.master.state == State::NodeDown
    }

    /// Whether a worker still holds the only copy of some files. False if the master was killed without notice: the
    /// workers' files are then lost, as the manual says.
    pub fn has_stranded_files(&self) -> bool {
        let has_had_notice = self.log.iter().any(|line| line.contains("exit") || line.contains("evicted"));
        has_had_notice && !self.are_workers_removed && self.containers.iter().any(|it| it.has_only_copy)
    }

    fn after(&mut self, time: u64, step: Step) {
        self.agenda.push((self.now + time, step));
    }

    fn write(&mut self, frame: Frame) {
        self.log.push(self.encoder.line(&frame));
    }

    pub fn send_to_master(&mut self, input: Input) {
        let Some((machine, began)) = &mut self.agent else { return };
        let actions = machine.handle(Duration::from_millis(self.now - *began), input);
        let wake_at = *began + machine.wake_at().as_millis() as u64;
        if std::mem::replace(&mut self.wake_at, wake_at) != wake_at {
            self.agenda.push((wake_at, Step::Wake(wake_at)));
        }
        for action in actions {
            assert!(self.agent.is_some(), "{action:?} comes after the master's exit");
            self.perform(action);
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Log(frame) => {
                if let Frame::Lost(name) = &frame {
                    let of_worker =
                        |it: &&mut Container| *name == format!("worker{}", it.worker + 1) && !it.is_running;
                    self.containers.iter_mut().filter(of_worker).for_each(|it| it.has_only_copy = false);
                }
                self.write(frame);
            }
            Action::Welcome(link) => {
                let container = &mut self.containers[link as usize];
                (container.is_joined, container.is_serving) = (true, self.started.is_none());
                self.start_runtime_on_worker(link);
            }
            Action::Tell(link, _) => self.after(100, Step::ListChanges(link)),
            Action::Close(link) => {
                self.end_worker(link, State::Ended { code: Some(0), error: String::new() }, 0)
            }
            Action::AddToRuntime(_) => panic!("no schedule grows a run"),
            Action::StartApplication => {
                assert!(self.started.replace(self.now).is_none(), "the application starts twice");
                self.is_application_running = true;
                self.after(0, Step::Work);
            }
            Action::TerminateApplication => {
                self.end_application(143, if self.schedule.seed.is_multiple_of(5) { 60_000 } else { 500 })
            }
            Action::KillProcesses => self.after(10, Step::Tell(Input::OutputClosed)),
            Action::Gather { workers, own } => self
                .after(300, Step::Gather(workers.iter().map(|(_, link, _)| *link).collect(), own.is_some())),
            Action::Send(archive) => {
                self.after(if archive == Archive::Gathered { 800 } else { 2_000 }, Step::Send(archive))
            }
            Action::Dismiss(links) => {
                links.into_iter().for_each(|link| self.perform(Action::Close(link)));
                self.after(0, Step::Tell(Input::Done));
            }
            Action::Exit(code) => self.end_master(code.into()),
        }
    }

    pub fn step(&mut self, step: Step) {
        let is_running = |link: Link| self.containers[link as usize].is_running;
        match step {
            Step::StartMaster if matches!(self.master.state, State::Pending(_)) => {
                let handle = if self.schedule.place == Place::Far { Handle::Task } else { Handle::Container };
                (self.master.state, self.master.handle) = (State::Running, handle(MASTER.into()));
                self.master.task = (self.schedule.place != Place::Plain).then(|| MASTER.into());
                self.master.node = Some(if self.schedule.place == Place::Far { "n3" } else { "n1" }.into());
                self.agent =
                    Some((Machine::new(self.settings, Duration::from_secs(START_TIMEOUT)), self.now));
                self.send_to_master(Input::Prepared(Ok(())));
                (0..self.containers.len()).for_each(|link| self.after(200, Step::Join(link as Link)));
            }
            Step::StartWorker(index) if !self.are_workers_removed => self.start_worker(index),
            Step::Join(link) if is_running(link) && !self.containers[link as usize].is_joined => {
                let worker = &self.workers[self.containers[link as usize].worker];
                self.send_to_master(Input::Joined {
                    link,
                    name: worker.name.clone(),
                    task: worker.task.clone(),
                });
            }
            Step::TakeUp(link) if is_running(link) && self.is_application_running => {
                self.containers[link as usize].is_serving = true;
                self.send_to_master(Input::Reported(link, Report::Serving));
            }
            Step::ListChanges(link) if is_running(link) => {
                let size = self.containers[link as usize].has_only_copy.into();
                self.send_to_master(Input::Reported(link, Report::Changed(Ok(size))));
            }
            Step::Tell(input) => self.send_to_master(input),
            Step::Wake(time) if time == self.wake_at => self.send_to_master(Input::Timer),
            Step::Work if self.is_application_running => self.work(),
            Step::Gather(links, has_own) if self.agent.is_some() => self.gather(&links, has_own),
            Step::Send(archive) if self.agent.is_some() => {
                let channel = if archive == Archive::Gathered { Channel::Gathered } else { Channel::Context };
                self.write(Frame::ArchiveEnd { channel, sha256: Some("sum".into()) });
                self.send_to_master(Input::Done);
            }
            Step::KillMaster if self.agent.is_some() => self.end_master(137),
            Step::Report(_) if std::mem::take(&mut self.is_restarting) && self.has_master() => {
                self.master.handle = Handle::Kept("keeper".into());
                self.master.state = State::Ended { code: None, error: "dockerd was restarted".into() };
            }
            Step::Report(code) if matches!(self.master.state, State::Running | State::Leaving(_)) => {
                self.master.state = State::Ended { code: Some(code), error: String::new() };
            }
            _ => {}
        }
    }

    fn gather(&mut self, links: &[Link], has_own: bool) {
        let mut gathered = Gathered { needed: 2, free: 1, ..Gathered::default() };
        gathered.saved.extend(has_own.then(|| MASTER.into()));
        self.has_saved_own_files |= has_own;
        for link in links {
            let container = &mut self.containers[*link as usize];
            let name = self.workers[container.worker].name.clone();
            if self.now < self.disk_full_until {
                gathered.postponed.push(name);
            } else if container.is_running {
                container.has_only_copy = false;
                gathered.saved.push(name);
            }
        }
        self.send_to_master(Input::Gathered(gathered));
    }

    fn start_worker(&mut self, index: usize) {
        let (worker, is_swarm) = (&mut self.workers[index], self.schedule.place != Place::Plain);
        if self.is_full && is_swarm {
            worker.state = State::Unplaceable("no suitable node".into());
        } else if matches!(worker.state, State::Pending(_)) || worker.is_restartable {
            (worker.state, worker.is_restartable) = (State::Running, false);
            (worker.node, worker.handle) = (Some("n2".into()), Handle::Container(index.to_string()));
            worker.task = is_swarm.then(|| format!("{index}.{}", worker.earlier.len()));
            self.after(200, Step::Join(self.containers.len() as Link));
            self.containers.push(Container { worker: index, is_running: true, ..Container::default() });
        }
    }

    fn start_runtime_on_worker(&mut self, link: Link) {
        if self.schedule.reconnects_to_lost_workers && self.started.is_some() {
            self.after(2_000, Step::TakeUp(link));
        }
    }

    /// The application prints a byte a second, and each task leaves a file on its worker.
    fn work(&mut self) {
        let serving: Vec<_> =
            self.containers.iter_mut().filter(|it| it.is_running && it.is_serving).collect();
        let count = serving.len();
        match serving.into_iter().nth(self.output.len() % count.max(1)) {
            None => self.after(5_000, Step::Work),
            Some(container) if self.output.len() < self.schedule.length.into() => {
                container.has_only_copy = true;
                let byte = self.output.len() as u8;
                self.output.push(byte);
                self.write(Frame::Data(Channel::Stdout, vec![byte]));
                self.after(1_000, Step::Work);
            }
            Some(_) => {
                self.runcompss_exit_code = Some(self.schedule.code);
                self.end_application(self.schedule.code, 0);
            }
        }
    }

    fn end_application(&mut self, code: u8, time: u64) {
        self.is_application_running = false;
        for input in [Input::ApplicationEnded(code), Input::OutputClosed, Input::ApplicationGone] {
            self.after(time, Step::Tell(input));
        }
    }

    /// Ends the master. The workers then exit too.
    fn end_master(&mut self, code: i64) {
        (self.agent, self.is_application_running) = (None, false);
        self.after(if self.schedule.place == Place::Plain { 0 } else { 1_500 }, Step::Report(code));
        for link in 0..self.containers.len() {
            self.end_worker(link as Link, State::Ended { code: Some(0), error: String::new() }, 0);
        }
    }

    /// Ends a worker's container. The master notices after `silence` milliseconds.
    fn end_worker(&mut self, link: Link, state: State, silence: u64) {
        let container = &mut self.containers[link as usize];
        if !std::mem::take(&mut container.is_running) {
            return;
        }
        let (index, has_failed) =
            (container.worker, !matches!(state, State::Ended { code: Some(0), .. } | State::Removed));
        let worker = &mut self.workers[index];
        worker.state = state;
        match self.schedule.place {
            // As after `docker kill`.
            Place::Plain => worker.is_restartable = has_failed,
            _ if has_failed && worker.earlier.len() < REPLACEMENTS => {
                *worker = worker.clone().being_replaced();
                self.after(1_500, Step::StartWorker(index));
            }
            _ => {}
        }
        self.after(silence, Step::Tell(Input::Unlinked(link)));
    }

    pub fn inject_fault(&mut self, fault: Fault) {
        let (place, is_alive) = (self.schedule.place, self.agent.is_some());
        let running = |index: usize| {
            let is_it = |it: &Container| it.worker == index.min(self.workers.len() - 1) && it.is_running;
            self.containers.iter().position(is_it).map(|link| link as Link)
        };
        match fault {
            Fault::KillWorker(index) if let Some(link) = running(index) => {
                self.end_worker(link, State::Ended { code: Some(137), error: String::new() }, 0)
            }
            Fault::WorkersNodeDown(index)
                if place != Place::Plain
                    && let Some(link) = running(index) =>
            {
                self.end_worker(link, State::NodeDown, LINK_SILENCE.as_millis() as u64)
            }
            Fault::StarveWorker(index)
                if self.is_application_running
                    && let Some(link) = running(index) =>
            {
                self.containers[link as usize].is_serving = false;
                [Report::OutOfMemory, Report::Idle]
                    .into_iter()
                    .for_each(|it| self.send_to_master(Input::Reported(link, it)));
                self.start_runtime_on_worker(link);
            }
            Fault::RuntimeGivesUp(index)
                if self.is_application_running
                    && let Some(link) = running(index) =>
            {
                let container = &mut self.containers[link as usize];
                container.is_serving = false;
                let name = self.workers[container.worker].name.clone();
                self.send_to_master(Input::Unstarted(name));
            }
            Fault::ClusterFull => self.is_full = true,
            Fault::MastersDiskFull(time) => self.disk_full_until = self.disk_full_until.max(self.now + time),
            Fault::KillMaster if is_alive => {
                self.was_killed = !self.is_restarting;
                self.end_master(137);
            }
            Fault::DrainMaster if is_alive && place != Place::Plain => {
                self.master.state = State::Leaving("its node was drained");
                self.send_to_master(Input::Evict);
            }
            Fault::RestartManager
                if place == Place::Pinned && matches!(self.master.handle, Handle::Container(_)) =>
            {
                self.is_restarting = true;
                self.send_to_master(Input::Evict);
                if is_alive {
                    self.after(SHUTDOWN_TIME, Step::KillMaster)
                } else {
                    self.after(3_000, Step::Report(0))
                }
            }
            Fault::MastersNodeDown if place == Place::Far && self.has_master() => {
                (self.master.state, self.agent, self.is_application_running) = (State::NodeDown, None, false);
            }
            Fault::RemoveMaster => {
                self.is_restarting = false;
                (self.master.state, self.agent, self.is_application_running) = (State::Removed, None, false)
            }
            _ => {}
        }
    }

    pub fn send_stopper(&mut self) {
        if !self.is_full {
            self.after(2_500, Step::Tell(Input::Stop));
        }
    }

    pub fn dismiss_workers(&mut self) {
        self.are_workers_removed = true;
        (0..self.containers.len()).for_each(|link| self.end_worker(link as Link, State::Removed, 0));
    }

    pub fn remove(&mut self) {
        self.inject_fault(Fault::RemoveMaster);
        self.are_workers_removed = true;
    }
}
