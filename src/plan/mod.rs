//! From a request and the facts of a cluster to everything that a run deploys. No I/O.

pub mod agents;
mod asserts;
pub mod compose;
pub mod facts;
mod fit;
mod origin;
pub mod overrides;
mod provisioning;
mod record;
mod request;
pub mod room;
#[cfg(test)]
mod tests;
mod xml;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use anyhow::Result;

pub use fit::constraint::Constraint;
pub use fit::subnet::overlaps;
pub use origin::{DataRecord, Git, Origin, PipRecipe, Recipe, SetupRecipe};
pub use provisioning::{ProvisionedVolumes, cleaner};
pub use record::{Checkpoints, Delivery, Fingerprint, Record, Sent, WorkerSize};
pub use request::Request;
pub use xml::worker_names;

use crate::labels;
use crate::names::{ContextDir, Platform, RunId};
use crate::protocol::{
    CPUS_VARIABLE, ENV_FILE, FILES_DIR, GROWN_FILES, Handover, MasterSettings, RESULTS_DIR, Role, Settings,
    WorkerSettings,
};
use crate::spellings::Link;
use agents::{Agent, LAUNCH_SCRIPT};
use compose::{FileMount, FileSource, Mount, MountKind, Service, Setting, Stack};
use facts::{Facts, Limit};
use fit::{engine, mounts, nodes, subnet};
use request::WORKER_JVM;
use room::{Demand, Placement, Size, Sizes};

pub const COMPOSE_FILE: &str = "docker-compose.yml";
/// The generated files that go into the results.
pub const SAVED_FILES: [&str; 3] = [COMPOSE_FILE, "project.xml", "resources.xml"];

/// COMPSs's default ports, 43000 to 43999, lie in the kernel's ephemeral range, so Docker's DNS or a connection between
/// our agents could take one of them first. The ports that we use lie below that range.
const MASTER_PORT: u16 = 23000;
const WORKER_PORTS: RangeInclusive<u16> = 23001..=23002;

/// File contents, by file name.
pub type Files = BTreeMap<String, Vec<u8>>;

/// What is to run, and on which manager.
pub struct Workload<'a> {
    /// The image reference that the engine is told to run.
    pub image: &'a str,
    /// The image's environment as `NAME=VALUE` pairs, if it is known.
    pub image_env: &'a [String],
    pub context: &'a ContextDir,
    /// The other paths that lead into the context on this machine.
    pub links: &'a [Link],
    pub manager: &'a str,
    /// The agents that this client carries.
    pub agents: &'a [Agent],
}

/// What is known once the client is connected to the cluster.
pub struct LaunchInputs<'a> {
    pub run: &'a RunId,
    pub started: SystemTime,
    pub facts: &'a Facts,
    /// The image's name with its digest, and its platforms.
    pub pinned: &'a str,
    pub platforms: &'a [Platform],
    /// Whether this client leaves once the run has started.
    pub is_detached: bool,
    /// Present if the image is only the base, and the context is sent separately.
    pub sent: Option<Sent>,
    pub checkpoints: Option<Checkpoints>,
    pub origin: Origin,
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    Note(String),
    Warning(String),
}

/// What the plan has worked out about where the stack goes.
struct Target<'a> {
    handover: Handover,
    agents: Vec<Agent>,
    /// `None` for a stack that is deployed by hand.
    live: Option<&'a LaunchInputs<'a>>,
}

pub struct Plan {
    pub stack: Stack,
    /// The content of each of the stack's configs, and of `docker-compose.yml`.
    pub files: Files,
    /// The agent's parts, which are among the stack's secrets.
    pub agent: Files,
    pub notices: Vec<Notice>,
    /// The room that the run needs. Empty for a stack that is deployed by hand.
    pub demand: Demand,
}

impl Plan {
    /// A stack to deploy by hand: it has no run labels, and its log is the application's plain output.
    pub fn manual(request: &Request, workload: &Workload<'_>) -> Result<Self> {
        let mut stack = request.stack.clone();
        nodes::default_limits(&mut stack.services.worker, &[]);
        subnet::settle(&mut stack.networks.default, request.most_workers(), None, 0)?;
        let target = Target { handover: Handover::Manual, agents: agents::all(workload.agents)?, live: None };
        Self::complete(stack, Vec::new(), request, workload, target)
    }

    pub fn live(
        request: &Request,
        workload: &Workload<'_>,
        live: &LaunchInputs<'_>,
    ) -> Result<(Self, Record)> {
        let (mut stack, mut notices, facts) = (request.stack.clone(), Vec::new(), live.facts);
        if !facts.is_swarm {
            overrides::refuse_swarm_only(request)?;
        }
        engine::choose_log_driver(&mut stack, facts);
        notices.extend(engine::emulate(&mut stack, facts, live.platforms));
        let [master, worker] = stack.both_mut();
        let able = nodes::place("worker", worker, request.min_workers, facts, live.platforms)?;
        if request.is_queued {
            nodes::default_queued_limits(worker, request.most_workers(), &able, facts);
        }
        nodes::default_limits(worker, &able);
        let heap = request.heap(worker, WORKER_JVM, workload.image_env).size();
        notices.extend(nodes::oversubscription(&request.stack.services.worker, heap, &able));
        let limits = &worker.deploy.resources.limits;
        let worker_size = limits.cpus.zip(limits.memory).map(|(cpus, memory)| WorkerSize::new(cpus, memory));
        let for_master = nodes::place("master", master, None, facts, live.platforms)?;
        let is_here = for_master.iter().any(|node| node.id == facts.connected);
        // A master that reserves a generic resource is not pinned, since only the scheduler knows which node has one
        // free.
        let reserves_generic = !master.deploy.resources.reservations.generic_resources.is_empty();
        let pin = is_here && facts.is_swarm && !reserves_generic;
        if (live.sent.is_some() || !live.origin.data.is_empty()) && facts.is_swarm && !pin {
            return Err(provisioning::refusal(facts, reserves_generic, !live.origin.data.is_empty()));
        }
        master.deploy.placement.constraints.extend(pin.then(|| format!("node.id == {}", facts.connected)));
        let for_master: Vec<_> =
            for_master.into_iter().filter(|node| !pin || node.id == facts.connected).collect();
        let demand = Demand {
            sizes: Sizes { master: Size::of_service(master), worker: Size::of_service(worker) },
            workers: request.workers(),
            master_nodes: for_master.iter().map(|node| node.id.clone()).collect(),
            worker_nodes: able.iter().map(|node| node.id.clone()).collect(),
            max_per_node: worker.deploy.placement.max_replicas_per_node,
        };
        if request.is_queued {
            nodes::reserve(&mut stack, &demand, facts)?;
        }
        subnet::settle(&mut stack.networks.default, request.most_workers(), Some(facts), live.run.seed())?;

        let in_use = for_master.iter().chain(&able);
        let agents = agents::choose(workload.agents, in_use.map(|node| &node.platform))?;
        let handover = match (facts.is_swarm, pin) {
            (true, false) => Handover::Log,
            (true, true) => Handover::Volume { is_detached: live.is_detached },
            (false, _) => Handover::Container,
        };
        let record = Record {
            format: Record::FORMAT,
            run: live.run.clone(),
            image: live.pinned.to_owned(),
            context: workload.context.clone(),
            workers: request.workers(),
            worker_size,
            min_workers: request.min_workers,
            replacements: stack.services.worker.deploy.restart_policy.max_attempts.unwrap_or(0),
            arguments: request.user_arguments(),
            started: humantime::format_rfc3339_seconds(live.started).to_string(),
            start_timeout: request.start_timeout.as_secs(),
            delivery: if handover == Handover::Log { Delivery::Log } else { Delivery::Archive },
            sent: live.sent.clone(),
            checkpoints: live.checkpoints.clone(),
            origin: live.origin.clone(),
            sizes: Some(demand.sizes.clone()),
            is_queued: request.is_queued,
            max_workers: request.max_workers,
            worker_heap: heap.filter(|_| request.is_java()),
            quick_stop: request.quick_stop,
        };
        for (service, role) in stack.both_mut().into_iter().zip(["master", "worker"]) {
            service
                .labels
                .extend([(labels::RUN.into(), live.run.to_string()), (labels::ROLE.into(), role.into())]);
        }
        let target = Target { handover, agents, live: Some(live) };
        Ok((Self { demand, ..Self::complete(stack, notices, request, workload, target)? }, record))
    }

    /// Keeps the workers of a queued run to the room that was found for them.
    pub fn confine(&mut self, Placement { excluded, max_per_node }: Placement) -> Result<()> {
        let placement = &mut self.stack.services.worker.deploy.placement;
        placement.constraints.extend(excluded.iter().map(|node| format!("node.id != {node}")));
        placement.max_replicas_per_node = max_per_node;
        self.rewrite_compose_file()
    }

    fn rewrite_compose_file(&mut self) -> Result<()> {
        self.files.insert(COMPOSE_FILE.into(), self.stack.to_yaml()?.into_bytes());
        Ok(())
    }

    fn complete(
        mut stack: Stack,
        mut notices: Vec<Notice>,
        request: &Request,
        workload: &Workload<'_>,
        target: Target<'_>,
    ) -> Result<Self> {
        let facts = target.live.map(|live| live.facts);
        let keeps_jobs = target.handover != Handover::Manual && request.agent_removes_working_dir();
        let arguments =
            request.runcompss_arguments(&stack.services, workload.image_env, keeps_jobs, &mut notices);
        notices.extend(request.runtime_warnings(workload.context));
        notices.extend(mounts::left_out(&stack.services, workload.context));
        nodes::default_shared_memory(&mut stack);

        let has_cgroup = facts.is_none_or(|facts| !facts.missing_limits.contains(&Limit::Memory));
        let is_one_node = facts.is_some_and(|facts| facts.nodes.len() == 1);
        let roles = [
            Role::Master(MasterSettings {
                workers: request.workers(),
                min_workers: request.min_workers,
                max_workers: request.max_workers,
                timeout: request.timeout.map(|time| time.as_secs()).filter(|seconds| *seconds > 0),
                handover: target.handover,
                log_dir: request.log_dir(),
                dismisses_one_by_one: facts.is_some_and(|facts| !facts.is_swarm),
                test_timeout: request.test_timeout,
            }),
            Role::Worker(WorkerSettings {
                removes_working_dir: keeps_jobs,
                ..mounts::shared(&stack.services, workload.context, is_one_node)
            }),
        ];
        for (service, role) in stack.both_mut().into_iter().zip(roles) {
            service.image = workload.image.to_owned();
            service.command =
                vec![Settings { has_cgroup, ..settings(role, service, request, workload) }.to_json()];
            if let Some(cpus) = service.deploy.resources.limits.cpus {
                let units = Setting { value: cpus.units().to_string(), private: false };
                service.environment.insert(CPUS_VARIABLE.into(), units);
            }
        }
        stack.services.master.command.extend(arguments);
        if matches!(target.handover, Handover::Volume { .. }) {
            // The volume is anonymous, so Swarm removes it with the master's container, unless the keeper container
            // mounts it too.
            let volume =
                Mount { kind: Some(MountKind::Volume), target: RESULTS_DIR.into(), ..Mount::default() };
            stack.services.master.mount(volume);
        }
        let agent = agents::add(&mut stack, &target.agents);
        if !request.env.is_empty() {
            stack.secrets.insert(ENV_FILE.into(), FileSource { file: format!("./{ENV_FILE}") });
            let mount = FileMount {
                source: ENV_FILE.into(),
                target: format!("{FILES_DIR}/{ENV_FILE}"),
                mode: Some(0o400),
            };
            stack.both_mut().into_iter().for_each(|service| service.secrets.push(mount.clone()));
        }

        let cloud = (request.elasticity > 0).then(|| xml::Cloud {
            minimum: request.min_elastic,
            maximum: request.elasticity,
            creation_time: request.creation_time,
            server: workload.manager.to_owned(),
            image: workload.image.to_owned(),
        });
        let xml_for = |workers| {
            let project = xml::project(&stack.services, workers, request.quick_stop, cloud.as_ref())?;
            anyhow::Ok([project, xml::resources(&stack.services, workers, cloud.as_ref())?])
        };
        let [project, resources] = xml_for(request.workers())?;
        let grown = request.max_workers.map(xml_for).transpose()?;
        for name in GROWN_FILES.into_iter().filter(|_| grown.is_some()) {
            stack.configs.insert(name.into(), FileSource { file: format!("./{name}") });
            let mount = FileMount { source: name.into(), target: format!("{FILES_DIR}/{name}"), mode: None };
            stack.services.master.configs.push(mount);
        }
        notices.extend(engine::drop_limits(&mut stack, facts.map_or(&[], |facts| &facts.missing_limits)));
        let wrapper = request.asserts.then(|| asserts::add_wrapper(&mut stack, request.python()));
        let files = [
            ("launch.sh", LAUNCH_SCRIPT.to_owned()),
            ("project.xml", project),
            ("resources.xml", resources),
            (COMPOSE_FILE, stack.to_yaml()?),
        ];
        Ok(Self {
            stack,
            files: files
                .into_iter()
                .chain(wrapper)
                .chain(GROWN_FILES.into_iter().zip(grown.into_iter().flatten()))
                .map(|(name, text)| (name.to_owned(), text.into_bytes()))
                .collect(),
            agent,
            notices,
            demand: Demand::default(),
        })
    }
}

fn settings(role: Role, service: &Service, request: &Request, workload: &Workload<'_>) -> Settings {
    let link = |Link { path, target }: &Link| (path.display().to_string(), target.display().to_string());
    Settings {
        role,
        context: workload.context.to_string(),
        start_timeout: request.start_timeout.as_secs(),
        python: request.required_python(workload.context).map(Into::into),
        links: workload.links.iter().map(link).collect(),
        quick_stop: request.quick_stop,
        keeps_open_files_limit: service.ulimits.contains_key("nofile"),
        ..Settings::default()
    }
}
