//! Brings the master's files into a staged results folder.

use std::io::BufReader;
use std::path::{Path, PathBuf};

use anyhow::Result;
use flate2::read::GzDecoder;
use tokio::task::spawn_blocking;

use super::Session;
use super::download::download;
use super::frames::Channel;
use super::spools::Spools;
use crate::engine::Engine;
use crate::image::local;
use crate::labels;
use crate::plan::{COMPOSE_FILE, Files, Record};
use crate::results::{self, LOGS_DIR, STDERR_LOG, STDOUT_LOG, Staging, unpack, write_file};

/// Where the context directory and the runtime's logs can be had.
pub enum Source<'a> {
    Container {
        id: &'a str,
        log_dir: &'a str,
    },
    /// They came through the log.
    Spools,
    /// Only the output is left.
    Nowhere,
}

pub async fn collect(
    session: &Session,
    record: &Record,
    source: Source<'_>,
    spools: &mut Spools,
    files: Option<Files>,
    staging: &Staging,
) -> Result<()> {
    let engine = &session.cluster.engine;
    let context = staging.path().join(results::context_folder(&record.context));
    let logs = staging.path().join(LOGS_DIR);
    for (channel, name) in [(Channel::Stdout, STDOUT_LOG), (Channel::Stderr, STDERR_LOG)] {
        write_file(&staging.path().join(name), spools.read(channel)?)?;
    }
    let saved = async {
        if let Some(files) = files { Ok(files) } else { session.cluster.backend.saved_files(record).await }
    };
    let fetch = async {
        match source {
            Source::Container { id, log_dir } => {
                let path = record.context.to_string();
                let (first, second) =
                    tokio::join!(download(engine, id, &path, &context), download(engine, id, log_dir, &logs));
                first.and(second)
            }
            Source::Spools => {
                for (channel, into) in [(Channel::Context, context.clone()), (Channel::Logs, logs.clone())] {
                    if let Some(archive) = spools.archive(channel)? {
                        spawn_blocking(move || unpack(BufReader::new(GzDecoder::new(archive)), &into))
                            .await??;
                    }
                }
                Ok(())
            }
            Source::Nowhere => Ok(()),
        }
    };
    let (fetched, files, dockerfile) = tokio::join!(fetch, saved, dockerfile(engine, record));
    let mut files = fetched.and(files)?;

    [&context, &logs].into_iter().try_for_each(std::fs::create_dir_all)?;
    if let Some(compose) = files.remove(COMPOSE_FILE) {
        write_file(&staging.path().join(COMPOSE_FILE), &compose[..])?;
    }
    files.retain(|name, _| name.ends_with(".xml"));
    files.insert("Dockerfile".into(), dockerfile.into_bytes());
    files.iter().try_for_each(|(name, content)| write_file(&free_name(&context, name), &content[..]))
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
    match image.and_then(|image| local::label_of(&image, labels::BASE)) {
        Some(base) => format!(
            "# The files of {}\nFROM {base}\nCOPY [\".\", {}]\n",
            record.image,
            quoted(record.context.to_string())
        ),
        None => format!("# The image of run {}\nFROM {}\n", record.run, record.image),
    }
}
