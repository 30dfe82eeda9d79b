//! From a request and the facts of a cluster to everything that a run deploys. No I/O.

mod asserts;
pub mod compose;
pub mod facts;
mod fit;
pub mod overrides;
mod record;
mod request;
mod script;
mod sent;
#[cfg(test)]
mod tests;
mod xml;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::SystemTime;

use anyhow::Result;

pub use fit::subnet::overlaps;
pub use record::{Checkpoints, Delivery, Fingerprint, Record, Sent, WorkerSize};
pub use request::Request;
pub use xml::worker_names;

use crate::labels;
use crate::names::{ContextDir, Platform, RunId};
use crate::spellings::Link;
use compose::{Amounts, FileMount, FileSource, Setting, Stack};
use facts::{Facts, Limit};
use fit::{engine, mounts, nodes, subnet};
use request::WORKER_JVM;
use script::LAUNCH_SCRIPT;

/// Where the containers find the run's files.
pub const FILES_DIR: &str = "/runcompss-docker";
pub const COMPOSE_FILE: &str = "docker-compose.yml";
/// Where the master leaves what it has gathered (docker/launch/gather.sh).
pub const GATHERED_DIR: &str = "/runcompss-docker-results";
/// The generated files that go into the results.
pub const SAVED_FILES: [&str; 3] = [COMPOSE_FILE, "project.xml", "resources.xml"];
pub const KEY_SECRET: &str = "ssh_key";
pub const ENV_SECRET: &str = "env";

/// COMPSs's own ports, 43000 to 43999, lie in the range that the kernel hands out at random. In a
/// container, Docker's DNS or one of our links can take one of them first. These lie below it.
const MASTER_PORT: u16 = 23000;
const WORKER_PORTS: RangeInclusive<u16> = 23001..=23002;

/// Libraries size their thread pools by the node's cores. `docker/launch/common.sh` gives them this number.
const CPUS_VARIABLE: &str = "RUNCOMPSS_DOCKER_CPUS";

/// Contents by name.
pub type Files = BTreeMap<String, Vec<u8>>;

/// What is to run, and on which manager.
pub struct Subject<'a> {
    /// As an engine is told to run it.
    pub image: &'a str,
    /// Its `NAME=VALUE` pairs, where they can be known.
    pub image_env: &'a [String],
    pub context: &'a ContextDir,
    /// The other paths that lead into the context on this machine.
    pub links: &'a [Link],
    pub manager: &'a str,
}

/// What is known once we are connected.
pub struct Live<'a> {
    pub run: &'a RunId,
    pub started: SystemTime,
    pub facts: &'a Facts,
    /// The image's name with its digest, and its platforms.
    pub pinned: &'a str,
    pub platforms: &'a [Platform],
    /// Whether this client will collect and remove the run, and not wait for its containers to go.
    pub leaves_at_once: bool,
    /// Present if the image is only the base.
    pub sent: Option<Sent>,
    pub checkpoints: Option<Checkpoints>,
}

#[derive(Debug, PartialEq)]
pub enum Notice {
    Note(String),
    Warning(String),
}

/// What the master does with its files at the end.
#[derive(Clone, Copy, PartialEq)]
enum Handover {
    /// Leaves them for the engine's archive API.
    Archive,
    /// The same, and waits a moment for a client that will then remove the run.
    Awaited,
    /// Sends them through its log.
    Log,
    /// Leaves them, with no client at all.
    Manual,
}

impl Handover {
    fn word(self) -> &'static str {
        match self {
            Self::Archive => "archive",
            Self::Awaited => "awaited",
            Self::Log => "log",
            Self::Manual => "manual",
        }
    }
}

pub struct Plan {
    pub stack: Stack,
    /// One for each of the stack's configs, and docker-compose.yml.
    pub files: Files,
    pub notices: Vec<Notice>,
}

impl Plan {
    /// A stack to deploy by hand: it has no run labels, and its log is the application's plain output.
    pub fn manual(request: &Request, subject: &Subject<'_>) -> Result<Self> {
        let mut stack = request.stack.clone();
        nodes::default_limits(&mut stack.services.worker, &[]);
        mounts::name_shared(&mut stack.services, subject.context, false);
        subnet::settle(&mut stack.networks.default, request.workers(), None, 0)?;
        Self::complete(stack, Vec::new(), request, subject, Handover::Manual, &[])
    }

    pub fn live(request: &Request, subject: &Subject<'_>, live: &Live<'_>) -> Result<(Self, Record)> {
        let (mut stack, mut notices, facts) = (request.stack.clone(), Vec::new(), live.facts);
        if !facts.is_swarm {
            overrides::refuse_swarm_only(request)?;
        }
        engine::choose_log_driver(&mut stack, facts);
        notices.extend(engine::emulate(&mut stack, facts, live.platforms));
        let [master, worker] = stack.both_mut();
        master.entrypoint.extend((!facts.is_swarm).then(|| "--one-by-one".into()));
        let able = nodes::place("worker", worker, request.min_workers, facts, live.platforms)?;
        nodes::default_limits(worker, &able);
        let heap = request.heap(worker, WORKER_JVM, subject.image_env).size();
        notices.extend(nodes::oversubscription(&request.stack.services.worker, heap, &able));
        let limits = &worker.deploy.resources.limits;
        let worker_size = limits.cpus.zip(limits.memory).map(|(cpus, memory)| WorkerSize::new(cpus, memory));
        let is_here = nodes::place("master", master, None, facts, live.platforms)?
            .iter()
            .any(|node| node.id == facts.connected);
        // Which node has a generic resource free is for the scheduler to say.
        let reserves_generic = !master.deploy.resources.reservations.generic_resources.is_empty();
        let pin = is_here && facts.is_swarm && !reserves_generic;
        if live.sent.is_some() && !pin {
            return Err(sent::refusal(facts, reserves_generic));
        }
        master.deploy.placement.constraints.extend(pin.then(|| format!("node.id == {}", facts.connected)));
        subnet::settle(&mut stack.networks.default, request.workers(), Some(facts), live.run.seed())?;

        mounts::name_shared(&mut stack.services, subject.context, facts.nodes.len() == 1);
        if live.sent.is_some() {
            sent::announce(&mut stack, live.run);
        }

        // The next run may need what this one has reserved.
        let may_linger = live.leaves_at_once
            && stack
                .both_mut()
                .iter()
                .all(|service| service.deploy.resources.reservations == Amounts::default());
        let handover = match (facts.is_swarm, pin) {
            (true, false) => Handover::Log,
            // Swarm takes containers down after we have left, so that can wait for the results. On a
            // plain engine we wait for it, and the sooner it begins the better.
            (true, true) if may_linger => Handover::Awaited,
            _ => Handover::Archive,
        };
        let record = Record {
            format: Record::FORMAT,
            run: live.run.clone(),
            image: live.pinned.to_owned(),
            context: subject.context.clone(),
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
        };
        for (service, role) in stack.both_mut().into_iter().zip(["master", "worker"]) {
            service
                .labels
                .extend([(labels::RUN.into(), live.run.to_string()), (labels::ROLE.into(), role.into())]);
        }
        Ok((Self::complete(stack, notices, request, subject, handover, &facts.missing_limits)?, record))
    }

    fn complete(
        mut stack: Stack,
        mut notices: Vec<Notice>,
        request: &Request,
        subject: &Subject<'_>,
        handover: Handover,
        missing_limits: &[Limit],
    ) -> Result<Self> {
        let context = subject.context.to_string();
        let start_timeout = request.start_timeout.as_secs().to_string();
        let timeout = request.timeout.unwrap_or_default().as_secs().to_string();
        let keeps_jobs = handover != Handover::Manual && request.leaves_working_dir_to_us();
        let settings = [
            "master",
            &context,
            &request.workers().to_string(),
            &start_timeout,
            &timeout,
            handover.word(),
            &request.log_dir(),
        ];
        stack.services.master.command = settings
            .map(str::to_owned)
            .into_iter()
            .chain(request.runcompss_arguments(&stack.services, subject.image_env, keeps_jobs, &mut notices))
            .collect();
        stack.services.worker.command = vec!["worker".into(), context, start_timeout];
        notices.extend(request.pitfalls(subject.context));
        notices.extend(mounts::left_out(&stack.services, subject.context));

        stack
            .services
            .master
            .entrypoint
            .extend(request.min_workers.map(|least| format!("--min-workers={least}")));
        stack.services.worker.entrypoint.extend(keeps_jobs.then(|| "--clean-up".into()));
        nodes::default_shared_memory(&mut stack);
        for service in stack.both_mut() {
            service.image = subject.image.to_owned();
            for Link { path, target } in subject.links {
                service
                    .entrypoint
                    .extend([format!("--link={}", path.display()), format!("--to={}", target.display())]);
            }
            if let Some(cpus) = service.deploy.resources.limits.cpus {
                let units = Setting { value: cpus.units().to_string(), private: false };
                service.environment.insert(CPUS_VARIABLE.into(), units);
            }
            service
                .entrypoint
                .extend(request.required_python(subject.context).map(|python| format!("--python={python}")));
            service.entrypoint.extend(service.ulimits.contains_key("nofile").then(|| "--keep-nofile".into()));
        }
        if !request.env.is_empty() {
            stack.secrets.insert(ENV_SECRET.into(), FileSource { file: format!("./{ENV_SECRET}") });
            let mount = FileMount {
                source: ENV_SECRET.into(),
                target: format!("{FILES_DIR}/{ENV_SECRET}"),
                mode: Some(0o400),
            };
            stack.both_mut().into_iter().for_each(|service| service.secrets.push(mount.clone()));
        }

        let cloud = (request.elasticity > 0).then(|| xml::Cloud {
            minimum: request.min_elastic,
            maximum: request.elasticity,
            creation_time: request.creation_time,
            server: subject.manager.to_owned(),
            image: subject.image.to_owned(),
        });
        let project = xml::project(&stack.services, cloud.as_ref())?;
        let resources = xml::resources(&stack.services, cloud.as_ref())?;
        notices.extend(engine::drop_limits(&mut stack, missing_limits));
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
                .map(|(name, text)| (name.to_owned(), text.into_bytes()))
                .collect(),
            notices,
        })
    }
}
