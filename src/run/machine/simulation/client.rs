//! A client: the machine, with a driver that talks to the model.

use std::time::Duration;

use jiff::Timestamp;

use super::cluster::{Cluster, Step};
use super::schedule::Fault;
use crate::agent::master::machine::Input;
use crate::cluster::{Handle, Member};
use crate::protocol::log::{Channel, Frame};
use crate::run::Signal;
use crate::run::log::{Decoder, Item};
use crate::run::machine::{Action, Ending, Event, LeftOnCluster, Machine, Poll, Problem, Source};

const LAG: u64 = 5_000;

enum Due {
    Event(Event),
    Collection(Source),
}

pub struct Client<'a> {
    machine: Machine<'a>,
    began: u64,
    inbox: Vec<(u64, Due)>,
    /// The index of the next log line to read, once the log is followed.
    cursor: Option<usize>,
    followed: Handle,
    decoder: Decoder,
    /// The length of the log when the machine asked to catch up.
    catching_up_to: Option<usize>,
    asleep_until: u64,
    stalled_until: u64,
    /// What a lagging manager shows, and until when.
    stale: Option<(Vec<Member>, u64)>,
    next_latency: Option<u64>,
    is_cut_off: bool,
    is_disk_full: bool,
    /// When the user, or the client itself, called the run off.
    called_off: Option<u64>,
    pub output: Vec<u8>,
    archives: Vec<Channel>,
    pub has_files: bool,
    pub ending: Option<Ending>,
}

impl<'a> Client<'a> {
    pub fn new(machine: Machine<'a>, began: u64, first: Event) -> Self {
        Self {
            machine,
            began,
            called_off: matches!(first, Event::Stop).then_some(began),
            inbox: vec![(began, Due::Event(first))],
            cursor: None,
            followed: Handle::NotCreated,
            decoder: Decoder::default(),
            catching_up_to: None,
            asleep_until: 0,
            stalled_until: 0,
            stale: None,
            next_latency: None,
            is_cut_off: false,
            is_disk_full: false,
            output: Vec::new(),
            archives: Vec::new(),
            has_files: false,
            ending: None,
        }
    }

    pub fn inject_fault(&mut self, fault: Fault, cluster: &Cluster<'_>) {
        let now = cluster.now;
        match fault {
            Fault::StalePolls => self.stale = Some((cluster.poll(), now + LAG)),
            Fault::SlowPoll(time) => self.next_latency = Some(time.min(14_000)),
            Fault::StallLog(time) => self.stalled_until = now + time,
            Fault::ReplayLog => self.cursor = self.cursor.map(|cursor| cursor / 3),
            Fault::Sleep(time) => self.asleep_until = self.asleep_until.max(now + time),
            Fault::ManagerAway => self.is_cut_off = true,
            Fault::DiskFull => self.is_disk_full = true,
            Fault::Signal => {
                self.called_off.get_or_insert(now);
                self.inbox.push((now, Due::Event(Event::Signal(Signal::Interrupt))));
            }
            _ => {}
        }
    }

    /// If the run was called off: the latest time at which the client could know the cluster's state by then. Stale
    /// polls make that earlier.
    pub fn state_known_until(&self) -> Option<u64> {
        let called_off = self.called_off?;
        let lagging =
            self.stale.as_ref().map(|(_, until)| until - LAG).filter(|since| called_off < since + LAG);
        Some(lagging.map_or(called_off, |since| since.min(called_off)))
    }

    fn log_time(&self, cluster: &Cluster<'_>) -> Option<u64> {
        let has_more = self.cursor? < cluster.log.len() && cluster.can_read(&self.followed);
        let is_collecting = self.inbox.iter().any(|(_, due)| matches!(due, Due::Collection(_)));
        let is_readable = !is_collecting
            && !self.is_cut_off
            && !cluster.is_masters_node_down()
            && !cluster.is_manager_away();
        (is_readable && (has_more || self.catching_up_to.is_some())).then_some(self.stalled_until)
    }

    fn timer(&self) -> Option<u64> {
        self.machine.wake_at().map(|time| self.began + time.as_micros().div_ceil(1000) as u64)
    }

    /// When the client next has something to do.
    pub fn due(&self, cluster: &Cluster<'_>) -> Option<u64> {
        let times =
            self.inbox.iter().map(|(time, _)| *time).chain(self.log_time(cluster)).chain(self.timer());
        times.min().filter(|_| self.ending.is_none()).map(|time| time.max(self.asleep_until).max(cluster.now))
    }

    /// Handles one event of those that are due. As in the driver, the timer comes last.
    pub fn step(&mut self, cluster: &mut Cluster<'_>, dice: u64) {
        let now = cluster.now;
        let has_log = self.log_time(cluster).is_some_and(|time| time <= now);
        let event = match self.inbox.iter().position(|(time, _)| *time <= now) {
            Some(index) if !has_log || dice.is_multiple_of(2) => match self.inbox.remove(index).1 {
                Due::Event(event) => event,
                Due::Collection(source) => match self.collect(&source, cluster) {
                    Some(event) => event,
                    None => return self.inbox.push((now + 500, Due::Collection(source))),
                },
            },
            _ if has_log => match self.read_log(cluster) {
                Some(item) => Event::Log(item),
                None => return,
            },
            _ => Event::Timer,
        };
        for action in self.machine.handle(Duration::from_millis(now - self.began), event) {
            assert!(self.ending.is_none(), "{action:?} comes after the end");
            self.perform(action, cluster, 5 + dice % 60);
        }
    }

    fn read_log(&mut self, cluster: &Cluster<'_>) -> Option<Item> {
        let cursor = self.cursor.as_mut()?;
        if self.catching_up_to.take_if(|end| *cursor >= *end || !cluster.can_read(&self.followed)).is_some() {
            return Some(Item::CaughtUp { is_missing: !cluster.can_read(&self.followed) });
        }
        *cursor += 1;
        let frame =
            self.decoder.decode(cluster.log[*cursor - 1].as_bytes()).expect("the model leaves no gap")?;
        Some(Item::Frame(Timestamp::UNIX_EPOCH, frame))
    }

    /// `None` while the collection has to wait.
    fn collect(&mut self, source: &Source, cluster: &Cluster<'_>) -> Option<Event> {
        let failed = |remains| Some(Event::NotCollected(Problem::new("it failed"), remains));
        self.has_files = match source {
            _ if self.is_disk_full || self.is_cut_off => return failed(LeftOnCluster::Everything),
            _ if cluster.is_manager_away() => return None,
            Source::Container { .. } | Source::Keeper(_) if !cluster.has_master() => {
                return failed(LeftOnCluster::NoRun);
            }
            Source::Container { .. } if !cluster.can_read(&self.followed) => {
                return failed(LeftOnCluster::NoContainer);
            }
            Source::Container { .. } => true,
            Source::Keeper(_) => cluster.has_saved_own_files && cluster.is_input_at_the_client(),
            Source::Log { .. } if cluster.is_input_at_the_client() => {
                self.archives.contains(&Channel::Gathered)
            }
            Source::Log { is_whole: true } => self.archives.contains(&Channel::Context),
            Source::Log { .. } if !cluster.has_master() => return failed(LeftOnCluster::NoRun),
            Source::Log { .. } if cluster.is_masters_node_down() => return failed(LeftOnCluster::Everything),
            Source::Log { .. } => {
                let mut decoder = Decoder::default();
                let is_whole =
                    cluster.log.iter().any(|line| decoder.decode(line.as_bytes()) == Ok(Some(Frame::End)));
                (is_whole || !cluster.is_master_running()).then_some(is_whole)?
            }
            Source::Nowhere => return Some(Event::Collected { refused: Vec::new() }),
        };
        let missing = (!self.has_files).then(|| ("master".into(), "it had not saved them".into()));
        Some(Event::Collected { refused: missing.into_iter().collect() })
    }

    fn perform(&mut self, action: Action, cluster: &mut Cluster<'_>, latency: u64) {
        let now = cluster.now;
        if matches!(action, Action::SignalMaster(_) | Action::SendStopper | Action::DismissWorkers) {
            self.called_off.get_or_insert(now);
        }
        match action {
            Action::Follow(handle) => (self.cursor, self.followed) = (Some(0), handle),
            Action::CatchUp => self.catching_up_to = Some(cluster.log.len()),
            Action::Output(_, bytes) => self.output.extend(bytes),
            Action::ExpectArchive(channel, _) => self.archives.push(channel),
            Action::Say(_) | Action::TaskOutput(..) | Action::Tick | Action::Progress(_) => {}
            Action::Collect(source) => self.inbox.push((now + 10 * latency, Due::Collection(source))),
            Action::End(ending) => self.ending = Some(ending),
            _ if self.is_cut_off => {
                self.inbox.push((now + 60_000, Due::Event(Event::Failed(Problem::new("no answer")))))
            }
            Action::Poll { with_mark } => {
                let poll = Poll {
                    asked: Duration::from_millis(now - self.began),
                    members: self
                        .stale
                        .clone()
                        .filter(|it| now < it.1)
                        .map_or_else(|| cluster.poll(), |it| it.0),
                    is_marked_stopped: with_mark && cluster.is_marked_stopped,
                };
                self.inbox
                    .push((now + self.next_latency.take().unwrap_or(latency), Due::Event(Event::Poll(poll))));
            }
            Action::SignalMaster(_) => cluster.send_to_master(Input::Stop),
            Action::SendStopper => cluster.send_stopper(),
            Action::DismissWorkers => {
                cluster.is_marked_stopped = true;
                cluster.dismiss_workers();
            }
            Action::RestartWorker(id) => cluster.step(Step::StartWorker(id.parse().expect("the model's id"))),
        }
    }
}
