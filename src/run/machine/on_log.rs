//! What the machine makes of each line of the master's log.

use jiff::Timestamp;

use super::conclusion::MasterEnd;
use super::{Action, Cause, ENDING_TIME, Exit, Goal, Machine, Message, Start, State};
use crate::cluster::Handle;
use crate::names::Memory;
use crate::plan::Delivery;
use crate::protocol::log::{EndReason, Frame};
use crate::run::log::{DAMAGED, Item};
use crate::text::printable;

const MAX_REMARKS: usize = 5;

impl Machine<'_> {
    pub(super) fn on_log(&mut self, item: Item) {
        match item {
            Item::Frame(logged, frame) => self.on_frame(logged, frame),
            Item::Remark(line) => {
                if self.start.is_none() && self.remarks.len() < MAX_REMARKS && !self.remarks.contains(&line) {
                    self.remarks.push(line);
                }
            }
            Item::Damaged => self.say(Message::Warning(DAMAGED.into())),
            Item::CaughtUp { is_missing } => match &self.state {
                // The container is gone, so the log does not prove that nothing has run. The next poll says what became
                // of the container.
                State::ConfirmingFailedStart(_) | State::ConfirmingUnansweredStop if is_missing => {}
                State::ConfirmingFailedStart(problem) => {
                    self.stop(Cause::Failed(self.with_master_stderr(problem.clone())))
                }
                State::ConfirmingUnansweredStop if self.start.is_some() => self.dismiss_workers(),
                State::ConfirmingUnansweredStop => self.conclude(MasterEnd::Unstarted),
                State::ConfirmingFullDisk => self.enter(State::AwaitingDiskSpace { since: self.now }),
                State::ReadingRestOfLog => self.conclude(MasterEnd::Dead),
                _ => {}
            },
        }
    }

    fn on_frame(&mut self, logged: Timestamp, frame: Frame) {
        self.last_logged = Some(logged);
        // Each frame extends the deadline, since a long log takes time to read. Periodic frames do not count, because a
        // master that hangs goes on sending them.
        if !matches!(frame, Frame::Tick | Frame::Progress(_) | Frame::Usage(_))
            && !matches!(self.state, State::Starting | State::RequestingStop)
        {
            self.deadline = self.deadline.map(|deadline| deadline.max(self.now + ENDING_TIME));
        }
        match frame {
            Frame::Data(channel, bytes) => {
                self.stops.last_output = Some(logged);
                self.actions.push(Action::Output(channel, bytes));
            }
            Frame::Usage(samples) => self.on_usage(logged, samples),
            Frame::Unmeasured => self.usage.is_unmeasured = true,
            Frame::PythonStopped => self.stops.add(logged),
            Frame::NotAdded { worker, why } => {
                let why = printable(&why);
                self.say(Message::Warning(format!("{} was not added to the run: {why}", printable(&worker))));
                self.not_added.insert(worker, why);
            }
            Frame::Tasks(worker, records) => self.actions.push(Action::TaskOutput(worker, records)),
            Frame::Progress(counts) => self.actions.push(Action::Progress(counts)),
            Frame::ArchiveEnd { channel, sha256 } => {
                self.actions.push(Action::ExpectArchive(channel, sha256))
            }
            Frame::Receiving(worker) => {
                self.workers.set_receiving(worker);
                self.show_progress();
            }
            Frame::Ready { worker, task } => {
                if self.workers.set_linked(&worker, task, self.now) && self.start.is_some() {
                    self.say(Message::Step(format!("{} has joined", self.workers.who(&worker))));
                }
                self.on_workers_changed();
            }
            Frame::Lost(worker) => {
                self.actions.extend(self.workers.set_lost(&worker, self.now).map(Action::Say));
                self.on_workers_changed();
            }
            Frame::Unstarted(worker) => {
                self.workers.set_refused(&worker, self.now);
                self.on_workers_changed();
            }
            Frame::Idle(worker) => self.workers.set_idle(worker, true),
            Frame::Serving(worker) => self.workers.set_serving(worker),
            Frame::OutOfMemory(name) if self.workers.set_out_of_memory(&name) => {
                let (who, cure) =
                    (self.workers.who(&name), if name == "master" { "" } else { "; raise --c-memory" });
                self.say(Message::Warning(format!(
                    "{who} ran out of memory, and the kernel killed a process{cure}"
                )));
            }
            Frame::Started { log_dir } => self.on_start(Start { logged, seen: self.now, log_dir }),
            Frame::Ending => {
                self.ending.get_or_insert(logged);
                if self.state != State::ReadingRestOfLog {
                    self.enter(State::AwaitingExit);
                }
            }
            Frame::Gathering => self.say(Message::Status("collecting the workers' files".into())),
            Frame::Packages(part) => self.packages += &part,
            Frame::Evicted => self.is_evicted = true,
            Frame::DiskFull { needed, free } => match self.state {
                // `stop` tells the master to give up on the workers' files, which takes a moment.
                State::AwaitingDiskSpace { since }
                    if self.cause == Some(Cause::Stopped)
                        && self.now < since + self.stop_request_timeout() => {}
                State::AwaitingDiskSpace { .. } => self.give_up(self.disk_full(Memory(needed), Memory(free))),
                State::AwaitingExit => self.enter(State::ConfirmingFullDisk),
                _ => {}
            },
            Frame::Uncollected(name) => {
                self.workers.set_uncollected(&name, self.now);
                self.uncollected.push(name);
            }
            Frame::Warning(text) => self.say(Message::Warning(text.replace(char::is_control, "?"))),
            Frame::ResultsSent
                if self.state == State::ReceivingFiles || self.state == State::ReadingRestOfLog =>
            {
                self.explain()
            }
            Frame::Exit { code, why } => {
                self.is_evicted |= why == EndReason::Evicted;
                self.exit = Some(Exit { logged, code, why, is_log_whole: false });
                let has_archives = self.record.delivery == Delivery::Log && self.start.is_some();
                if !has_archives || self.goal == Goal::Verdict {
                    self.explain();
                } else if self.state != State::ReadingRestOfLog {
                    self.enter(State::ReceivingFiles);
                }
            }
            Frame::End => {
                self.exit.iter_mut().for_each(|exit| exit.is_log_whole = true);
                if !matches!(self.state, State::AwaitingLossReasons { .. }) {
                    self.explain();
                }
            }
            Frame::Tick => self.actions.push(Action::Tick),
            Frame::OutOfMemory(_) | Frame::ResultsSent => {}
        }
    }

    fn on_workers_changed(&mut self) {
        self.show_progress();
        if self.workers.has_unreported_loss() {
            self.poll_soon();
        }
    }

    fn on_start(&mut self, start: Start) {
        self.usage.started = Some(start.logged);
        self.start = Some(start);
        let size = self.record.worker_size.map(|size| format!(", each with {size}")).unwrap_or_default();
        self.say(Message::ClearStatus);
        self.say(Message::Step(format!("Run {}: {}{size}", self.record.run, self.workers.readiness())));
        match self.state {
            _ if matches!(self.goal, Goal::Start { .. }) && self.cause.is_none() => self.detach(),
            State::Starting | State::ConfirmingLateStart { .. } | State::ConfirmingFailedStart(_) => {
                self.enter(State::Running)
            }
            State::RequestingStop if matches!(self.followed, Some(Handle::Task(_))) => {
                self.enter(State::RequestingStop)
            }
            // Ask again: the first request to stop may have arrived before the master could handle it.
            State::LocatingMaster { .. } | State::RequestingStop | State::ConfirmingUnansweredStop => {
                self.ask_master()
            }
            _ => {}
        }
    }

    pub(super) fn show_progress(&mut self) {
        if self.start.is_none() {
            let (image, run) = (self.record.image_name(), &self.record.run);
            let (readiness, waiting) = (self.workers.readiness(), self.workers.waiting_for());
            self.say(Message::Status(format!(
                "starting run {run}\nimage {image}\n{readiness}\nwaiting for {waiting}"
            )));
        }
    }
}
