//! Runs the machine against a real cluster: gives it events, and carries out its actions. It decides nothing.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use tokio::time::{Instant, sleep_until};

use super::collection::{Collection, NeedsRestOfLog, Saved};
use super::log::{Channel, Echo, Follower};
use super::machine::{Action, Disposal, Ending, Event, Goal, Machine, Message, Results, Source, Survey};
use super::{Outcome, Session, if_any};
use crate::cluster::Mark;
use crate::names::Memory;
use crate::plan::Record;

pub struct Driver<'a> {
    session: &'a Session,
    record: &'a Record,
    pub machine: Machine<'a>,
    began: Instant,
    /// Without one, the output is not kept and nothing can be collected.
    collection: Option<Collection>,
    echo: Option<Echo>,
    follower: Option<Follower<'a>>,
    survey: Option<LocalBoxFuture<'a, Result<Survey>>>,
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
            echo: None,
            follower: None,
            survey: None,
            saved: None,
        }
    }

    /// Shows the application's output as it comes.
    pub fn with_echo(self, is_wanted: bool) -> Self {
        Self { echo: is_wanted.then(|| Echo::new(&self.session.interrupt, &self.session.report)), ..self }
    }

    /// `first` is `Event::Stop` to stop the run, or else `Event::Timer`.
    pub async fn run(&mut self, first: Event) -> (Outcome, Results) {
        let (mut answers, mut is_signalled) = (VecDeque::from([first]), false);
        loop {
            let event = match answers.pop_front() {
                Some(answer) => answer,
                None => self.next_event(&mut is_signalled).await,
            };
            for action in self.machine.handle(self.began.elapsed(), event) {
                if let Action::End(ending) = action {
                    return self.end(ending).await;
                }
                answers.extend(
                    self.perform(action).await.unwrap_or_else(|error| Some(Event::Failed(error.into()))),
                );
            }
        }
    }

    async fn next_event(&mut self, is_signalled: &mut bool) -> Event {
        let timer = self.machine.wake_at().map(|time| sleep_until(self.began + time));
        tokio::select! {
            biased;
            signal = self.session.interrupt.wait(), if !*is_signalled => {
                *is_signalled = true;
                Event::Signal(signal)
            }
            survey = if_any(self.survey.as_mut()) => {
                self.survey = None;
                survey.map_or_else(|error| Event::Failed(error.into()), Event::Survey)
            }
            item = if_any(self.follower.as_mut().map(Follower::next)) => Event::Log(item),
            () = if_any(timer) => Event::Timer,
        }
    }

    /// Returns the answer, for an action that has one at once.
    async fn perform(&mut self, action: Action) -> Result<Option<Event>> {
        let (record, cluster, report) = (self.record, &self.session.cluster, &self.session.report);
        match action {
            Action::Survey { with_mark } => {
                let asked = self.began.elapsed();
                let survey = async move {
                    let members = cluster.backend.survey(&record.run).await?;
                    let is_marked_stopped =
                        with_mark && cluster.backend.is_marked(record, Mark::Stopped).await?;
                    Ok(Survey { asked, members, is_marked_stopped })
                };
                self.survey = Some(survey.boxed_local());
            }
            Action::Follow(master) => self.follower = Some(Follower::new(&cluster.engine, master)),
            Action::CatchUp => self.follower.iter_mut().for_each(Follower::catch_up),
            Action::Output(channel, bytes) => {
                let length = self.collection.as_mut().map_or(0, |it| it.spools.write(channel, &bytes));
                if let Some(echo) = &mut self.echo {
                    echo.write(channel, &bytes).await;
                }
                if !matches!(channel, Channel::Stdout | Channel::Stderr) {
                    report.status(&format!("receiving the results: {}", Memory(length)));
                }
            }
            Action::ExpectArchive(channel, sha256) => {
                self.collection.iter_mut().for_each(|it| it.spools.expect(channel, sha256.clone()));
            }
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

    async fn collect(&mut self, source: Source) -> Result<Event> {
        self.follower.iter_mut().for_each(Follower::pause);
        self.survey = None;
        let collection = self.collection.as_mut().context("the output was not kept")?;
        Ok(match collection.save(self.session, self.record, &self.machine, &source).await {
            Ok((saved, refused)) => {
                self.saved = Some(saved);
                Event::Collected { refused }
            }
            Err(error) if error.is::<NeedsRestOfLog>() => Event::NeedsRestOfLog,
            Err(error) => Event::NotCollected(error.into(), self.session.remains(self.record, &source).await),
        })
    }

    async fn end(&mut self, Ending { verdict, results, disposal }: Ending) -> (Outcome, Results) {
        (self.follower, self.survey) = (None, None);
        match disposal {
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
        outcome.run = Some(self.record.run.clone());
        if let Some(saved) = self.saved.take() {
            saved.describe(&mut outcome, self.record, &self.machine).await;
        }
        (outcome, results)
    }
}
