//! `--requirements`: Python packages and bytecode, made once by the base image's own pip and Python.
//!
//! The result is a tar of files to add to the base. A key names it, wherever it is kept: in a volume, in an
//! image in an engine, or as a layer in a registry.

mod inputs;
mod pip;
mod read;
mod secrets;
mod syntax;

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use bollard::models::ImageInspect;
use serde_json::{Value, json};

pub use inputs::Requirements;

use super::layer::gzip::{Blob, Effort, Packer};
use super::local::cache::{self, Kind, Volume};
use crate::engine::Engine;
use crate::report::Report;
use pip::Pip;

impl Requirements {
    /// `base` is an image's configuration.
    pub async fn key(&self, base: &Value) -> Result<String> {
        let layers_and_env =
            json!([base["rootfs"]["diff_ids"], base["config"]["Env"].as_array().unwrap_or(&Vec::new())]);
        let wanted = self.clone();
        let hash = move || {
            let mut hasher = blake3::Hasher::new();
            write!(
                hasher,
                "{}",
                json!([pip::SCRIPT, layers_and_env, wanted.choices, wanted.python, wanted.path])
            )?;
            wanted.hash_packages(&mut hasher)?;
            Ok(hasher.finalize().to_hex()[..20].to_owned())
        };
        tokio::task::spawn_blocking(hash).await?
    }

    /// A branch or an unpinned version may have moved on since.
    pub fn tell_of_reuse(&self, report: &Report) {
        report.step(&format!("Reusing the packages of {}; any edit to it installs them afresh", self.name));
    }
}

/// As `docker/launch/supply.sh` reads it. The packages never leave the cluster.
pub async fn into_volume(
    engine: &Engine,
    wanted: &Requirements,
    base: &ImageInspect,
    report: &Report,
) -> Result<Volume> {
    let key = wanted.key(&super::local::config_of(base)).await?;
    let volume = Volume::new(Kind::Packages, &key);
    let pip = Pip::create(engine, wanted, base.id.as_deref().unwrap_or_default(), Some(&volume)).await?;
    let install = async {
        if pip.finds_parcel().await? {
            wanted.tell_of_reuse(report);
        } else {
            pip.install(&key, &mut io::sink(), report).await?;
            cache::trim(engine, Kind::Packages, &volume.name).await;
        }
        anyhow::Ok(())
    };
    let installed = install.await;
    let removed = pip.remove().await;
    if installed.is_err() {
        volume.drop_if_unused(engine, Duration::ZERO).await;
    }
    installed.and(removed).map(|()| volume)
}

/// `base` is an image that the engine has.
pub async fn into_layer(
    engine: &Engine,
    wanted: &Requirements,
    base: &ImageInspect,
    (key, effort): (&str, Effort),
    report: &Report,
) -> Result<Blob> {
    let mut packer = Packer::new(effort)?;
    let pip = Pip::create(engine, wanted, base.id.as_deref().unwrap_or_default(), None).await?;
    let installed = pip.install(key, &mut packer, report).await;
    installed.and(pip.remove().await)?;
    Ok(packer.finish()?)
}
