//! The files of ours that go into the results: the compose file, the XML files and a Dockerfile.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::engine::Engine;
use crate::image::local;
use crate::labels;
use crate::plan::{COMPOSE_FILE, Files, Record};
use crate::results::write_file;
use crate::run::Session;

/// `planned` is the plan's files, if this client made them.
pub async fn gather(session: &Session, record: &Record, planned: Option<&Files>) -> Result<Files> {
    let saved = async {
        match planned {
            Some(files) => Ok(files.clone()),
            None => session.cluster.backend.saved_files(record).await,
        }
    };
    let (files, dockerfile) = tokio::join!(saved, dockerfile(&session.cluster.engine, record));
    let mut files = files?;
    files.retain(|name, _| name.ends_with(".xml") || name == COMPOSE_FILE);
    files.insert("Dockerfile".into(), dockerfile.into_bytes());
    Ok(files)
}

pub fn write(files: &Files, results: &Path, context: &Path) -> Result<()> {
    files.iter().try_for_each(|(name, content)| {
        let path = if name == COMPOSE_FILE { results.join(name) } else { free_name(context, name) };
        write_file(&path, &content[..])
    })
}

/// The user's file keeps its name, and ours gives way.
fn free_name(dir: &Path, name: &str) -> PathBuf {
    let mut name = name.to_owned();
    while dir.join(&name).symlink_metadata().is_ok() {
        name.insert_str(0, "runcompss-docker.");
    }
    dir.join(name)
}

/// No Dockerfile made the image; this is one that makes the same files.
async fn dockerfile(engine: &Engine, record: &Record) -> String {
    let inspect = async |name| engine.docker.inspect_image(name).await;
    let image = match inspect(&record.image).await {
        Ok(image) => Some(image),
        Err(_) => inspect(record.image_digest()).await.ok(),
    };
    let quoted = |text: String| serde_json::Value::from(text).to_string().replace('$', r"\\$");
    let label = |name| image.as_ref().and_then(|image| local::label_of(image, name));
    let (base, requirements) = match &record.sent {
        Some(sent) => (Some(record.image.clone()), sent.requirements.clone()),
        None => (label(labels::BASE), label(labels::REQUIREMENTS)),
    };
    let packages = requirements.map(|name| format!("# With the packages of {name}\n")).unwrap_or_default();
    let subject = if record.sent.is_some() { format!("run {}", record.run) } else { record.image.clone() };
    match base {
        Some(base) => format!(
            "# The files of {subject}\n{packages}FROM {base}\nCOPY [\".\", {}]\n",
            quoted(record.context.to_string())
        ),
        None => format!("# The image of run {}\nFROM {}\n", record.run, record.image),
    }
}
