//! From a request to a deployed run.

use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result};
use ssh_key::rand_core::OsRng;
use ssh_key::{Algorithm, LineEnding, PrivateKey};
use tokio::time::Instant;

use super::conclude::{Conclusion, Phases};
use super::sink::Spools;
use super::watch::{Master, Until, Watch};
use super::{Outcome, Session};
use crate::cluster::Deployment;
use crate::engine::{Address, Endpoint};
use crate::error::{Mistakes, hinted};
use crate::image::resolve::{Resolved, Resolver};
use crate::image::{self, Build, local};
use crate::names::{ContextDir, ImageRef, RunId};
use crate::plan::{ENV_SECRET, Files, KEY_SECRET, Live, Notice, Plan, Record, Request, Subject};
use crate::report::Report;
use crate::results::Destination;

pub enum ImageSource {
    /// Without a context, the image's label gives it.
    Existing {
        name: ImageRef,
        context: Option<ContextDir>,
    },
    BuildAndPush {
        name: ImageRef,
        build: Build,
    },
    /// Built in the engine. Without a name it is for this run alone, and is removed with it.
    BuildHere {
        name: Option<ImageRef>,
        build: Build,
    },
}

impl ImageSource {
    pub fn context(&self) -> Option<&ContextDir> {
        match self {
            Self::Existing { context, .. } => context.as_ref(),
            Self::BuildAndPush { build, .. } | Self::BuildHere { build, .. } => Some(&build.context),
        }
    }
}

pub struct Launch {
    pub request: Request,
    pub image: ImageSource,
    pub insecure_registries: Vec<String>,
    pub detach: bool,
    pub keep: bool,
}

fn announce(plan: &Plan, report: &Report) {
    for notice in &plan.notices {
        match notice {
            Notice::Note(text) => report.note(text),
            Notice::Warning(text) => report.warn(text),
        }
    }
}

fn local_name(context: &ContextDir, tag: &str) -> Result<ImageRef> {
    format!("runcompss-docker/{}:{tag}", context.slug()).parse()
}

impl Launch {
    /// Writes the stack for deploying by hand, and returns its folder. It connects to nothing.
    pub fn dry_run(&self, manager: Option<Address>, report: &Report) -> Result<PathBuf> {
        let context = self.image.context().context("--dry-run needs --c")?;
        let image = match &self.image {
            ImageSource::Existing { name, .. }
            | ImageSource::BuildAndPush { name, .. }
            | ImageSource::BuildHere { name: Some(name), .. } => name.clone(),
            ImageSource::BuildHere { name: None, .. } => local_name(context, "latest")?,
        };
        let manager = Endpoint::choose(manager)?.to_string();
        let plan =
            Plan::manual(&self.request, &Subject { image: &image.to_string(), context, manager: &manager })?;
        announce(&plan, report);
        let dir = PathBuf::from(context.compose_name());
        let write = || {
            fs::create_dir_all(&dir)?;
            plan.files.iter().try_for_each(|(name, content)| fs::write(dir.join(name), content))
        };
        write().with_context(|| format!("cannot write {}", dir.display()))?;
        if !self.request.env.is_empty() {
            report.note(
                r"the --env values are not written; before deploying by hand, run: printf '%s\0' NAME=VALUE ... >env",
            );
        }
        Ok(dir)
    }

    /// An error means that nothing is left on the cluster. Once the run is deployed, the outcome tells.
    pub async fn run(&self, session: &Session, began: Instant) -> Result<Outcome> {
        let run = RunId::new()?;
        let ready = async {
            let prepared = self.prepare(session, &run).await?;
            let destination = Destination::new(session.results_dir.as_deref(), &prepared.record.context)
                .map_err(Mistakes::one)?;
            let spools = Spools::new(&destination)?;
            anyhow::Ok((prepared, destination, spools))
        };
        let ready = session.interrupt.unless(ready).await;
        if ready.is_err() && matches!(self.image, ImageSource::BuildHere { name: None, .. }) {
            session.remove(&run).await;
        }
        let (prepared, destination, spools) = ready?;
        let mut phases = Phases::default();
        phases.add("prepare", began.elapsed());
        let deploying = Instant::now();
        self.deploy(session, &prepared).await?;
        phases.add("deploy", deploying.elapsed());

        let (record, starting) = (&prepared.record, Instant::now());
        let mut watch = Watch::new(session, record, Some(spools), !self.detach, true);
        let master = watch.run(if self.detach { Until::Started } else { Until::Ended }, None).await;
        if self.detach && master == Master::Running && watch.cause.is_none() {
            session.report.set_unfinished(None);
            return Ok(Outcome { run: Some(run), ..Outcome::default() });
        }
        watch.started.inspect(|(_, seen)| phases.add("start", *seen - starting));
        let files = Some(prepared.plan.files.clone());
        let conclusion = Conclusion { session, record, destination, files, keep: self.keep, phases };
        Ok(conclusion.conclude(watch, master).await)
    }

    /// Everything that can be checked or built before the run has an object on the cluster.
    pub(super) async fn prepare(&self, session: &Session, run: &RunId) -> Result<Prepared> {
        let (engine, report) = (&session.cluster.engine, &session.report);
        let single_node = session.cluster.is_one_node;
        let resolver =
            Resolver { engine, single_node, insecure_registries: &self.insecure_registries, report };
        let (facts, (image, context)) =
            tokio::try_join!(session.cluster.backend.facts(), self.find_image(&resolver, run))?;

        let (runnable, pinned, manager) =
            (image.runnable(), image.pinned.to_string(), engine.endpoint.to_string());
        let subject = Subject { image: &runnable, context: &context, manager: &manager };
        let live = Live {
            run,
            started: SystemTime::now(),
            facts: &facts,
            pinned: &pinned,
            platforms: &image.platforms,
        };
        let (plan, record) = Plan::live(&self.request, &subject, &live)?;
        announce(&plan, report);

        // A Swarm's nodes pull for themselves.
        if image.pullable && !facts.is_swarm && local::inspect(engine, &runnable).await?.is_none() {
            local::pull(engine, &image.pinned, None, &image.login, report).await?;
        }
        Ok(Prepared { plan, record, login: image.login })
    }

    async fn find_image(&self, resolver: &Resolver<'_>, run: &RunId) -> Result<(Resolved, ContextDir)> {
        match &self.image {
            ImageSource::Existing { name, context } => {
                resolver.report.status(&format!("looking up {name}"));
                let image = resolver.resolve(name).await?;
                let context = match context {
                    Some(context) => context.clone(),
                    None => {
                        ContextDir::try_from(resolver.context_label(&image).await?.ok_or_else(|| {
                            let hint = "add --c with the application's directory inside the image";
                            Mistakes::one(hinted(
                                format!("{name} has no label that names its context directory"),
                                hint,
                            ))
                        })?)?
                    }
                };
                Ok((image, context))
            }
            ImageSource::BuildAndPush { name, build } => {
                let pushed = image::push(build, name, resolver.report).await?;
                Ok((resolver.resolve(&pushed).await?, build.context.clone()))
            }
            ImageSource::BuildHere { .. } if !resolver.single_node => Err(Mistakes::one(hinted(
                "the nodes of a Swarm get their image from a registry, so it cannot be built in the engine",
                "add --i=USER/NAME and --build, without --no-push",
            ))),
            ImageSource::BuildHere { name, build } => {
                let owner = name.is_none().then_some(run);
                let name = name.clone().map_or_else(|| local_name(&build.context, run.as_str()), Ok)?;
                image::build_in(resolver.engine, build, &name, owner, resolver.report).await?;
                Ok((resolver.built(&name).await?, build.context.clone()))
            }
        }
    }

    /// After a failure or a signal, whatever was made has been removed again.
    pub(super) async fn deploy(&self, session: &Session, prepared: &Prepared) -> Result<()> {
        let (record, abandoned) = (&prepared.record, || session.interrupt.received().is_some());
        session.report.set_unfinished(Some(session.command(&format!("stop {}", record.run))));
        session.report.status(&format!("deploying run {}", record.run));
        let deploy = async {
            let (plan, secrets, login) = (&prepared.plan, self.secrets()?, prepared.login.clone());
            session
                .cluster
                .backend
                .deploy(&Deployment { plan, record, secrets, login, abandoned: &abandoned })
                .await
        };
        let error = match (deploy.await, session.interrupt.received()) {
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
        let mut secrets = Files::from([(KEY_SECRET.to_owned(), key.as_bytes().to_vec())]);
        if !self.request.env.is_empty() {
            let pairs: String =
                self.request.env.iter().map(|(name, value)| format!("{name}={value}\0")).collect();
            secrets.insert(ENV_SECRET.to_owned(), pairs.into_bytes());
        }
        Ok(secrets)
    }
}

pub(super) struct Prepared {
    pub plan: Plan,
    pub record: Record,
    login: Option<bollard::auth::DockerCredentials>,
}
