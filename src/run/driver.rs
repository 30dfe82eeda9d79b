//! Runs the state machine against a real cluster: gives it events, and carries out its actions. The driver makes no
//! decisions of its own.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::time::{Instant, sleep_until};

use super::collection::{Collection, Saved};
use super::log::{Follower, Item, Shown, Sinks};
use super::machine::{Action, Disposal, Ending, Event, Goal, Machine, Message, Poll, Results, Source};
use super::{Outcome, Session, await_or_pending};
use crate::cluster::{Handle, Mark};
use crate::plan::Record;
use crate::plan::facts::Node;

pub struct Driver<'a> {
    session: &'a Session,
    record: &'a Record,
    pub machine: Machine<'a>,
    began: Instant,
    /// If `None`, the output is not kept and nothing can be collected.
    pub collection: Option<Collection>,
    pub sinks: Sinks<'a>,
    /// The cluster's nodes, if the user should be warned when the run overcommits one. That is checked once, when the
    /// application starts.
    pub check_room_on: Option<Vec<Node>>,
    /// A read-only client changes nothing on the cluster, whatever the machine asks, and leaves signals to its caller.
    is_read_only: bool,
    is_silent: bool,
    is_signalled: bool,
    follower: Option<Follower<'a>>,
    poll: Option<LocalBoxFuture<'a, Result<Poll>>>,
    saved: Option<Saved>,
}

impl<'a> Driver<'a> {
    pub fn new(session: &'a Session, record: &'a Record, goal: Goal, collection: Option<Collection>) -> Self {
        let (machine, began) = (Machine::new(record, &session.commands, goal), Instant::now());
        Self {
            session,
            record,
            machine,
            began,
            collection,
            sinks: Sinks::new(session, Shown::Nothing),
            check_room_on: None,
            is_read_only: false,
            is_silent: false,
            is_signalled: false,
            follower: None,
            poll: None,
            saved: None,
        }
    }

    pub fn showing(self, shown: Shown) -> Self {
        Self { sinks: Sinks::new(self.session, shown), ..self }
    }

    pub fn read_only(self) -> Self {
        Self { is_read_only: true, ..self }
    }

    /// Drops the machine's messages, for a caller that reports the run's state itself.
    pub fn silently(self) -> Self {
        Self { is_silent: true, ..self }
    }

    /// `first` is `Event::Stop` to stop the run, or else `Event::Timer`.
    pub async fn run(&mut self, first: Event) -> (Outcome, Results) {
        let mut event = first;
        loop {
            if let Some(end) = self.handle(event).await {
                return end;
            }
            event = self.next_event().await;
        }
    }

    /// Reads the log up to its current end. Returns the outcome if the run ends before that.
    pub async fn catch_up(&mut self) -> Option<(Outcome, Results)> {
        let (mut event, mut is_asked, mut is_read) = (Event::Timer, false, false);
        loop {
            is_read |= matches!(event, Event::Log(Item::CaughtUp { .. }));
            if let Some(end) = self.handle(event).await {
                return Some(end);
            }
            if is_read && !self.machine.has_unreported_loss() {
                return None;
            }
            if let Some(follower) = self.follower.as_mut().filter(|_| !is_asked) {
                follower.catch_up();
                is_asked = true;
            }
            event = self.next_event().await;
        }
    }

    /// Handles one event, and any events that its actions produce at once. Returns the outcome if the run has ended.
    pub async fn handle(&mut self, event: Event) -> Option<(Outcome, Results)> {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            let actions = self.machine.handle(self.began.elapsed(), event);
            if let Some(nodes) = self.check_room_on.take_if(|_| self.machine.start().is_some()) {
                self.session.warn_of_overcommitment(&self.record.run, &nodes).await;
            }
            for action in actions {
                if let Action::End(ending) = action {
                    return Some(self.end(ending).await);
                }
                events.extend(
                    self.perform(action).await.unwrap_or_else(|error| Some(Event::Failed(error.into()))),
                );
            }
            self.sinks.show_tasks(false).await;
            self.sinks
                .show_progress(self.machine.is_application_running().then(|| self.machine.workers().count()));
        }
        None
    }

    /// Safe to cancel.
    pub async fn next_event(&mut self) -> Event {
        let timer = self.machine.wake_at().map(|time| sleep_until(self.began + time));
        tokio::select! {
            biased;
            signal = self.session.interrupt.wait(), if !self.is_signalled && !self.is_read_only => {
                self.is_signalled = true;
                Event::Signal(signal)
            }
            poll = await_or_pending(self.poll.as_mut()) => {
                self.poll = None;
                poll.map_or_else(|error| Event::Failed(error.into()), Event::Poll)
            }
            item = await_or_pending(self.follower.as_mut().map(Follower::next)) => Event::Log(item),
            () = await_or_pending(timer) => Event::Timer,
        }
    }

    /// Carries out an action. Returns the resulting event, if the action produces one at once.
    async fn perform(&mut self, action: Action) -> Result<Option<Event>> {
        let (record, cluster, report) = (self.record, &self.session.cluster, &self.session.report);
        let spools = self.collection.as_mut().map(|it| &mut it.spools);
        match action {
            Action::SignalMaster(_)
            | Action::SendStopper
            | Action::DismissWorkers
            | Action::RestartWorker(_)
                if self.is_read_only => {}
            Action::Poll { with_mark } => {
                let asked = self.began.elapsed();
                let poll = async move {
                    let members = cluster.backend.poll(&record.run).await?;
                    let is_marked_stopped =
                        with_mark && cluster.backend.is_marked(record, Mark::Stopped).await?;
                    Ok(Poll { asked, members, is_marked_stopped })
                };
                self.poll = Some(poll.boxed_local());
            }
            Action::Follow(master) => self.follow(master),
            Action::CatchUp => self.follower.iter_mut().for_each(Follower::catch_up),
            Action::Output(channel, bytes) => _ = self.sinks.output(channel, &bytes, spools).await,
            Action::Tick => self.sinks.tick(spools),
            Action::TaskOutput(worker, records) => self.sinks.task_output(&worker, &records, spools),
            Action::Progress(counts) => self.sinks.progress.counts = Some(counts),
            Action::ExpectArchive(channel, sha256) => _ = spools.map(|it| it.expect(channel, sha256)),
            Action::Say(_) if self.is_silent => {}
            Action::Say(Message::Status(text)) => report.status(&text),
            Action::Say(Message::ClearStatus) => report.clear(),
            Action::Say(Message::Step(text)) => report.step(&text),
            Action::Say(Message::Warning(text)) => report.warn(&text),
            Action::SignalMaster(id) => cluster.signal_master(&id).await?,
            Action::SendStopper => cluster.backend.send_stopper(record).await?,
            Action::DismissWorkers => {
                cluster.backend.mark(record, Mark::Stopped).await?;
                cluster.backend.dismiss_workers(record).await?;
            }
            Action::RestartWorker(id) => cluster.restart_worker(&id).await?,
            Action::Collect(source) => return self.collect(source).await.map(Some),
            Action::End(_) => {}
        }
        Ok(None)
    }

    fn follow(&mut self, master: Handle) {
        let has_deployed = self.collection.as_ref().is_some_and(|it| it.deployed.is_some());
        if let (Handle::Container(id), true) = (&master, has_deployed) {
            self.session.cluster.backend.keep_results(self.record, id);
        }
        match &mut self.follower {
            Some(follower) => follower.switch_to(master),
            None => self.follower = Some(Follower::new(&self.session.cluster.engine, master)),
        }
    }

    async fn collect(&mut self, source: Source) -> Result<Event> {
        self.follower.iter_mut().for_each(Follower::pause);
        self.poll = None;
        let collection = self.collection.as_mut().context("the output was not kept")?;
        self.sinks.show_progress(None);
        self.sinks.finish(Some(&mut collection.spools)).await;
        Ok(
            match collection
                .save(self.session, self.record, &self.machine, (&source, self.follower.as_mut()))
                .await
            {
                Ok((saved, refused)) => {
                    self.saved = Some(saved);
                    Event::Collected { refused }
                }
                Err(error) => {
                    Event::NotCollected(error.into(), self.session.remains(self.record, &source).await)
                }
            },
        )
    }

    async fn end(&mut self, Ending { verdict, results, disposal }: Ending) -> (Outcome, Results) {
        (self.follower, self.poll) = (None, None);
        self.sinks.show_progress(None);
        match disposal {
            _ if self.is_read_only => {}
            Disposal::Remove => self.session.remove(&self.record.run).await,
            Disposal::MarkCollected => self.session.keep(self.record).await,
            Disposal::KeepOnlyMaster => {
                if let Err(error) = self.session.cluster.backend.dismiss_workers(self.record).await {
                    self.session.report.warn(&format!("the workers could not be removed: {error:#}"));
                }
            }
            Disposal::Leave => {}
        }
        let mut outcome = Outcome::ended(verdict.code, verdict.problem.map(Into::into));
        (outcome.run, outcome.name) = (Some(self.record.run.clone()), self.record.origin.name.clone());
        if let Some(saved) = self.saved.take() {
            saved.describe(&mut outcome).await;
        }
        (outcome, results)
    }
}
