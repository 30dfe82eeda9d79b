//! Runs `docker/requirements/install.py` in a container of the base image.
//!
//! The container ends when our connection to its stdin does, and the engine then removes it. So no
//! signal, and no crash of ours, leaves pip running.

use std::collections::VecDeque;
use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;

use anyhow::{Context, Result, anyhow};
use bollard::container::{AttachContainerResults, LogOutput};
use bollard::models::{ContainerCreateBody, HostConfig, HostConfigLogConfig};
use bollard::query_parameters::{
    AttachContainerOptionsBuilder, ContainerArchiveInfoOptionsBuilder, UploadToContainerOptionsBuilder,
};
use futures::TryStreamExt;
use regex::Regex;
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::inputs::{Requirements, append_text};
use crate::engine::{Engine, delete_container, explain};
use crate::error::Hinted;
use crate::image::layer::gzip::{Effort, Packer};
use crate::image::local::cache::Volume;
use crate::labels;
use crate::report::Report;

pub const SCRIPT: &str = include_str!("../../../docker/requirements/install.py");
const SCRIPT_PATH: &str = "/runcompss-docker/install.py";
/// Starts the script's last line.
const VERDICT: &str = "runcompss-docker: ";
const SHOWN_LINES: usize = 40;
const LONGEST_LINE: usize = 64 << 10;
/// A proxy of this machine's means something only to an engine on this machine.
const PROXIES: [&str; 6] = ["http_proxy", "https_proxy", "no_proxy", "HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"];
static LOOPBACK: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(://|@)(localhost|127\.[\d.]+|\[::1\])([:/\s]|$)").expect("it is valid"));

pub struct Pip<'a> {
    engine: &'a Engine,
    wanted: Requirements,
    container: String,
    parcel: Option<String>,
}

impl<'a> Pip<'a> {
    /// With a volume, the result goes there.
    pub async fn create(
        engine: &'a Engine,
        wanted: &Requirements,
        base: &str,
        volume: Option<&Volume>,
    ) -> Result<Self> {
        let mut wanted = wanted.clone();
        for name in PROXIES.into_iter().filter(|_| engine.is_local()) {
            let Ok(value) = std::env::var(name) else { continue };
            wanted.secrets.add_logins(&value);
            wanted.env.insert(name.into(), value);
        }
        let needs_host = wanted.choices.iter().chain(wanted.env.values()).any(|text| LOOPBACK.is_match(text));
        let host = HostConfig {
            auto_remove: Some(true),
            mounts: volume.map(|volume| vec![volume.mount()]),
            network_mode: needs_host.then(|| "host".into()),
            log_config: Some(HostConfigLogConfig { typ: Some("none".into()), config: None }),
            ..Default::default()
        };
        let body = ContainerCreateBody {
            image: Some(base.to_owned()),
            entrypoint: Some([&wanted.python, "-B", SCRIPT_PATH].map(str::to_owned).into()),
            env: wanted.path.as_ref().map(|path| vec![format!("PATH={path}")]),
            user: Some("0:0".into()),
            working_dir: Some("/".into()),
            labels: Some([(labels::CACHE.into(), "pip".into())].into()),
            attach_stdin: Some(true),
            open_stdin: Some(true),
            stdin_once: Some(true),
            host_config: Some(host),
            ..Default::default()
        };
        let container = engine.unhurried.create_container(None, body).await.map_err(explain)?.id;
        Ok(Self { engine, wanted, container, parcel: volume.map(|it| format!("{}/parcel", it.target())) })
    }

    /// Whether an earlier install has left its result in the volume.
    pub async fn finds_parcel(&self) -> Result<bool> {
        let options = ContainerArchiveInfoOptionsBuilder::new()
            .path(self.parcel.as_deref().unwrap_or_default())
            .build();
        let look = || self.engine.docker.get_container_archive_info(&self.container, Some(options.clone()));
        Ok(self.engine.find(look).await?.is_some())
    }

    pub async fn remove(self) -> Result<()> {
        delete_container(self.engine, &self.container).await
    }

    /// Without a volume, the result goes to `out`.
    pub async fn install(&self, key: &str, out: &mut impl Write, report: &Report) -> Result<()> {
        let (name, mut said) = (
            &self.wanted.name,
            Said { wanted: &self.wanted, lines: VecDeque::new(), rest: Vec::new(), verdict: None },
        );
        report.status(&format!("installing {name}"));
        let run = async {
            // The input stays open until the end.
            let AttachContainerResults { mut output, input: _input } = self.start(key).await?;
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
        let cause = match (ran, said.verdict.take()) {
            (Ok(()), Some(verdict)) if verdict == "done" => {
                said.tell_of_success(report);
                return Ok(());
            }
            (Ok(()), Some(verdict)) if verdict == "pip failed" => anyhow!("pip says:{}", said.text()),
            (Ok(()), _) => anyhow!("the base image's Python ended early:{}", said.text()),
            (Err(error), _) => error,
        };
        let filtered = self.wanted.filtered_project().map(|project| {
            format!("if a file of {} is missing, its .dockerignore has kept it from pip", project.display())
        });
        Err(match cure(&format!("{cause:#}"), self.engine).or(filtered) {
            Some(cure) => cause.context(Hinted::new(format!("cannot install {name}"), cure)),
            None => cause.context(format!("cannot install {name}")),
        })
    }

    async fn start(&self, key: &str) -> Result<AttachContainerResults> {
        let (docker, wanted, effort) =
            (&self.engine.unhurried, self.wanted.clone(), Effort::for_engine(self.engine));
        let pack = move || {
            let mut tar = tar::Builder::new(Packer::new(effort)?);
            append_text(&mut tar, Path::new(SCRIPT_PATH), SCRIPT)?;
            wanted.append_to(&mut tar)?;
            anyhow::Ok(tar.into_inner()?.finish()?)
        };
        let inputs = bollard::body_try_stream(tokio::task::spawn_blocking(pack).await??.stream()?);
        let options = UploadToContainerOptionsBuilder::new().path("/").build();
        docker.upload_to_container(&self.container, Some(options), inputs).await.map_err(explain)?;

        let options =
            AttachContainerOptionsBuilder::new().stream(true).stdin(true).stdout(true).stderr(true).build();
        let mut attached = docker.attach_container(&self.container, Some(options)).await.map_err(explain)?;
        docker.start_container(&self.container, None).await.map_err(explain)?;
        let Requirements { file, directory, env, names_packages, .. } = &self.wanted;
        let (file, directory) = (names_packages.then(|| file.to_string_lossy()), directory.to_string_lossy());
        let job = json!({ "key": key, "file": file, "directory": directory, "env": env, "parcel": self.parcel, "editable": self.wanted.editable() });
        let give = async {
            attached.input.write_all(format!("{job}\n").as_bytes()).await.and(attached.input.flush().await)
        };
        give.await.context("the container does not take its input")?;
        Ok(attached)
    }
}

/// The last lines of the container's stderr, with no credentials.
struct Said<'a> {
    wanted: &'a Requirements,
    lines: VecDeque<String>,
    rest: Vec<u8>,
    verdict: Option<String>,
}

impl Said<'_> {
    fn add(&mut self, bytes: &[u8], show: impl Fn(&str)) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            self.rest.extend(piece.iter().take(LONGEST_LINE.saturating_sub(self.rest.len())));
            if piece.ends_with(b"\n") {
                let line = String::from_utf8_lossy(&std::mem::take(&mut self.rest)).trim_end().to_owned();
                if let Some(verdict) = line.strip_prefix(VERDICT) {
                    self.verdict = Some(verdict.to_owned());
                    continue;
                }
                let line = self.wanted.secrets.hide(&line);
                let line = console::strip_ansi_codes(&line).replace(char::is_control, " ");
                if !line.is_empty() {
                    show(&line);
                    self.lines.drain(..self.lines.len().saturating_sub(SHOWN_LINES));
                    self.lines.push_back(line);
                }
            }
        }
    }

    fn text(&self) -> String {
        self.lines.iter().map(|line| format!("\n  | {line}")).collect()
    }

    fn tell_of_success(&self, report: &Report) {
        const INSTALLED: &str = "Successfully installed ";
        // pip exits 0 after it has told of a conflict with a package of the base.
        let conflicts = self.lines.iter().skip_while(|line| !line.starts_with("ERROR: "));
        let conflicts: String = conflicts
            .take_while(|line| !line.starts_with(INSTALLED))
            .map(|line| format!("\n  | {line}"))
            .collect();
        if !conflicts.is_empty() {
            report.warn(&format!("pip says:{conflicts}"));
        }
        let name = &self.wanted.name;
        report.step(&match self.lines.iter().find_map(|line| line.strip_prefix(INSTALLED)) {
            Some(packages) => format!("Installed {name}: {}", crate::text::some_of(packages.split(' '))),
            None => format!("Wrote bytecode; {name} adds no package to the base"),
        });
    }
}

fn cure(failure: &str, engine: &Engine) -> Option<String> {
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
            "--requirements needs a base image with python3, 3.7 or later, and its pip".into()
        }
        () if has(&["NewConnectionError", "ConnectTimeoutError", "ProxyError"]) => format!(
            "pip runs on the engine at {}, which must reach the index; PIP_INDEX_URL, PIP_PROXY and --find-links \
             name other sources",
            engine.endpoint
        ),
        () if has(&["CERTIFICATE_VERIFY_FAILED"]) => "set PIP_CERT to the file of the index's CA".into(),
        () if has(&["401", "User for "]) && has(&["Looking in indexes"]) => {
            "put the login in the address: PIP_INDEX_URL=https://USER:PASSWORD@HOST/simple".into()
        }
        () => return None,
    })
}
