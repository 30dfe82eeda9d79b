//! `doctor`: is this cluster fit to run on?

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use anyhow::Result;

use super::launch::Launch;
use crate::engine::{Endpoint, Engine, pem};
use crate::error::{Hinted, hinted};
use crate::image::ImageSource;
use crate::names::{ContextDir, ImageRef, Memory, RunId};
use crate::plan::Request;
use crate::plan::facts::{Facts, Node};
use crate::run::driver::Driver;
use crate::run::machine::{Event, Goal, reasons};
use crate::run::{Outcome, Session};
use crate::text::{any_of, count};

const RENEW_BEFORE: Duration = Duration::from_secs(14 * 24 * 3600);

pub enum Check {
    Good(String),
    Doubtful(Hinted),
    Bad(anyhow::Error),
}

pub fn certificates(endpoint: &Endpoint) -> Vec<Check> {
    let check = |file: std::path::PathBuf| {
        let renew = "have the cluster's administrator issue a new one";
        let until = match pem::valid_until(&file) {
            Ok(until) => until,
            Err(error) => return Check::Bad(hinted(format!("{error:#}"), renew)),
        };
        let words = format!("{} is valid until {}", file.display(), humantime::format_rfc3339_seconds(until));
        if until < SystemTime::now() + RENEW_BEFORE {
            Check::Doubtful(Hinted::new(words, renew))
        } else {
            Check::Good(words)
        }
    };
    let files = endpoint.tls.iter().flat_map(|tls| ["ca.pem", "cert.pem"].map(|name| tls.dir.join(name)));
    files.filter(|file| file.exists()).map(check).collect()
}

fn node(node: &Node) -> Check {
    let generic: u32 = node.generic.iter().map(|(_, units)| units).sum();
    let generic = node.generic.first().map(|(kind, _)| format!(", {generic} '{kind}'")).unwrap_or_default();
    let words = format!("node {}: {}, {}, {}{generic}", node.hostname, node.platform, node.cpus, node.memory);
    match node.unavailable {
        Some("down") => Check::Doubtful(Hinted::new(
            format!("{words}; it is down"),
            "start dockerd there, and open 2377/tcp to the managers",
        )),
        Some(state) => {
            let cure = format!("to use it, run `docker node update --availability active {}`", node.hostname);
            Check::Doubtful(Hinted::new(format!("{words}; it is {state}"), cure))
        }
        None if node.memory < Memory::gb(1) => {
            Check::Doubtful(Hinted::new(words, "a COMPSs worker needs 1 GB"))
        }
        None => Check::Good(words),
    }
}

fn lacks(engine: &Engine, facts: &Facts) -> Vec<Check> {
    let limits = (!facts.missing_limits.is_empty()).then(|| {
        let missing = any_of(facts.missing_limits.iter().map(|limit| limit.words()));
        Check::Doubtful(Hinted::new(
            format!("it cannot limit {missing}, so a worker may take more than its share"),
            "a rootless engine needs cgroup v2, with `Delegate=cpu memory pids` for user@.service in systemd",
        ))
    });
    let look_up = (!engine.kind.looks_up_images).then(|| {
        Check::Good(
            "it has no Swarm mode and cannot look up an image, so this machine asks the registry".into(),
        )
    });
    let emulation = (!facts.is_swarm && engine.platform().architecture != "amd64").then(|| {
        Check::Good(
            "an image that is only for linux/amd64, as COMPSs is before 3.2, needs an emulator here".into(),
        )
    });
    [limits, look_up, emulation].into_iter().flatten().collect()
}

impl Session {
    pub async fn check_cluster(&self) -> Result<(Vec<Check>, Facts)> {
        let (engine, facts) = (&self.cluster.engine, self.cluster.backend.facts().await?);
        let role = match facts.is_swarm {
            true => format!("it manages a Swarm of {}", count(facts.nodes.len(), "node")),
            false => "it manages no Swarm, so runs are plain containers on it".to_owned(),
        };
        let mut checks = vec![
            Check::Good(format!("connected to {} at {}", engine.kind.name, engine.endpoint)),
            Check::Good(role),
        ];
        checks.extend(facts.nodes.iter().map(node).chain(lacks(engine, &facts)));
        if facts.available().next().is_none() {
            checks.push(Check::Bad(hinted("no node takes containers", "see the hint under each node")));
        }
        Ok((checks, facts))
    }

    /// A real run of `runcompss --version`, with a worker on each node.
    pub async fn check_image(
        &self,
        name: ImageRef,
        insecure_registries: Vec<String>,
        facts: &Facts,
        start_timeout: Option<Duration>,
    ) -> Result<Vec<Check>> {
        let mut request = Request::new(facts.available().count() as u32, Some(1), None);
        let deploy = &mut request.stack.services.worker.deploy;
        deploy.resources.limits.memory = facts.available().map(|node| node.memory.min(Memory::gb(1))).min();
        deploy.placement.max_replicas_per_node = Some(1);
        request.start_timeout = start_timeout.unwrap_or(request.start_timeout);
        (request.options, request.timeout) = (vec!["--version".into()], Some(request.start_timeout));
        // The context can be any small directory that every image has.
        let context = Some(ContextDir::try_from("/run".to_owned())?);
        let image = ImageSource::Existing { name: name.clone(), context };
        let launch = Launch {
            request,
            image,
            data: Vec::new(),
            name: None,
            queue_timeout: None,
            flags: Vec::new(),
            insecure_registries,
            detach: false,
            keep: false,
            task_output: false,
        };

        let mut prepared = launch.prepare(self, &RunId::new()?).await?;
        launch.deploy(self, &mut prepared).await?;
        let mut driver = Driver::new(self, &prepared.record, Goal::Verdict, None);
        match driver.run(Event::Timer).await.0 {
            Outcome { error: Some(error), .. } => Err(error),
            Outcome { code: 0, .. } => {
                let mut nodes = driver.machine.workers().nodes();
                nodes.remove("master");
                let good =
                    |node| Check::Good(format!("node {node} runs {name}, and its worker reaches the master"));
                Ok(nodes.into_values().collect::<BTreeSet<_>>().into_iter().map(good).collect())
            }
            Outcome { code, .. } => {
                Err(hinted(format!("`runcompss --version` exits {code} in {name}"), reasons::base_hint()))
            }
        }
    }
}
