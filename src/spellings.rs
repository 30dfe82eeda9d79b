//! The other paths that lead into a context on this machine, through symbolic links.
//!
//! A shell's `$PWD` keeps the links that led to a directory, and the kernel's working directory resolves them.
//! So `--c=.` and `$(pwd)/main.py` can spell one directory in two ways.

use std::collections::BTreeSet;
use std::env;
use std::path::{Path, PathBuf};

use crate::names::{ContextDir, clean_path};

/// The most paths that `links` examines, since each one costs a file system lookup.
const MAX_PATHS: usize = 1000;

/// A path outside the context, and the directory in the context that it leads to.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Link {
    pub path: PathBuf,
    pub target: PathBuf,
}

/// Finds the shortest prefix of `path` that is not spelled as a path in the context, but resolves to one.
fn link_in(context: &ContextDir, path: &Path) -> Option<Link> {
    let (real, path) = (context.path().canonicalize().ok()?, clean_path(path));
    if path.starts_with(context.path()) {
        return None;
    }
    path.ancestors().collect::<Vec<_>>().into_iter().rev().find_map(|start| {
        let target = clean_path(&context.path().join(start.canonicalize().ok()?.strip_prefix(&real).ok()?));
        (!context.path().starts_with(start)).then(|| Link { path: start.to_owned(), target })
    })
}

/// Returns `path` relative to the context, even if it gets there through a link, or `None` if it is outside. A relative
/// `path` is resolved from the context.
pub fn inside(context: &ContextDir, path: &Path) -> Option<PathBuf> {
    let path = clean_path(&context.path().join(path));
    let path = match link_in(context, &path) {
        Some(link) => link.target.join(path.strip_prefix(&link.path).ok()?),
        None => path,
    };
    path.strip_prefix(context.path()).ok().map(clean_path)
}

/// The working directory as the shell spells it.
pub fn shell_directory() -> Option<PathBuf> {
    let path = PathBuf::from(env::var_os("PWD")?);
    (path.is_absolute() && path.canonicalize().ok()? == env::current_dir().ok()?).then_some(path)
}

/// The links that the containers need so that these paths work there too: the context's real path, the shell's working
/// directory, and any absolute path in `words`.
pub fn links<'a>(context: &ContextDir, words: impl Iterator<Item = &'a String>) -> Vec<Link> {
    let Ok(real) = context.path().canonicalize() else { return Vec::new() };
    let shells = shell_directory().unwrap_or("/".into());
    let from_above = |above: &Path| Some(above.join(real.strip_prefix(above.canonicalize().ok()?).ok()?));
    let typed = words.flat_map(|word| word.split(['=', ':', ','])).filter(|part| part.starts_with('/'));
    let paths =
        shells.ancestors().filter_map(from_above).chain([shells.clone()]).chain(typed.map(PathBuf::from));
    let found = paths.take(MAX_PATHS).filter_map(|path| link_in(context, &path));
    found
        .filter(|link| link.path.to_str().and(link.target.to_str()).is_some())
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect()
}
