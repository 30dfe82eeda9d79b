//! The generated files that go into the results: the compose file, the XML files, a Dockerfile and the lock file.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::engine::Engine;
use crate::image::local;
use crate::labels;
use crate::plan::{COMPOSE_FILE, Files, Record, Sent};
use crate::results::dockerfile::{self, Parts};
use crate::results::{LOCK_FILE, write_file};
use crate::run::Session;

/// `planned` is the plan's files, if this client made them. `lock` lists the packages that were installed.
pub async fn gather(
    session: &Session,
    record: &Record,
    planned: Option<&Files>,
    lock: &str,
) -> Result<Files> {
    let saved = async {
        match planned {
            Some(files) => Ok(files.clone()),
            None => session.cluster.backend.saved_files(record).await,
        }
    };
    let (files, dockerfile) = tokio::join!(saved, dockerfile(&session.cluster.engine, record, lock));
    let mut files = files?;
    files.retain(|name, _| name.ends_with(".xml") || name == COMPOSE_FILE);
    files.insert("Dockerfile".into(), dockerfile.into_bytes());
    files.extend((!lock.is_empty()).then(|| (LOCK_FILE.into(), lock.into())));
    Ok(files)
}

pub fn write(files: &Files, results: &Path, context: &Path) -> Result<()> {
    files.iter().try_for_each(|(name, content)| {
        let path = if name == COMPOSE_FILE || name == LOCK_FILE {
            results.join(name)
        } else {
            free_name(context, name)
        };
        write_file(&path, &content[..])
    })
}

/// A path in `dir` for a generated file. If the user has a file of that name, the generated file gets a prefix.
fn free_name(dir: &Path, name: &str) -> PathBuf {
    let mut name = name.to_owned();
    while dir.join(&name).symlink_metadata().is_ok() {
        name.insert_str(0, "runcompss-docker.");
    }
    dir.join(name)
}

/// Reconstructs a Dockerfile: from the run's record if the context was uploaded, and otherwise from the image's labels.
async fn dockerfile(engine: &Engine, record: &Record, lock: &str) -> String {
    let inspect = async |name| engine.docker.inspect_image(name).await;
    let image = match inspect(&record.image).await {
        Ok(image) => Some(image),
        Err(_) => inspect(record.image_digest()).await.ok(),
    };
    let (label, context) =
        (|name| image.as_ref().and_then(|image| local::label_of(image, name)), &record.context);
    let parts = match (record.sent.clone(), label(labels::BASE)) {
        (Some(Sent { requirements, recipe }), _) => Parts {
            subject: format!("run {}", record.run),
            base: record.image.clone(),
            context,
            requirements,
            recipe,
        },
        (None, Some(base)) => {
            let recipe =
                label(labels::RECIPE).and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default();
            Parts {
                subject: record.image.clone(),
                base,
                context,
                requirements: label(labels::REQUIREMENTS),
                recipe,
            }
        }
        (None, None) => return format!("# The image of run {}\nFROM {}\n", record.run, record.image),
    };
    dockerfile::render(&parts, lock)
}
