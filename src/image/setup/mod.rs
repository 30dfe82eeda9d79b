//! `--setup`: a script that runs once in the base image. The agent runs it, and packs what it has changed.
//!
//! The result is a layer. The same cache key identifies it wherever it is stored: in a volume, in an image in an
//! engine, or in a registry.

mod inputs;
mod script;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use bollard::models::ImageInspect;
use serde_json::{Value, json};

pub use script::Script;

use super::job::proxy::{self, LOOPBACK};
use super::job::{Job, JobLog, Spec, agent_path};
use super::layer::gzip::{Blob, CompressionLevel, Packer};
use super::local::cache::{self, Kind, Volume};
use crate::engine::Engine;
use crate::error::{Hinted, hinted};
use crate::protocol::setup::{self, Verdict};
use crate::report::Report;
use crate::text::{count, some_of};
use crate::transfer::pieces::HASHED_TAR_FILE;
use inputs::Inputs;

/// Raise this when the same script would give another result, as when the agent leaves out other files.
const PACKING: u32 = 1;

/// A script on one base, with its inputs as they are now.
pub struct Setup {
    script: Script,
    inputs: Arc<Inputs>,
    pub key: String,
}

impl Setup {
    /// `base` is an image's configuration.
    pub async fn plan(build: &super::Build, base: &Value) -> Result<Option<Self>> {
        let Some(script) = build.setup.clone() else { return Ok(None) };
        let env = base["config"]["Env"].as_array().cloned().unwrap_or_default();
        let start = json!([PACKING, base["rootfs"]["diff_ids"], env, script.text_without_logins()]);
        let rules = build.rules();
        tokio::task::spawn_blocking(move || {
            let (inputs, mut hasher) = (Inputs::list(&script, &rules)?, blake3::Hasher::new());
            write!(hasher, "{start}")?;
            inputs.hash(&mut hasher)?;
            Ok(Some(Self { script, inputs: inputs.into(), key: hasher.finalize().to_hex()[..20].into() }))
        })
        .await?
    }

    /// The base's configuration with the set-up's key added as a layer. The packages' cache key is computed from this,
    /// since pip runs after the script.
    pub fn base_config_with_setup(setup: Option<&Self>, base: &Value) -> Value {
        let mut config = base.clone();
        if let (Some(setup), Some(layers)) = (setup, config["rootfs"]["diff_ids"].as_array_mut()) {
            layers.push(setup.key.as_str().into());
        }
        config
    }

    pub fn report_cache_hit(&self, report: &Report) {
        report.step(&format!(
            "Reusing the result of {}; edit the script to make it run again",
            self.script.name
        ));
    }

    /// Runs the script into a volume, in the format that `transfer::pieces` describes, or reuses an earlier volume. The
    /// result never leaves the cluster.
    pub async fn to_volume(&self, engine: &Engine, base: &ImageInspect, report: &Report) -> Result<Volume> {
        let volume = Volume::new(Kind::Setup, &self.key);
        match self.obtain(engine, base, Some(&volume), &mut io::sink(), report).await {
            Ok(true) => cache::trim(engine, Kind::Setup, &volume.name).await,
            Ok(false) => self.report_cache_hit(report),
            Err(error) => {
                volume.drop_if_unused(engine, Duration::ZERO).await;
                return Err(error);
            }
        }
        Ok(volume)
    }

    /// `base` is an image that the engine has.
    pub async fn to_layer(
        &self,
        engine: &Engine,
        base: &ImageInspect,
        effort: CompressionLevel,
        report: &Report,
    ) -> Result<Blob> {
        let mut packer = Packer::new(effort)?;
        self.obtain(engine, base, None, &mut packer, report).await?;
        Ok(packer.finish()?)
    }

    /// Runs the script, and writes the result to `volume`, or to `out` if there is no volume. Returns false, without
    /// running the script, if the volume already has the result.
    async fn obtain(
        &self,
        engine: &Engine,
        base: &ImageInspect,
        volume: Option<&Volume>,
        out: &mut impl Write,
        report: &Report,
    ) -> Result<bool> {
        let mut script = self.script.clone();
        proxy::add_to(&mut script.env, &mut script.secrets, engine);
        let spec = Spec {
            base: base.id.as_deref().unwrap_or_default(),
            command: vec![agent_path(), setup::COMMAND.into()],
            env: Vec::new(),
            mounts: volume.iter().map(|volume| volume.mount()).collect(),
            needs_host: script.env.values().chain([&script.text]).any(|text| LOOPBACK.is_match(text)),
        };
        let job = Job::create(engine, spec).await?;
        let hashed_tar = volume.map(|volume| format!("{}/{HASHED_TAR_FILE}", volume.target));
        let run = async {
            match &hashed_tar {
                Some(hashed_tar) if job.has_file(hashed_tar).await? => Ok(false),
                _ => self.run(&job, &script, hashed_tar, out, report).await.map(|()| true),
            }
        };
        let (has_run, removed) = (run.await, job.remove().await);
        has_run.and_then(|has_run| removed.map(|()| has_run))
    }

    async fn run(
        &self,
        job: &Job<'_>,
        script: &Script,
        hashed_tar: Option<String>,
        out: &mut impl Write,
        report: &Report,
    ) -> Result<()> {
        let (name, mut log) = (&script.name, JobLog::new(&script.secrets));
        script.check_secrets()?;
        let orders = setup::Job {
            script: script.file.display().to_string(),
            directory: script.directory.display().to_string(),
            env: script.env.clone(),
            secrets: script.secrets.all(),
            hashed_tar,
        };
        report.status(&format!("running {name}"));
        let run = async {
            let (inputs, copy) = (self.inputs.clone(), script.clone());
            job.add_agent().await?;
            job.add_files(move |tar| inputs.append_to(&copy, tar)).await?;
            let show = |line: &str| report.status(&format!("running {name}\n{line}"));
            job.run(&serde_json::to_string(&orders)?, out, &mut log, show).await
        };
        let ran = run.await;
        report.clear();
        let (named, failed) = (some_of(script.named_inputs()), format!("the set-up script {name} failed"));
        Err(match (ran, serde_json::from_str(&log.verdict)) {
            (Ok(()), Ok(Verdict::Done(files))) => {
                let with = if named.is_empty() { named } else { format!(" with {named}") };
                report.step(&format!("Ran {name}{with}: {} changed", count(files as usize, "file")));
                return Ok(());
            }
            (Ok(()), Ok(Verdict::Leaks(file))) => hinted(
                format!("the set-up script {name} left a credential in {}", log.clean(&file)),
                "have the script delete that file, or the credential in it, before it ends; nothing was kept",
            ),
            (Ok(()), Ok(Verdict::Failed(code))) => {
                let cause = match log.text() {
                    text if text.trim().is_empty() => {
                        anyhow!("it exited with code {code}, and printed nothing")
                    }
                    text => anyhow!("it exited with code {code}:{text}"),
                };
                match failure_hint(&log.text(), &named) {
                    Some(failure_hint) => cause.context(Hinted::new(failed, failure_hint)),
                    None => cause.context(failed),
                }
            }
            (Ok(()), Err(_)) => anyhow!("its container ended early:{}", log.text()).context(failed),
            (Err(error), _) => error.context(format!("cannot run {name}")),
        })
    }
}

fn failure_hint(output: &str, inputs: &str) -> Option<String> {
    let has = |texts: &[&str]| texts.iter().any(|text| output.contains(text));
    Some(match () {
        () if has(&["Temporary failure resolving", "Could not resolve", "Name or service not known"]) => {
            "the script runs on the engine, which must reach that host; `proxies` in Docker's config.json names a proxy"
                .into()
        }
        () if has(&["Unable to locate package"]) => "run `apt-get update` first, in the script".into(),
        () if has(&["Do you want to continue?"]) => "nobody can answer the script: give apt-get -y".into(),
        () if has(&["sudo: command not found", "sudo: not found"]) => "the script runs as root, so leave out sudo".into(),
        () if has(&["No such file", "does not exist", "cannot access", "can't open"]) => format!(
            "the script can read only those of your files that it names{}. A line `# inputs: PATH...` in it adds more",
            if inputs.is_empty() { String::new() } else { format!(" ({inputs})") }
        ),
        () => return None,
    })
}
