//! From a request to a deployed run.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use ssh_key::rand_core::OsRng;
use ssh_key::{Algorithm, LineEnding, PrivateKey};
use tokio::time::Instant;

use crate::cluster::Deployment;
use crate::image::resolve::Resolver;
use crate::image::{Build, Cargo, Dataset, ImageSource, RunImage, Shipment, credentials, local};
use crate::names::RunId;
use crate::plan::{Files, Live, Notice, Origin, Plan, Record, Request, Sent, Subject, agents};
use crate::protocol::{ENV_FILE, KEY_FILE};
use crate::report::Report;
use crate::run::collection::{Collection, Phases};
use crate::run::driver::Driver;
use crate::run::log::Shown;
use crate::run::machine::{Event, Goal};
use crate::run::preflight::data::{self, DataFlag};
use crate::run::preflight::{self, checkpoints, git};
use crate::run::{Outcome, Session};

const FACTS_LAST: Duration = Duration::from_secs(10);
/// Docker now and then fails to start a task that has secrets (moby/moby#48783). Swarm replaces a worker, but must
/// never restart a master.
const DOCKERS_RACE: &str = "unable to remount dir as readonly";
const MOST_DEPLOYS: u32 = 3;

pub struct Launch {
    pub request: Request,
    pub image: ImageSource,
    pub data: Vec<DataFlag>,
    /// Ours, as `run.json` records them.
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
    /// What can be checked with no connection. If only the image's label names the context, `prepare` does it.
    pub fn check(&self, report: &Report) -> Result<()> {
        let Some(context) = self.image.context() else { return Ok(()) };
        data::place(&self.data, &self.request, context)?;
        preflight::check(&self.request, context, report)
    }

    /// An error means that nothing is left on the cluster. Once the run is deployed, the outcome tells.
    pub async fn run(&self, session: &Session, began: Instant) -> Result<Outcome> {
        for _ in 1..MOST_DEPLOYS {
            let outcome = self.run_once(session, began).await?;
            let said = outcome.error.as_ref().map(|error| format!("{error:#}")).unwrap_or_default();
            let has_not_started =
                said.starts_with("master") && said.contains(" did not start: ") && outcome.results.is_none();
            if !(has_not_started && said.contains(DOCKERS_RACE)) {
                return Ok(outcome);
            }
            session
                .report
                .note("Docker could not mount the master's secrets, and nothing has run; deploying it again");
        }
        self.run_once(session, began).await
    }

    async fn run_once(&self, session: &Session, began: Instant) -> Result<Outcome> {
        let run = RunId::new()?;
        let ready = async {
            let mut prepared = self.prepare(session, &run).await?;
            let collection = Collection::new(session, &prepared.record.context)?;
            prepared.open_shipment(session, self.image.to_send(session.cluster.is_one_node)).await?;
            anyhow::Ok((prepared, collection))
        };
        let ready = session.interrupt.unless(ready).await;
        if ready.is_err() && (self.image.is_for_one_run() || !self.data.is_empty()) {
            session.remove(&run).await;
        }
        let (mut prepared, mut collection) = ready?;
        let mut phases = Phases::default();
        phases.add("prepare", began.elapsed());
        let deploying = Instant::now();
        self.deploy(session, &mut prepared).await?;
        phases.add("deploy", deploying.elapsed());

        collection.deployed = Some((prepared.plan.files, phases));
        let goal =
            if self.detach { Goal::Start { keep: self.keep } } else { Goal::Results { keep: self.keep } };
        let shown = if self.detach { Shown::Nothing } else { Shown::output(self.task_output) };
        let mut driver = Driver::new(session, &prepared.record, goal, Some(collection)).showing(shown);
        Ok(driver.run(Event::Timer).await.0)
    }

    /// Everything that can be checked or built before the run has an object on the cluster.
    pub(super) async fn prepare<'a>(&self, session: &'a Session, run: &RunId) -> Result<Prepared<'a>> {
        let (engine, report) = (&session.cluster.engine, &session.report);
        let single_node = session.cluster.is_one_node;
        if let Some(application) = self.request.application.first() {
            self.image.warn_of_missing(application, report);
        }
        if let Some(subnet) = self.request.subnet() {
            session.cluster.backend.await_release(subnet).await?;
        }
        // They may be old by the end of a long build, so then they are read again.
        let (mut facts, asked) = (session.cluster.backend.facts().await?, Instant::now());
        let platforms: Vec<_> = facts.available().map(|node| node.platform.clone()).collect();
        // The plan checks the nodes that the run will use. If none can be used, the image need not be built.
        if platforms.iter().all(|platform| agents::choose(agents::CARRIED, [platform]).is_err()) {
            agents::choose(agents::CARRIED, &platforms)?;
        }
        let insecure_registries = &self.insecure_registries;
        let resolver = Resolver { engine, single_node, platforms: &platforms, insecure_registries, report };
        let RunImage { resolved: image, context, env } = self.image.obtain(&resolver, run).await?;
        if self.image.context().is_none() {
            preflight::check(&self.request, &context, report)?;
        }
        let (placed, mut data) = (data::place(&self.data, &self.request, &context)?, Vec::new());
        let scan = async {
            for each in &placed {
                data.push(each.scan(report).await?);
            }
            anyhow::Ok(())
        };
        let (scanned, git) = tokio::join!(scan, git::state(&context, &placed));
        scanned?;
        let origin = Origin {
            version: Some(env!("CARGO_PKG_VERSION").into()),
            flags: self.flags.clone(),
            git,
            data: data.iter().map(Dataset::record).collect(),
        };
        let inputs = (&context, &self.image, &origin.data[..]);
        let checkpoints = checkpoints::compare(&self.request, inputs, run, report).await?;
        if asked.elapsed() > FACTS_LAST {
            facts = session.cluster.backend.facts().await?;
        }

        let (runnable, pinned, manager) =
            (image.runnable(), image.pinned.to_string(), engine.endpoint.to_string());
        let mut links = preflight::links(&self.request, &context);
        links.extend(data::other_paths(&placed, &context));
        let subject = Subject {
            image: &runnable,
            image_env: &env,
            context: &context,
            links: &links,
            manager: &manager,
            agents: agents::CARRIED,
        };
        let live = Live {
            run,
            started: SystemTime::now(),
            facts: &facts,
            pinned: &pinned,
            platforms: &image.platforms,
            is_detached: self.detach,
            sent: (self.image.to_send(single_node)).map(|build| Sent {
                requirements: build.requirements.as_ref().map(|it| it.file_name()),
                recipe: build.recipe(),
            }),
            checkpoints,
            origin,
        };
        let (plan, record) = Plan::live(&self.request, &subject, &live)?;
        announce(&plan, report);

        // A Swarm's nodes pull for themselves.
        if image.pullable && !facts.is_swarm && local::inspect(engine, &runnable).await?.is_none() {
            local::pull(engine, &image.pinned, facts.emulated(&image.platforms), report).await?;
        }
        let login = if image.pullable { credentials::for_engine(&image.pinned).await? } else { None };
        Ok(Prepared { plan, record, login, image: runnable, data, shipment: None })
    }

    /// After a failure or a signal, whatever was made has been removed again.
    pub(super) async fn deploy(&self, session: &Session, prepared: &mut Prepared<'_>) -> Result<()> {
        let shipment = prepared.shipment.take();
        let send = async {
            match shipment {
                Some(shipment) => session.interrupt.unless(shipment.send_rest()).await,
                None => Ok(()),
            }
        };
        let (record, abandoned) = (&prepared.record, || session.interrupt.received().is_some());
        session.report.set_unfinished(Some(session.commands.spell(&format!("stop {}", record.run))));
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

pub(super) struct Prepared<'a> {
    pub plan: Plan,
    pub record: Record,
    login: Option<bollard::auth::DockerCredentials>,
    /// As an engine is told to run it.
    image: String,
    data: Vec<Dataset>,
    /// A small context, which is sent as the run is deployed.
    shipment: Option<Shipment<'a>>,
}

impl<'a> Prepared<'a> {
    async fn open_shipment(&mut self, session: &'a Session, build: Option<&Build>) -> Result<()> {
        if build.is_none() && self.data.is_empty() {
            return Ok(());
        }
        let cargo = Cargo { image: &self.image, build, data: &self.data };
        let mut shipment =
            Shipment::open(&session.cluster.engine, cargo, &self.record, &session.report).await?;
        for target in
            self.plan.seeded_volumes().into_iter().filter(|it| shipment.has_files_under(it.as_ref()))
        {
            session.report.warn(&format!(
                "the volume at {target} hides the context's files there, and only an image would fill a new one"
            ));
        }
        self.plan.add_supplies(shipment.send_before_deploy().await?)?;
        self.shipment = Some(shipment);
        Ok(())
    }
}
