//! From the application's end to the master's: the last output, the files, the exit line, and the workers' dismissal.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::{Action, Archive, FilesToCopy, Gathered, Link, Machine, State};
use crate::protocol::link::Order;
use crate::protocol::log::Frame;
use crate::protocol::{Handover, MASTER};

const STRAGGLER_TIME: Duration = Duration::from_secs(1);
/// How long to wait for the output to end after the kill. Only a process that the agent did not start can hold the
/// output open this long.
const FLUSH_TIME: Duration = Duration::from_secs(10);
/// How long a worker may take to list its changes.
const LISTING_TIME: Duration = Duration::from_secs(600);
/// The pause between two attempts to gather onto a full disk.
const ROOM_PAUSE: Duration = Duration::from_secs(3);
const LATECOMER_TIME: Duration = Duration::from_secs(8);

#[derive(Debug, Default, PartialEq)]
pub struct Gathering {
    /// The workers that have yet to report their changes.
    listing: BTreeSet<Link>,
    /// The workers whose changes have yet to be fetched, each with its link and the size of its changes.
    pending: BTreeMap<String, (Link, u64)>,
    is_own_pending: bool,
    /// The containers that have no changes, or whose changes are on the master's disk.
    safe: BTreeSet<String>,
    /// The workers of an `Action::Gather` that is under way.
    fetching: Option<BTreeMap<String, (Link, u64)>>,
    /// Whether the last attempt found the disk full. With `gives_up`, a full disk leads to no further attempt.
    is_full: bool,
    gives_up: bool,
}

impl Machine<'_> {
    pub(super) fn await_output(&mut self) {
        self.enter(State::AwaitingOutput, Some(STRAGGLER_TIME));
    }

    pub(super) fn kill_processes(&mut self) {
        self.actions.push(Action::KillProcesses);
        self.enter(State::FlushingOutput, Some(FLUSH_TIME));
    }

    pub(super) fn begin_gathering(&mut self) {
        let links =
            self.workers.all.iter().map(|it| it.link).filter(|link| !self.workers.closed.contains(link));
        let mut gathering = Gathering { is_own_pending: true, ..Gathering::default() };
        for link in links {
            // The first worker to have joined lists the shared volumes, since it has seen every change to them.
            self.actions.push(Action::Tell(
                link,
                Order::Finish { lists_shared_volumes: gathering.listing.is_empty() },
            ));
            gathering.listing.insert(link);
        }
        self.enter(State::Gathering(gathering), Some(LISTING_TIME));
    }

    pub(super) fn on_measured(&mut self, link: Link, name: String, size: Result<u64, String>) {
        let State::Gathering(gathering) = &mut self.state else { return };
        match size {
            _ if !gathering.listing.remove(&link) => {}
            Ok(0) => _ = gathering.safe.insert(name),
            Ok(size) => _ = gathering.pending.insert(name, (link, size)),
            Err(why) => self.log(Frame::Warning(format!("{name} {why}"))),
        }
    }

    /// The master normally lists its own files after the workers have reported, when no task can still write to a
    /// shared volume. If Docker is stopping the master, it saves its own files first, since the workers may be
    /// unreachable by then.
    pub(super) fn advance_gathering(&mut self, is_overdue: bool) -> bool {
        let State::Gathering(gathering) = &mut self.state else { return false };
        gathering.listing.retain(|link| !is_overdue && !self.workers.closed.contains(link));
        let goes_first = self.is_evicted && gathering.is_own_pending;
        let is_pausing = gathering.is_full && self.deadline.is_some();
        if gathering.fetching.is_some() || !goes_first && (is_pausing || !gathering.listing.is_empty()) {
            return false;
        }
        if gathering.pending.is_empty() && !gathering.is_own_pending {
            let safe = std::mem::take(&mut gathering.safe);
            let all = [MASTER].into_iter().chain(self.workers.all.iter().map(|worker| worker.name.as_str()));
            self.actions.extend(
                all.filter(|name| !safe.contains(*name)).map(|it| Action::Log(Frame::Uncollected(it.into()))),
            );
            self.report_exit();
            return true;
        }
        let keeps_all = self.is_evicted
            || matches!(self.settings.handover, Handover::Log | Handover::Volume { is_detached: true });
        let own = std::mem::take(&mut gathering.is_own_pending).then_some(if keeps_all {
            FilesToCopy::All
        } else {
            FilesToCopy::Small
        });
        let fetching = gathering.fetching.insert(if goes_first {
            BTreeMap::new()
        } else {
            std::mem::take(&mut gathering.pending)
        });
        let workers = fetching.iter().map(|(name, (link, size))| (name.clone(), *link, *size)).collect();
        self.actions.push(Action::Gather { workers, own });
        false
    }

    /// While the disk is full, the master logs that and tries again. The workers keep running, and so keep their files.
    pub(super) fn on_gathered(&mut self, Gathered { saved, postponed, needed, free }: Gathered) {
        let State::Gathering(gathering) = &mut self.state else { return };
        let mut fetched = gathering.fetching.take().unwrap_or_default();
        gathering.safe.extend(saved);
        gathering.is_full = !postponed.is_empty() && !gathering.gives_up && !self.is_evicted;
        if gathering.is_full {
            fetched.retain(|name, _| postponed.contains(name));
            gathering.pending.extend(fetched);
            gathering.is_own_pending |= postponed.iter().any(|name| name == MASTER);
            self.deadline = Some(self.now + ROOM_PAUSE);
            self.log(Frame::DiskFull { needed, free });
        }
    }

    /// Schedules another save of the master's files on eviction. The first save left the large files in the container,
    /// which may now be removed.
    pub(super) fn save_own_files_again(&mut self) {
        if let State::Gathering(gathering) = &mut self.state {
            gathering.is_own_pending |= self.settings.handover == Handover::Volume { is_detached: false };
        }
    }

    /// If the master is waiting for disk space, makes its next attempt the last one.
    pub(super) fn stop_waiting_for_room(&mut self) {
        if let State::Gathering(gathering @ Gathering { is_full: true, .. }) = &mut self.state {
            (gathering.gives_up, self.deadline) = (true, None);
        }
    }

    pub(super) fn report_exit(&mut self) {
        self.repeat_progress();
        self.log(Frame::Exit { code: self.outcome.0, why: self.outcome.1 });
        match self.settings.handover {
            Handover::Log if self.has_started => self.send(Archive::Gathered),
            _ => self.dismiss_workers(),
        }
    }

    fn send(&mut self, archive: Archive) {
        self.enter(State::Sending(archive), None);
        self.actions.push(Action::Send(archive));
    }

    pub(super) fn on_done(&mut self) {
        match self.state {
            State::Sending(Archive::Gathered) => {
                self.log(Frame::ResultsSent);
                self.send(Archive::RestOfContext);
            }
            State::Sending(Archive::RestOfContext) => {
                self.repeat_progress();
                self.dismiss_workers();
            }
            State::DismissingWorkers
                if self.has_started && !self.is_evicted && self.workers.all.len() < self.known_workers() =>
            {
                self.enter(State::AwaitingLatecomers, Some(LATECOMER_TIME));
            }
            State::DismissingWorkers => self.exit(self.outcome.0),
            _ => {}
        }
    }

    fn dismiss_workers(&mut self) {
        self.log(Frame::End);
        self.enter(State::DismissingWorkers, None);
        self.actions.push(Action::Dismiss(self.workers.all.iter().map(|worker| worker.link).collect()));
    }
}
