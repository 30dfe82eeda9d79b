//! `--requirements`: Python packages and bytecode, made once by the base image's own pip and Python.
//!
//! The result is a tar of files to add to the base. The same cache key identifies it wherever it is stored: in a
//! volume, in an image in an engine, or as a layer in a registry.

mod files;
mod formats;
mod inputs;
mod levels;
mod pip;
mod project;
mod read;
mod syntax;
#[cfg(test)]
mod tests;

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bollard::models::ImageInspect;
use serde_json::{Value, json};

pub use inputs::Requirements;
pub use pip::SetupResult;
pub(super) use read::working_dir_as_in_containers;

use super::layer::gzip::{Blob, CompressionLevel, Packer};
use super::local::cache::{self, Kind, Volume};
use crate::engine::Engine;
use crate::names::RunId;
use crate::report::Report;
use files::Files;
use pip::Pip;

/// A planned install of the requirements on one base image, with this machine's files as they are now.
pub struct Install {
    wanted: Requirements,
    files: Arc<Files>,
    /// The cache keys. A result that is stored under any of them can be reused. `levels.rs` explains why there are
    /// several.
    pub keys: Vec<String>,
    /// A random key, for a result that must not be reused. No later run has this key.
    one_off: String,
}

impl Install {
    /// `base` is an image's configuration.
    pub async fn plan(wanted: &Requirements, base: &Value, report: &Report) -> Result<Self> {
        let (wanted, base) = (wanted.clone(), base.clone());
        let install = tokio::task::spawn_blocking(move || Self::of(wanted, &base)).await??;
        install.files.warnings.iter().for_each(|warning| report.warn(warning));
        Ok(install)
    }

    fn of(wanted: Requirements, base: &Value) -> Result<Self> {
        let layers_and_env =
            json!([base["rootfs"]["diff_ids"], base["config"]["Env"].as_array().unwrap_or(&Vec::new())]);
        let mut hasher = blake3::Hasher::new();
        write!(
            hasher,
            "{}",
            json!([pip::SCRIPTS, layers_and_env, wanted.choices, wanted.python, wanted.path])
        )?;
        let files = Files::list(&wanted)?;
        let keys = if wanted.has_mutable_source { Vec::new() } else { files.keys(&hasher)? };
        Ok(Self { keys, one_off: RunId::new()?.to_string(), files: Arc::new(files), wanted })
    }

    /// The keys under which a new result may be stored. pip's container reports its choice as an index into this list.
    fn possible_keys(&self) -> Vec<&str> {
        self.keys.iter().chain([&self.one_off]).map(String::as_str).collect()
    }

    /// Tells the user that an earlier install is reused, since the package index may have a newer version of an
    /// unpinned package by now.
    pub fn report_cache_hit(&self, report: &Report) {
        report.step(&format!(
            "Reusing the packages of {}; any edit to it installs them afresh",
            self.wanted.name
        ));
    }

    /// Installs the packages into a volume, in the format that `transfer::pieces` describes, or reuses an earlier
    /// volume. The packages never leave the cluster.
    pub async fn to_volume(
        &self,
        engine: &Engine,
        (base, setup): (&ImageInspect, Option<&Volume>),
        report: &Report,
    ) -> Result<Volume> {
        let volumes: Vec<_> =
            self.possible_keys().into_iter().map(|key| Volume::new(Kind::Packages, key)).collect();
        let base = (base.id.as_deref().unwrap_or_default(), setup.map(SetupResult::Volume));
        let mut pip = Pip::create(engine, self, base, &volumes).await?;
        let install = async {
            match pip.find_hashed_tar().await? {
                Some(index) => anyhow::Ok((index, false)),
                None => Ok((pip.install(&mut io::sink(), report).await?, true)),
            }
        };
        let installed = install.await;
        let removed = pip.remove().await;
        let used = installed.as_ref().ok().map(|(index, _)| *index);
        for (_, volume) in volumes.iter().enumerate().filter(|(index, _)| Some(*index) != used) {
            volume.drop_if_unused(engine, Duration::ZERO).await;
        }
        let (index, is_new) = installed?;
        removed?;
        match is_new {
            true => cache::trim(engine, Kind::Packages, &volumes[index].name).await,
            false => self.report_cache_hit(report),
        }
        Ok(volumes[index].clone())
    }

    /// `base` is an image that the engine has. Returns the layer and its key.
    pub async fn to_layer(
        &self,
        engine: &Engine,
        (base, setup): (&ImageInspect, Option<SetupResult<'_>>),
        effort: CompressionLevel,
        report: &Report,
    ) -> Result<(Blob, &str)> {
        let mut packer = Packer::new(effort)?;
        let mut pip = Pip::create(engine, self, (base.id.as_deref().unwrap_or_default(), setup), &[]).await?;
        let installed = pip.install(&mut packer, report).await;
        let removed = pip.remove().await;
        let index = installed?;
        removed?;
        Ok((packer.finish()?, self.possible_keys()[index]))
    }
}
