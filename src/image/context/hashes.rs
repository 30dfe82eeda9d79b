//! Hashes of a context's contents, for telling a user what has changed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::{Context, Kind, Rules, unless_gone};
use crate::names::ContextDir;

/// Whether the path changes from run to run without being an input: `.git`, `__pycache__`, or a log at the top of the
/// context, where a run's own log usually is.
fn is_incidental(path: &Path) -> bool {
    let is_log =
        path.extension().is_some_and(|extension| ["log", "out", "err"].iter().any(|it| extension == *it));
    path.iter().any(|part| part == ".git" || part == "__pycache__")
        || is_log && path.iter().count() == 1 && path != Path::new("a.out")
}

/// One short hash for each file or directory at the top of the context, without what is under `skipped`.
pub async fn hash_top_entries(
    dir: ContextDir,
    rules: Rules,
    skipped: PathBuf,
) -> Result<BTreeMap<String, String>> {
    tokio::task::spawn_blocking(move || {
        let (context, _) = Context::list(dir, &rules)?;
        let mut hashers = BTreeMap::<String, blake3::Hasher>::new();
        let counted =
            context.entries.iter().filter(|it| !it.path.starts_with(&skipped) && !is_incidental(&it.path));
        for entry in counted.filter(|entry| entry.kind != Kind::Directory) {
            let (top, file) =
                (entry.path.iter().next().unwrap_or_default(), context.dir.path().join(&entry.path));
            let hasher = hashers.entry(top.to_string_lossy().into_owned()).or_default();
            writeln!(hasher, "{:?} {} {:?}", entry.path, entry.size, fs::read_link(&file).ok())?;
            if entry.kind == Kind::File {
                unless_gone(File::open(&file).and_then(|content| hasher.update_reader(content).map(drop)))
                    .with_context(|| format!("cannot read {}", file.display()))?;
            }
        }
        Ok(hashers.into_iter().map(|(name, it)| (name, it.finalize().to_hex()[..12].to_owned())).collect())
    })
    .await?
}
