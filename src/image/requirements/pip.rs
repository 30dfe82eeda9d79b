//! Runs `docker/requirements/install.py` in a container of the base image.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, anyhow};
use bollard::models::Mount;
use serde_json::json;

use super::Install;
use super::files::append_text;
use super::inputs::Requirements;
use crate::engine::Engine;
use crate::error::Hinted;
use crate::image::DEFAULT_BASE;
use crate::image::job::proxy::{self, LOOPBACK};
use crate::image::job::{Chunks, Job, JobLog, Spec, agent_path};
use crate::image::local::cache::Volume;
use crate::protocol::setup::AFTER_COMMAND;
use crate::report::Report;
use crate::text::some_of;
use crate::transfer::pieces::HASHED_TAR_FILE;

/// The scripts that are copied into the container, by name. The first is the entry point.
pub const SCRIPTS: [(&str, &str); 7] = [
    ("install.py", include_str!("../../../docker/requirements/install.py")),
    ("activate.py", include_str!("../../../docker/requirements/activate.py")),
    ("bytecode.py", include_str!("../../../docker/requirements/bytecode.py")),
    ("client.py", include_str!("../../../docker/requirements/client.py")),
    ("lock.py", include_str!("../../../docker/requirements/lock.py")),
    ("reads.py", include_str!("../../../docker/requirements/reads.py")),
    ("resolve.py", include_str!("../../../docker/requirements/resolve.py")),
];
const SCRIPTS_DIR: &str = "/runcompss-docker";

/// Where the result of `--setup` is, if the image that pip runs in does not have it.
pub enum SetupResult<'a> {
    Volume(&'a Volume),
    Layer(Chunks),
}

pub struct Pip<'a> {
    engine: &'a Engine,
    wanted: Requirements,
    install: &'a Install,
    job: Job<'a>,
    setup: Option<SetupResult<'a>>,
    /// For each cache key, the path of the result file in that key's volume. Empty if the result does not go to a
    /// volume.
    hashed_tars: Vec<String>,
    /// The setting that gave pip a proxy.
    proxy_source: Option<&'static str>,
}

impl<'a> Pip<'a> {
    /// Creates pip's container. `volumes` is empty or has one volume for each cache key, and the result then goes to
    /// one of them.
    pub async fn create(
        engine: &'a Engine,
        install: &'a Install,
        (base, setup): (&str, Option<SetupResult<'a>>),
        volumes: &[Volume],
    ) -> Result<Self> {
        let mut wanted = install.wanted.clone();
        let source = proxy::add_to(&mut wanted.env, &mut wanted.secrets, engine);
        let proxy_source = wanted.env.contains_key("PIP_PROXY").then_some("PIP_PROXY").or(source);
        let targets: Vec<_> =
            volumes.iter().enumerate().map(|(index, it)| format!("{}-{index}", it.target)).collect();
        let mounts =
            volumes.iter().zip(&targets).map(|(it, at)| Mount { target: Some(at.clone()), ..it.mount() });
        let mut spec = Spec {
            base,
            command: vec![wanted.python.clone(), "-B".into(), format!("{SCRIPTS_DIR}/{}", SCRIPTS[0].0)],
            // The base may already have packages that we installed, whose start-up hook reads this variable.
            env: vec!["RUNCOMPSS_DOCKER_INSTALLING=1".into()],
            mounts: mounts.collect(),
            needs_host: wanted.choices.iter().chain(wanted.env.values()).any(|text| LOOPBACK.is_match(text)),
        };
        spec.env.extend(wanted.path.as_ref().map(|path| format!("PATH={path}")));
        if let Some(SetupResult::Volume(volume)) = &setup {
            spec.command.splice(..0, [agent_path(), AFTER_COMMAND.into()]);
            spec.mounts.push(volume.mount());
        }
        let hashed_tars = targets.iter().map(|target| format!("{target}/{HASHED_TAR_FILE}")).collect();
        Ok(Self {
            job: Job::create(engine, spec).await?,
            engine,
            wanted,
            install,
            setup,
            hashed_tars,
            proxy_source,
        })
    }

    /// The index of the volume in which an earlier install has left its result.
    pub async fn find_hashed_tar(&self) -> Result<Option<usize>> {
        for (index, hashed_tar) in self.hashed_tars.iter().enumerate() {
            if self.job.has_file(hashed_tar).await? {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    pub async fn remove(self) -> Result<()> {
        self.job.remove().await
    }

    /// Returns the index of the key that the result belongs under. Without volumes, the result goes to `out`.
    pub async fn install(&mut self, out: &mut impl Write, report: &Report) -> Result<usize> {
        let (setup, name) = (self.setup.take(), &self.wanted.name);
        let mut log = JobLog::new(&self.wanted.secrets);
        report.status(&format!("installing {name}"));
        let run = async {
            self.add_inputs(setup).await?;
            let show = |line: &str| report.status(&format!("installing {name}\n{line}"));
            self.job.run(&self.job_json(), out, &mut log, show).await
        };
        let ran = run.await;
        report.clear();
        // On success the verdict is "done INDEX", with the index of the key that covers every file that the builds
        // read.
        let done = log.verdict.strip_prefix("done ").and_then(|key| key.parse().ok());
        let cause = match (ran, done.filter(|key| *key <= self.install.keys.len())) {
            (Ok(()), Some(key)) => {
                log.report_notes(report);
                report.step(&match log.rest_of_line("Successfully installed ") {
                    Some(packages) => format!("Installed {name}: {}", some_of(packages.split(' '))),
                    None => format!("Wrote bytecode; {name} adds no package to the base"),
                });
                return Ok(key);
            }
            (Ok(()), None) if log.verdict == "pip failed" => anyhow!("pip says:{}", log.text()),
            (Ok(()), None) => anyhow!("the base image's Python ended early:{}", log.text()),
            (Err(error), _) => error,
        };
        let filtered = self.wanted.filtered_project().map(|project| {
            format!("if a file of {} is missing, its .dockerignore has kept it from pip", project.display())
        });
        Err(match failure_hint(&format!("{cause:#}"), self.engine, self.proxy_source).or(filtered) {
            Some(failure_hint) => cause.context(Hinted::new(format!("cannot install {name}"), failure_hint)),
            None => cause.context(format!("cannot install {name}")),
        })
    }

    async fn add_inputs(&self, setup: Option<SetupResult<'_>>) -> Result<()> {
        match setup {
            Some(SetupResult::Volume(_)) => self.job.add_agent().await?,
            Some(SetupResult::Layer(layer)) => self.job.add_archive(layer).await?,
            None => {}
        }
        let (wanted, files) = (self.wanted.clone(), self.install.files.clone());
        let append = move |tar: &mut _| {
            for (name, text) in SCRIPTS {
                append_text(tar, &Path::new(SCRIPTS_DIR).join(name), text)?;
            }
            files.append_to(&wanted, tar)
        };
        self.job.add_files(append).await
    }

    /// The job's description, as the line of JSON that `install.py` reads from stdin.
    fn job_json(&self) -> String {
        let Requirements { file, directory, env, names_packages, .. } = &self.wanted;
        let (file, directory) = (names_packages.then(|| file.to_string_lossy()), directory.to_string_lossy());
        let Install { keys, files, .. } = self.install;
        let job = json!({
            "key": self.install.possible_keys()[0], "one_off": keys.len(),
            "file": file, "directory": directory, "env": env, "hashed_tars": self.hashed_tars,
            "editable": self.wanted.editable(), "levels": files.watched(), "repositories": files.repositories(),
        });
        job.to_string()
    }
}

fn failure_hint(failure: &str, engine: &Engine, proxy_source: Option<&str>) -> Option<String> {
    let has = |texts: &[&str]| texts.iter().any(|text| failure.contains(text));
    Some(match () {
        () if has(&["exec format error"]) => {
            "this engine has no emulator for that platform: turn one on, use another \
                                            engine through DOCKER_HOST, or give --platform"
                .into()
        }
        () if has(&[
            "executable file not found",
            "No module named pip",
            "No module named 'venv'",
            "feature annotations",
        ]) =>
        {
            format!(
                "--requirements needs a base image with python3, 3.7 or later, and its pip, such as {DEFAULT_BASE}"
            )
        }
        () if has(&["ProxyError", "SOCKS"]) => format!(
            "pip runs on the engine at {}, and cannot use the proxy of {} from there. A proxy on 127.0.0.1 must be on \
             that engine's host, and a rootless engine cannot reach one; give an address that containers can reach",
            engine.endpoint,
            proxy_source.unwrap_or("the base image")
        ),
        () if has(&["NewConnectionError", "ConnectTimeoutError"]) => format!(
            "pip runs on the engine at {}, which must reach the index. PIP_INDEX_URL and --find-links name other \
             sources, and PIP_PROXY or `proxies` in Docker's config.json a proxy",
            engine.endpoint
        ),
        () if has(&["unable to detect version", "Cannot find command 'git'"]) => {
            "this build needs git in the base image, and the project's .git. For setuptools-scm, \
             SETUPTOOLS_SCM_PRETEND_VERSION in your environment removes the need for both"
                .into()
        }
        () if has(&["CERTIFICATE_VERIFY_FAILED"]) => "set PIP_CERT to the file of the index's CA".into(),
        () if has(&["401", "User for "]) && has(&["Looking in indexes"]) => {
            "put the login in the address: PIP_INDEX_URL=https://USER:PASSWORD@HOST/simple".into()
        }
        () => return None,
    })
}
