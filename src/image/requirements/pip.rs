//! Runs `docker/requirements/install.py` in a container of the base image.
//!
//! The container ends when our connection to its stdin does, and the engine then removes it. So no
//! signal, and no crash of ours, leaves pip running.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig, Mount};
use bollard::query_parameters::{
    AttachContainerOptionsBuilder, ContainerArchiveInfoOptionsBuilder, UploadToContainerOptionsBuilder,
};
use futures::TryStreamExt;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::Install;
use super::files::append_text;
use super::inputs::Requirements;
use super::proxy::{self, LOOPBACK, Proxies};
use super::said::{Said, Verdict};
use crate::engine::errands::TemporaryContainer;
use crate::engine::{Engine, cli_config, explain};
use crate::error::Hinted;
use crate::image::DEFAULT_BASE;
use crate::image::layer::gzip::{Effort, Packer};
use crate::image::local::cache::Volume;
use crate::labels;
use crate::report::Report;
use crate::transfer::pieces::PACKAGES_FILE;

/// The first is the one to run.
pub const SCRIPTS: [(&str, &str); 6] = [
    ("install.py", include_str!("../../../docker/requirements/install.py")),
    ("activate.py", include_str!("../../../docker/requirements/activate.py")),
    ("bytecode.py", include_str!("../../../docker/requirements/bytecode.py")),
    ("client.py", include_str!("../../../docker/requirements/client.py")),
    ("reads.py", include_str!("../../../docker/requirements/reads.py")),
    ("resolve.py", include_str!("../../../docker/requirements/resolve.py")),
];
const SCRIPTS_DIR: &str = "/runcompss-docker";

pub struct Pip<'a> {
    engine: &'a Engine,
    wanted: Requirements,
    install: &'a Install,
    container: TemporaryContainer,
    /// One for each key, if the result goes to a volume.
    parcels: Vec<String>,
    /// The setting that gave pip a proxy.
    proxy_source: Option<&'static str>,
}

impl<'a> Pip<'a> {
    /// With `volumes`, one for each key, the result goes to one of them.
    pub async fn create(
        engine: &'a Engine,
        install: &'a Install,
        base: &str,
        volumes: &[Volume],
    ) -> Result<Self> {
        let mut wanted = install.wanted.clone();
        let variable = |name: &str| std::env::var(name).ok().filter(|_| engine.is_local());
        let Proxies { env, source } = Proxies::choose(&cli_config(), &engine.endpoint.to_string(), variable);
        let proxy_source = wanted.env.contains_key("PIP_PROXY").then_some("PIP_PROXY").or(source);
        env.values().for_each(|value| wanted.secrets.add_logins(value));
        wanted.env.extend(env);
        if engine.nature.is_docker_desktop {
            let proxies = wanted.env.iter_mut().filter(|(name, _)| name.to_uppercase().ends_with("_PROXY"));
            proxies.for_each(|(_, value)| *value = proxy::for_docker_desktop(value));
        }
        let needs_host = wanted.choices.iter().chain(wanted.env.values()).any(|text| LOOPBACK.is_match(text));
        let target = |(index, volume): (usize, &Volume)| format!("{}-{index}", volume.target());
        let targets: Vec<_> = volumes.iter().enumerate().map(target).collect();
        let mounts = volumes
            .iter()
            .zip(&targets)
            .map(|(volume, at)| Mount { target: Some(at.clone()), ..volume.mount() });
        let host = HostConfig {
            auto_remove: Some(true),
            mounts: Some(mounts.collect()),
            network_mode: needs_host.then(|| "host".into()),
            log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
            ..Default::default()
        };
        let body = ContainerCreateBody {
            image: Some(base.to_owned()),
            entrypoint: Some(vec![
                wanted.python.clone(),
                "-B".into(),
                format!("{SCRIPTS_DIR}/{}", SCRIPTS[0].0),
            ]),
            // The base may have packages of ours already, whose hook reads the first of these.
            env: Some(
                ["RUNCOMPSS_DOCKER_INSTALLING=1".into()]
                    .into_iter()
                    .chain(wanted.path.as_ref().map(|path| format!("PATH={path}")))
                    .collect(),
            ),
            user: Some("0:0".into()),
            working_dir: Some("/".into()),
            labels: Some([(labels::CACHE.into(), "pip".into())].into()),
            attach_stdin: Some(true),
            open_stdin: Some(true),
            stdin_once: Some(true),
            host_config: Some(host),
            ..Default::default()
        };
        let container = TemporaryContainer::create(engine, None, body).await?;
        let parcels = targets.iter().map(|target| format!("{target}/{PACKAGES_FILE}")).collect();
        Ok(Self { engine, wanted, install, container, parcels, proxy_source })
    }

    /// The index of the volume in which an earlier install has left its result.
    pub async fn find_parcel(&self) -> Result<Option<usize>> {
        for (index, parcel) in self.parcels.iter().enumerate() {
            let options = ContainerArchiveInfoOptionsBuilder::new().path(parcel).build();
            let look =
                || self.engine.docker.get_container_archive_info(&self.container.id, Some(options.clone()));
            if self.engine.find(look).await?.is_some() {
                return Ok(Some(index));
            }
        }
        Ok(None)
    }

    pub async fn remove(self) -> Result<()> {
        self.container.remove().await
    }

    /// Returns the index of the key that the result belongs under. Without volumes, the result goes to `out`.
    pub async fn install(&self, out: &mut impl Write, report: &Report) -> Result<usize> {
        let (name, mut said) = (&self.wanted.name, Said::new(&self.wanted));
        report.status(&format!("installing {name}"));
        let run = async {
            // The input stays open until the end.
            let AttachContainerResults { mut output, input: _input } = self.start().await?;
            while let Some(chunk) = output.try_next().await.map_err(explain)? {
                match chunk {
                    LogOutput::StdOut { message } => out.write_all(&message)?,
                    other => said.add(&other.into_bytes(), |line| {
                        report.status(&format!("installing {name}\n{line}"))
                    }),
                }
            }
            anyhow::Ok(())
        };
        let ran = run.await;
        report.clear();
        let cause = match (ran, said.verdict) {
            (Ok(()), Some(Verdict::Done { key })) if key <= self.install.keys.len() => {
                said.tell_of_success(report);
                return Ok(key);
            }
            (Ok(()), Some(Verdict::PipFailed)) => anyhow!("pip says:{}", said.text()),
            (Ok(()), _) => anyhow!("the base image's Python ended early:{}", said.text()),
            (Err(error), _) => error,
        };
        let filtered = self.wanted.filtered_project().map(|project| {
            format!("if a file of {} is missing, its .dockerignore has kept it from pip", project.display())
        });
        Err(match cure(&format!("{cause:#}"), self.engine, self.proxy_source).or(filtered) {
            Some(cure) => cause.context(Hinted::new(format!("cannot install {name}"), cure)),
            None => cause.context(format!("cannot install {name}")),
        })
    }

    async fn start(&self) -> Result<AttachContainerResults> {
        let (docker, effort) = (&self.engine.unhurried, Effort::for_engine(self.engine));
        let (wanted, files) = (self.wanted.clone(), self.install.files.clone());
        let pack = move || {
            let mut tar = tar::Builder::new(Packer::new(effort)?);
            for (name, text) in SCRIPTS {
                append_text(&mut tar, &Path::new(SCRIPTS_DIR).join(name), text)?;
            }
            files.append_to(&wanted, &mut tar)?;
            anyhow::Ok(tar.into_inner()?.finish()?)
        };
        let inputs = bollard::body_try_stream(tokio::task::spawn_blocking(pack).await??.stream()?);
        let options = UploadToContainerOptionsBuilder::new().path("/").build();
        docker.upload_to_container(&self.container.id, Some(options), inputs).await.map_err(explain)?;

        let options =
            AttachContainerOptionsBuilder::new().stream(true).stdin(true).stdout(true).stderr(true).build();
        let mut attached =
            docker.attach_container(&self.container.id, Some(options)).await.map_err(explain)?;
        docker.start_container(&self.container.id, None).await.map_err(explain)?;
        let Requirements { file, directory, env, names_packages, .. } = &self.wanted;
        let (file, directory) = (names_packages.then(|| file.to_string_lossy()), directory.to_string_lossy());
        let Install { keys, files, .. } = self.install;
        let job = json!({
            "key": self.install.possible_keys()[0], "one_off": keys.len(),
            "file": file, "directory": directory, "env": env, "parcels": self.parcels,
            "editable": self.wanted.editable(), "levels": files.watched(), "repositories": files.repositories(),
        });
        let give = async {
            attached.input.write_all(format!("{job}\n").as_bytes()).await.and(attached.input.flush().await)
        };
        give.await.context("the container does not take its input")?;
        Ok(attached)
    }
}

fn cure(failure: &str, engine: &Engine, proxy_source: Option<&str>) -> Option<String> {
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
             SETUPTOOLS_SCM_PRETEND_VERSION in your environment does without them"
                .into()
        }
        () if has(&["CERTIFICATE_VERIFY_FAILED"]) => "set PIP_CERT to the file of the index's CA".into(),
        () if has(&["401", "User for "]) && has(&["Looking in indexes"]) => {
            "put the login in the address: PIP_INDEX_URL=https://USER:PASSWORD@HOST/simple".into()
        }
        () => return None,
    })
}
