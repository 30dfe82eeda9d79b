//! A model of one run on a cluster: its containers, and the master's script with its log.

use base64::prelude::{BASE64_STANDARD, Engine as _};

use super::schedule::{Fault, Place, START_TIMEOUT, Schedule};
use crate::cluster::{Handle, Member, State};

pub const REPLACEMENTS: usize = 3;

#[derive(Debug, Clone, Copy)]
pub enum Step {
    StartMaster,
    StartWorker(usize),
    Link(usize),
    TakeUp(usize),
    /// The link to this worker's container of that number times out.
    Unlink(usize, usize),
    Work,
    Late,
    Deserted(u32),
    Abort(&'static str),
    Gather(u8, &'static str),
    Exit(u8, &'static str),
    Archive,
    Input,
    /// Swarm learns of the master's end.
    Report(i64),
}

#[derive(Clone, Copy, PartialEq)]
enum Script {
    NotRunning,
    Waiting,
    Running,
    Held,
    Ending,
}

#[derive(Default)]
struct Link {
    /// The number of the container.
    to: Option<usize>,
    is_serving: bool,
}

pub struct Cluster<'a> {
    schedule: &'a Schedule,
    pub now: u64,
    pub agenda: Vec<(u64, Step)>,
    master: Member,
    workers: Vec<Member>,
    script: Script,
    links: Vec<Link>,
    changes: u32,
    events: usize,
    is_full: bool,
    disk_full_until: u64,
    /// Whether a worker has files that the master tried to gather, and could not.
    pub has_stranded_files: bool,
    pub log: Vec<String>,
    pub output: Vec<u8>,
    pub started: Option<u64>,
    /// If the application came to its own end.
    pub own_code: Option<u8>,
    pub is_marked_stopped: bool,
    pub are_workers_removed: bool,
}

impl<'a> Cluster<'a> {
    pub fn new(schedule: &'a Schedule) -> Self {
        let pending =
            |name| Member::new(name, Some("n1".into()), State::Pending("starting"), Handle::NotCreated);
        let starts = (0..schedule.workers).map(|index| (300 + 700 * index as u64, Step::StartWorker(index)));
        Self {
            schedule,
            now: 0,
            agenda: starts.chain([(schedule.pull_time, Step::StartMaster)]).collect(),
            master: pending("master".into()),
            workers: (1..=schedule.workers).map(|number| pending(format!("worker{number}"))).collect(),
            script: Script::NotRunning,
            links: (0..schedule.workers).map(|_| Link::default()).collect(),
            changes: 0,
            events: 0,
            is_full: false,
            disk_full_until: 0,
            has_stranded_files: false,
            log: Vec::new(),
            output: Vec::new(),
            started: None,
            own_code: None,
            is_marked_stopped: false,
            are_workers_removed: false,
        }
    }

    pub fn survey(&self) -> Vec<Member> {
        let workers = self.workers.iter().filter(|_| !self.are_workers_removed);
        workers.chain(self.has_master().then_some(&self.master)).cloned().collect()
    }

    pub fn is_input_at_the_client(&self) -> bool {
        self.schedule.has_input
    }

    pub fn has_master(&self) -> bool {
        self.master.state != State::Removed
    }

    pub fn is_masters_node_down(&self) -> bool {
        self.master.state == State::NodeDown
    }

    fn after(&mut self, time: u64, step: Step) {
        self.agenda.push((self.now + time, step));
    }

    fn event(&mut self, words: &str) {
        self.events += 1;
        self.log.push(format!("{} x {words}\n", self.events));
    }

    fn is_listening(&self) -> bool {
        matches!(self.script, Script::Waiting | Script::Running)
    }

    pub fn step(&mut self, step: Step) {
        match step {
            Step::StartMaster if matches!(self.master.state, State::Pending(_)) => {
                let handle = if self.schedule.place == Place::Far { Handle::Task } else { Handle::Container };
                (self.master.state, self.master.handle) = (State::Running, handle("master".into()));
                self.script = Script::Waiting;
                self.event("waiting");
                self.after(START_TIMEOUT * 1000, Step::Late);
                (0..self.workers.len()).for_each(|index| self.after(200, Step::Link(index)));
            }
            Step::StartWorker(index) if !self.are_workers_removed => self.start_worker(index),
            Step::Link(index) if self.is_listening() && self.workers[index].state == State::Running => {
                self.link(index)
            }
            Step::TakeUp(index) if self.script == Script::Running && self.links[index].to.is_some() => {
                self.links[index].is_serving = true;
                self.event(&format!("serving worker{}", index + 1));
                self.on_change();
            }
            Step::Unlink(index, number) if self.links[index].to == Some(number) => self.unlink(index),
            Step::Work if self.script == Script::Running => self.work(),
            Step::Late if self.script == Script::Waiting => self.step(Step::Abort("late")),
            Step::Deserted(changes) if changes == self.changes => self.step(Step::Abort("lost")),
            Step::Abort(why) if self.is_listening() => {
                if self.schedule.format > 1 {
                    self.event("ending");
                }
                self.script = Script::Ending;
                self.after(500, Step::Gather(if why == "stopped" { 143 } else { 125 }, why));
            }
            // A stop ends the wait for room.
            Step::Abort(_) if self.script == Script::Held => {
                (self.script, self.disk_full_until) = (Script::Ending, u64::MAX)
            }
            Step::Gather(code, why) if matches!(self.script, Script::Ending | Script::Held) => {
                self.gather(code, why)
            }
            Step::Exit(code, why) if self.script == Script::Ending => {
                self.event(&format!("exit {code} {why}"));
                self.after(if self.schedule.place == Place::Far { 800 } else { 0 }, Step::Archive);
            }
            Step::Archive if self.script == Script::Ending => {
                let is_offered = self.is_sending() && self.schedule.format > 1;
                if is_offered {
                    self.event("archive g sum");
                    self.event("offer");
                }
                self.after(if is_offered { 2_000 } else { 0 }, Step::Input);
            }
            Step::Input if self.script == Script::Ending => {
                if self.is_sending() {
                    self.event("archive c sum");
                }
                self.event("end");
                self.end_master(0);
            }
            Step::Report(code) if matches!(self.master.state, State::Running | State::Leaving(_)) => {
                self.master.state = State::Ended { code: Some(code), error: String::new() };
            }
            _ => {}
        }
    }

    fn is_sending(&self) -> bool {
        self.schedule.place == Place::Far && self.started.is_some()
    }

    fn gather(&mut self, code: u8, why: &'static str) {
        let gathers = self.schedule.format > 1 && self.started.is_some();
        let has_given_up = self.disk_full_until == u64::MAX;
        if gathers && self.now < self.disk_full_until && !has_given_up {
            self.script = Script::Held;
            self.event("full 2 1");
            return self.after(3_000, Step::Gather(code, why));
        }
        for index in (0..self.links.len()).filter(|_| gathers) {
            let worker = &self.workers[index];
            let answers =
                worker.state == State::Running && self.links[index].to == Some(worker.earlier.len());
            if self.links[index].to.is_some() && (has_given_up || !answers) {
                self.has_stranded_files |= why != "evicted";
                self.event(&format!("uncollected worker{}", index + 1));
            }
        }
        self.script = Script::Ending;
        self.step(Step::Exit(code, why));
    }

    fn start_worker(&mut self, index: usize) {
        let (worker, is_swarm) = (&mut self.workers[index], self.schedule.place != Place::Plain);
        if self.is_full && is_swarm {
            worker.state = State::Unplaceable("no suitable node".into());
        } else if matches!(worker.state, State::Pending(_)) || worker.is_restartable {
            (worker.state, worker.is_restartable) = (State::Running, false);
            (worker.node, worker.handle) = (Some("n2".into()), Handle::Container(index.to_string()));
            worker.task = is_swarm.then(|| format!("{index}.{}", worker.earlier.len()));
            self.after(200, Step::Link(index));
        }
    }

    fn link(&mut self, index: usize) {
        let (name, number) = (index + 1, self.workers[index].earlier.len());
        match self.links[index].to {
            Some(linked) if linked == number => return,
            Some(_) => self.unlink(index),
            None => {}
        }
        let task = self.workers[index].task.as_ref().filter(|_| self.schedule.format > 1);
        self.event(&format!("ready worker{name}{}", task.map(|task| format!(" {task}")).unwrap_or_default()));
        self.links[index] = Link { to: Some(number), is_serving: self.started.is_none() };
        let ready = self.links.iter().filter(|link| link.to.is_some()).count();
        if self.script == Script::Running {
            self.on_change();
            self.let_runtime_take_up(index);
        } else if self.script == Script::Waiting && ready + self.schedule.spare_workers >= self.workers.len()
        {
            (self.script, self.started) = (Script::Running, Some(self.now));
            self.event("start /logs");
            self.after(0, Step::Work);
        }
    }

    fn let_runtime_take_up(&mut self, index: usize) {
        if self.schedule.takes_up {
            self.after(2_000, Step::TakeUp(index));
        }
    }

    fn unlink(&mut self, index: usize) {
        if self.is_listening() && std::mem::take(&mut self.links[index]).to.is_some() {
            self.event(&format!("unlinked worker{}", index + 1));
            self.on_change();
        }
    }

    fn is_served(&self) -> bool {
        self.links.iter().any(|link| link.is_serving)
    }

    fn on_change(&mut self) {
        self.changes += 1;
        let is_any_linked = self.links.iter().any(|link| link.to.is_some());
        match (self.schedule.format, self.script) {
            (1, Script::Waiting) => self.step(Step::Abort("lost")),
            (_, Script::Running) if self.is_served() => {}
            (1, _) => self.step(Step::Abort("lost")),
            (_, Script::Running) => {
                self.after(if is_any_linked { 60_000 } else { 150_000 }, Step::Deserted(self.changes))
            }
            _ => {}
        }
    }

    fn work(&mut self) {
        if !self.is_served() {
            self.after(5_000, Step::Work);
        } else if self.output.len() < self.schedule.length.into() {
            let byte = self.output.len() as u8;
            self.output.push(byte);
            self.log.push(format!("{} o {}\n", self.output.len(), BASE64_STANDARD.encode([byte])));
            self.after(1_000, Step::Work);
        } else {
            (self.script, self.own_code) = (Script::Ending, Some(self.schedule.code));
            if self.schedule.format > 1 {
                self.event("ending");
            }
            self.after(300, Step::Gather(self.schedule.code, "ended"));
        }
    }

    /// The workers follow it.
    fn end_master(&mut self, code: i64) {
        self.script = Script::NotRunning;
        self.after(if self.schedule.place == Place::Plain { 0 } else { 1_500 }, Step::Report(code));
        for worker in self.workers.iter_mut().filter(|worker| worker.state == State::Running) {
            worker.state = State::Ended { code: Some(0), error: String::new() };
        }
    }

    fn lose_worker(&mut self, index: usize, state: State, link_timeout: u64) {
        let worker = &mut self.workers[index];
        if worker.state != State::Running {
            return;
        }
        let number = worker.earlier.len();
        worker.state = state;
        match self.schedule.place {
            // As after `docker kill`.
            Place::Plain => worker.is_restartable = true,
            _ if self.schedule.format > 1 && number < REPLACEMENTS => {
                *worker = worker.clone().being_replaced();
                self.after(1_500, Step::StartWorker(index));
            }
            _ => {}
        }
        self.after(link_timeout, Step::Unlink(index, number));
    }

    pub fn suffer(&mut self, fault: Fault) {
        let (is_swarm, last) = (self.schedule.place != Place::Plain, self.workers.len() - 1);
        let is_alive = self.script != Script::NotRunning;
        match fault {
            Fault::KillWorker(index) => {
                self.lose_worker(index.min(last), State::Ended { code: Some(137), error: String::new() }, 0);
            }
            Fault::WorkersNodeDown(index) if is_swarm => {
                self.lose_worker(index.min(last), State::NodeDown, 60_000)
            }
            Fault::StarveWorker(index) if self.script == Script::Running && self.schedule.format > 1 => {
                let index = index.min(last);
                if std::mem::take(&mut self.links[index].is_serving) {
                    self.event(&format!("oom worker{}", index + 1));
                    self.event(&format!("idle worker{}", index + 1));
                    self.on_change();
                    self.let_runtime_take_up(index);
                }
            }
            Fault::ClusterFull => self.is_full = true,
            Fault::MastersDiskFull(time) => self.disk_full_until = self.disk_full_until.max(self.now + time),
            Fault::KillMaster if is_alive => self.end_master(137),
            Fault::DrainMaster if is_alive && is_swarm => {
                self.master.state = State::Leaving("its node was drained");
                self.step(Step::Abort("evicted"));
            }
            Fault::MastersNodeDown if self.schedule.place == Place::Far && self.has_master() => {
                (self.master.state, self.script) = (State::NodeDown, Script::NotRunning);
            }
            Fault::RemoveMaster => (self.master.state, self.script) = (State::Removed, Script::NotRunning),
            _ => {}
        }
    }

    pub fn send_stopper(&mut self) {
        if !self.is_full {
            self.after(2_500, Step::Abort("stopped"));
        }
    }

    pub fn dismiss_workers(&mut self) {
        self.are_workers_removed = true;
        for index in 0..self.workers.len() {
            self.workers[index].state = State::Removed;
            self.unlink(index);
        }
    }

    pub fn remove(&mut self) {
        self.suffer(Fault::RemoveMaster);
        self.are_workers_removed = true;
    }
}
