//! From a request to a deployed run.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use ssh_key::rand_core::OsRng;
use ssh_key::{Algorithm, LineEnding, PrivateKey};
use tokio::time::{Instant, sleep};

use super::prepare::Prepared;
use crate::cluster::Deployment;
use crate::image::ImageSource;
use crate::names::RunId;
use crate::plan::{Files, Notice, Plan, Request};
use crate::protocol::{ENV_FILE, KEY_FILE};
use crate::report::Report;
use crate::run::Suggestion;
use crate::run::collection::{Collection, Phases};
use crate::run::driver::Driver;
use crate::run::log::Shown;
use crate::run::machine::{Event, Goal};
use crate::run::preflight::data::{self, DataFlag};
use crate::run::queue::{self, LeftQueue, OnCluster, Waiter};
use crate::run::{Outcome, Session, await_or_pending, preflight};

/// The most times that a run is deployed before its failure to start is final.
const MAX_DEPLOYS: u32 = 3;

/// How one attempt at a run ended. After `RoomTaken` and `DockersRace` nothing has run, and the attempt's objects have
/// been removed.
enum Attempt {
    Ended(Box<Outcome>),
    /// Something else took a queued run's room on the cluster while the run was being deployed.
    RoomTaken,
    /// A race in Docker kept the master from starting; see `reasons::is_dockers_race`.
    DockersRace,
}

pub struct Launch {
    pub request: Request,
    pub image: ImageSource,
    pub data: Vec<DataFlag>,
    pub name: Option<String>,
    pub queue_timeout: Option<Duration>,
    /// The flags of `runcompss-docker` itself, as `run.json` records them.
    pub flags: Vec<String>,
    pub insecure_registries: Vec<String>,
    pub detach: bool,
    pub keep: bool,
    pub task_output: bool,
}

pub(super) fn announce(plan: &Plan, report: &Report) {
    for notice in &plan.notices {
        match notice {
            Notice::Note(text) => report.note(text),
            Notice::Warning(text) => report.warn(text),
        }
    }
}

impl Launch {
    /// Runs the checks that need no connection. If the context is known only from the image's label, `prepare` runs
    /// them instead.
    pub fn check(&self, report: &Report) -> Result<()> {
        let Some(context) = self.image.context() else { return Ok(()) };
        data::place(&self.data, &self.request, context)?;
        preflight::check(&self.request, context, report)
    }

    /// An `Err` means that nothing is left on the cluster. Once the run is deployed, failures are reported in the
    /// `Outcome`.
    pub async fn run(&self, session: &Session, began: Instant) -> Result<Outcome> {
        let (mut attempts, mut queued_since) = (0, None);
        loop {
            attempts += 1;
            let why = match self.run_once(session, began, &mut queued_since, attempts == MAX_DEPLOYS).await? {
                Attempt::Ended(outcome) => return Ok(*outcome),
                Attempt::RoomTaken => {
                    "something else took the room first, and nothing has run; back in the queue"
                }
                Attempt::DockersRace => {
                    "Docker could not mount the master's secrets, and nothing has run; deploying it again"
                }
            };
            session.report.note(why);
        }
    }

    /// `queued_since` keeps a queued run's place for its next attempt.
    async fn run_once(
        &self,
        session: &Session,
        began: Instant,
        queued_since: &mut Option<SystemTime>,
        is_last: bool,
    ) -> Result<Attempt> {
        let run = RunId::new()?;
        let ready = async {
            let mut prepared = self.prepare(session, &run).await?;
            let collection = Collection::new(session, &prepared.record.context)?;
            prepared.open_upload().await?;
            anyhow::Ok((prepared, collection))
        };
        let ready = session.interrupt.unless(ready).await;
        if ready.is_err() && (self.image.is_for_one_run() || !self.data.is_empty()) {
            session.remove(&run).await;
        }
        let (mut prepared, mut collection) = ready?;
        let mut phases = Phases::default();
        phases.add("prepare", began.elapsed());

        let mut waiter = None;
        if self.request.is_queued {
            let (queueing, tickets) = (Instant::now(), OnCluster::new(session, &prepared.record));
            match self.await_turn(session, &mut prepared, tickets, *queued_since).await {
                Ok(first) => *queued_since = waiter.insert(first).since,
                Err(error) => {
                    session.remove(&run).await;
                    return Err(error);
                }
            }
            phases.add("queue", queueing.elapsed());
        }

        let deploying = Instant::now();
        if let Some(mut waiter) = waiter {
            let place = async {
                self.deploy(session, &mut prepared).await?;
                let is_placed = session.interrupt.unless(queue::is_placed(session, &prepared.record));
                // Ignore a signal or an unreachable cluster here: the state machine handles both once it starts.
                anyhow::Ok(is_placed.await.unwrap_or(true))
            };
            if !waiter.hold(place).await? && !is_last {
                session.remove(&run).await;
                return Ok(Attempt::RoomTaken);
            }
            // A failure is harmless: leftover tickets expire within a minute, and are removed with the run.
            _ = waiter.leave().await;
        } else {
            self.deploy(session, &mut prepared).await?;
        }
        phases.add("deploy", deploying.elapsed());

        let nodes = prepared.facts().nodes.clone();
        collection.deployed = Some((prepared.plan.files, phases));
        let goal =
            if self.detach { Goal::Start { keep: self.keep } } else { Goal::Results { keep: self.keep } };
        let shown = if self.detach { Shown::Nothing } else { Shown::output(self.task_output) };
        let mut driver = Driver::new(session, &prepared.record, goal, Some(collection)).showing(shown);
        driver.check_room_on = (!self.request.is_queued).then_some(nodes);
        let (outcome, _) = driver.run(Event::Timer).await;
        let tries_again =
            !is_last && driver.machine.failed_on_secret_mount_race() && outcome.results.is_none();
        Ok(if tries_again { Attempt::DockersRace } else { Attempt::Ended(outcome.into()) })
    }

    async fn await_turn<'a>(
        &self,
        session: &Session,
        prepared: &mut Prepared<'_>,
        tickets: OnCluster<'a>,
        since: Option<SystemTime>,
    ) -> Result<Waiter<OnCluster<'a>>> {
        let run = prepared.record.run.clone();
        session.report.set_unfinished(Some(session.commands.command_line(Suggestion::Stop(&run))));
        let mut awaited = tickets.awaited();
        // A run that finds room at once starts, however short the timeout is.
        let overdue = async {
            await_or_pending(self.queue_timeout.map(sleep)).await;
            awaited.wait_for(|it| !it.is_empty()).await.map(|it| it.clone())
        };
        let wait = async {
            let mut waiter = Waiter::join(tickets, run, since).await?;
            let placement = waiter.wait(async || prepared.find_room().await).await?;
            prepared.take_room(placement).map(|()| waiter)
        };
        tokio::select! {
            turn = session.interrupt.unless(wait) => turn,
            Ok(awaited) = overdue => Err(LeftQueue::Overdue(awaited).into()),
        }
    }

    /// After a failure or a signal, whatever was made has been removed again.
    pub(super) async fn deploy(&self, session: &Session, prepared: &mut Prepared<'_>) -> Result<()> {
        let upload = prepared.upload.take();
        let send = async {
            match upload {
                Some(upload) => session.interrupt.unless(upload.send_rest()).await,
                None => Ok(()),
            }
        };
        let (record, abandoned) = (&prepared.record, || session.interrupt.received().is_some());
        session.report.set_unfinished(Some(session.commands.command_line(Suggestion::Stop(&record.run))));
        session.report.status(&format!("deploying run {}", record.run));
        let deploy = async {
            let (plan, mut secrets, login) = (&prepared.plan, self.secrets()?, prepared.login.clone());
            secrets.extend(plan.agent.clone());
            session
                .cluster
                .backend
                .deploy(&Deployment { plan, record, secrets, login, abandoned: &abandoned })
                .await
        };
        let (deployed, sent) = tokio::join!(deploy, send);
        let error = match (deployed.and(sent), session.interrupt.received()) {
            (Ok(()), None) => return Ok(()),
            (_, Some(signal)) => signal.into(),
            (Err(error), _) => error,
        };
        session.remove(&record.run).await;
        Err(error)
    }

    /// The run's key is made here, in memory, and is never written on this machine.
    fn secrets(&self) -> Result<Files> {
        let key = PrivateKey::random(&mut OsRng, Algorithm::Ed25519)?.to_openssh(LineEnding::LF)?;
        let mut secrets = Files::from([(KEY_FILE.to_owned(), key.as_bytes().to_vec())]);
        if !self.request.env.is_empty() {
            let pairs: String =
                self.request.env.iter().map(|(name, value)| format!("{name}={value}\0")).collect();
            secrets.insert(ENV_FILE.to_owned(), pairs.into_bytes());
        }
        Ok(secrets)
    }
}
