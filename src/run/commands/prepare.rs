//! Everything that is checked, built and sent before a run is deployed.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use bollard::auth::DockerCredentials;
use tokio::time::Instant;

use super::launch::{Launch, announce};
use crate::image::resolve::{Resolved, Resolver};
use crate::image::{Dataset, Payload, RunImage, Upload, credentials, local};
use crate::names::{ContextDir, RunId};
use crate::plan::facts::Facts;
use crate::plan::room::Placement;
use crate::plan::{
    Checkpoints, LaunchInputs, Origin, Plan, ProvisionedVolumes, Record, Sent, Workload, agents,
};
use crate::results::Destination;
use crate::run::preflight::{self, checkpoints, data, git};
use crate::run::{Session, owner};
use crate::spellings::Link;

/// The cluster's facts are read again once they are this old, as after a long build or a wait in the queue.
const FACTS_TTL: Duration = Duration::from_secs(10);

pub(super) struct Prepared<'a> {
    pub plan: Plan,
    pub record: Record,
    pub login: Option<DockerCredentials>,
    /// The upload of a small context, which is finished while the run is being deployed.
    pub upload: Option<Upload<'a>>,
    planner: Planner<'a>,
    data: Vec<Dataset>,
}

/// All that a plan is made from.
struct Planner<'a> {
    launch: &'a Launch,
    session: &'a Session,
    run: RunId,
    image: Resolved,
    env: Vec<String>,
    context: ContextDir,
    links: Vec<Link>,
    checkpoints: Option<Checkpoints>,
    origin: Origin,
    provisioned: Option<ProvisionedVolumes>,
    facts: Facts,
    /// When the facts were read.
    asked: Instant,
}

impl Launch {
    async fn read_facts(&self, session: &Session) -> Result<Facts> {
        let backend = &session.cluster.backend;
        let loads = async { if self.request.is_queued { backend.loads().await } else { Ok(Vec::new()) } };
        let (facts, mut other_services) = tokio::try_join!(backend.facts(), loads)?;
        other_services.retain(|load| load.run.is_none());
        Ok(Facts { other_services, ..facts })
    }

    /// Does all the preparation that needs none of the run's objects on the cluster.
    pub(super) async fn prepare<'a>(&'a self, session: &'a Session, run: &RunId) -> Result<Prepared<'a>> {
        let (engine, report) = (&session.cluster.engine, &session.report);
        let single_node = session.cluster.is_one_node;
        if let Some(application) = self.request.application.first() {
            self.image.warn_of_missing(application, report);
        }
        if let Some(subnet) = self.request.subnet() {
            session.cluster.backend.await_release(subnet).await?;
        }
        let (facts, asked) = (self.read_facts(session).await?, Instant::now());
        let platforms: Vec<_> = facts.available().map(|node| node.platform.clone()).collect();
        // The plan later checks that there is an agent for the nodes that the run will use. If no node has one, fail
        // now, before the image is built.
        if platforms.iter().all(|platform| agents::choose(agents::EMBEDDED, [platform]).is_err()) {
            agents::choose(agents::EMBEDDED, &platforms)?;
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
            name: self.name.clone(),
            owner: Some(owner().into()),
            results_dir: (Destination::new(session.results_dir.as_deref(), &context).ok())
                .and_then(|folder| folder.path().to_str().map(str::to_owned)),
        };
        let inputs = (&context, &self.image, &origin.data[..]);
        let checkpoints = checkpoints::compare(&self.request, inputs, run, report).await?;
        let mut links = preflight::links(&self.request, &context);
        links.extend(data::other_paths(&placed, &context));
        let (launch, run, provisioned) = (self, run.clone(), None);
        let mut planner = Planner {
            launch,
            session,
            run,
            image,
            env,
            context,
            links,
            checkpoints,
            origin,
            provisioned,
            facts,
            asked,
        };
        planner.renew_facts().await?;
        let (plan, record) = planner.plan()?;
        announce(&plan, report);

        let Planner { image, facts, .. } = &planner;
        // A Swarm's nodes pull for themselves.
        if image.pullable && !facts.is_swarm && local::inspect(engine, &image.runnable()).await?.is_none() {
            local::pull(engine, &image.pinned, facts.emulated(&image.platforms), report).await?;
        }
        let login = if image.pullable { credentials::for_engine(&image.pinned).await? } else { None };
        Ok(Prepared { plan, record, login, upload: None, planner, data })
    }
}

impl Planner<'_> {
    /// Reads the cluster's facts again if they are old, and returns whether it did.
    async fn renew_facts(&mut self) -> Result<bool> {
        let is_old = self.asked.elapsed() > FACTS_TTL;
        if is_old {
            (self.facts, self.asked) = (self.launch.read_facts(self.session).await?, Instant::now());
        }
        Ok(is_old)
    }

    fn plan(&self) -> Result<(Plan, Record)> {
        let (launch, cluster) = (self.launch, &self.session.cluster);
        let workload = Workload {
            image: &self.image.runnable(),
            image_env: &self.env,
            context: &self.context,
            links: &self.links,
            manager: &cluster.engine.endpoint.to_string(),
            agents: agents::EMBEDDED,
        };
        let live = LaunchInputs {
            run: &self.run,
            started: SystemTime::now(),
            facts: &self.facts,
            pinned: &self.image.pinned.to_string(),
            platforms: &self.image.platforms,
            is_detached: launch.detach,
            sent: (launch.image.to_send(cluster.is_one_node)).map(|build| Sent {
                requirements: build.requirements.as_ref().map(|it| it.file_name()),
                recipe: build.recipe(),
            }),
            checkpoints: self.checkpoints.clone(),
            origin: self.origin.clone(),
        };
        let (mut plan, record) = Plan::live(&launch.request, &workload, &live)?;
        self.provisioned
            .iter()
            .try_for_each(|provisioned| plan.add_provisioned_volumes(provisioned.clone()))?;
        Ok((plan, record))
    }
}

impl Prepared<'_> {
    pub fn facts(&self) -> &Facts {
        &self.planner.facts
    }

    /// Sends the data and the context, if the image lacks them.
    pub async fn open_upload(&mut self) -> Result<()> {
        let Planner { launch, session, .. } = self.planner;
        let build = launch.image.to_send(session.cluster.is_one_node);
        if build.is_none() && self.data.is_empty() {
            return Ok(());
        }
        let payload = Payload { image: &self.planner.image.runnable(), build, data: &self.data };
        let mut upload =
            Upload::open(&session.cluster.engine, payload, &self.record, &session.report).await?;
        for target in self.plan.seeded_volumes().into_iter().filter(|it| upload.has_files_under(it.as_ref()))
        {
            session.report.warn(&format!(
                "the volume at {target} hides the context's files there: Docker fills a new volume only from an image, and this context is not in one"
            ));
        }
        let provisioned = self.planner.provisioned.insert(upload.send_before_deploy().await?);
        self.plan.add_provisioned_volumes(provisioned.clone())?;
        match launch.request.is_queued {
            // Send everything now, because the user may edit the files while the run waits in the queue.
            true => upload.send_rest().await?,
            false => self.upload = Some(upload),
        }
        Ok(())
    }

    /// Where the workers can go now, or what the run is waiting for.
    pub async fn find_room(&mut self) -> Result<Result<Placement, String>> {
        // A node that is down may come back, so a run that no longer fits keeps its last plan, and waits.
        if self.planner.renew_facts().await?
            && let Ok(planned) = self.planner.plan()
        {
            (self.plan, self.record) = planned;
        }
        let (demand, loads) = (&self.plan.demand, self.planner.session.cluster.backend.loads().await?);
        let describe = |room| {
            let is_hopeless = demand.fit(self.facts(), &self.facts().other_services).is_err();
            let why = if is_hopeless {
                ", because of other services' reservations or of nodes that are down"
            } else {
                ""
            };
            format!("the cluster has {}{why}", demand.shortage(room))
        };
        Ok(demand.fit(self.facts(), &loads).map_err(describe))
    }

    pub fn take_room(&mut self, placement: Placement) -> Result<()> {
        self.record.started = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        match self.facts().is_swarm {
            true => self.plan.confine(placement),
            false => Ok(()),
        }
    }
}
