//! Finds the file that the user probably meant by a mistyped name.

use std::collections::VecDeque;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The search stops after this many directory entries: a context may hold millions, and the result is only a
/// suggestion.
const MAX_ENTRIES: usize = 20_000;

/// Files under `root` with one of these extensions, relative to it, the shallowest first.
pub fn source_files(root: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    files_where(root, |path| extensions.iter().any(|it| path.extension() == Some(it.as_ref())))
}

/// Hidden folders are passed over.
fn files_where(root: &Path, is_wanted: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let (mut files, mut folders, mut budget) = (Vec::new(), VecDeque::from([PathBuf::new()]), MAX_ENTRIES);
    while let Some(folder) = folders.pop_front() {
        for entry in fs::read_dir(root.join(&folder)).into_iter().flatten().flatten().take(budget) {
            budget -= 1;
            let (name, Ok(kind)) = (entry.file_name(), entry.file_type()) else { continue };
            let path = folder.join(&name);
            if kind.is_dir() && !name.as_encoded_bytes().starts_with(b".") {
                folders.push_back(path);
            } else if kind.is_file() && is_wanted(&path) {
                files.push(path);
            }
        }
    }
    files.sort_by_cached_key(|path| (path.components().count(), path.clone()));
    files
}

/// The file with that extension whose name is closest to `typed`. If none is close, the only such file directly in
/// `root`.
pub fn nearest_file(root: &Path, extension: &str, typed: &str) -> Option<String> {
    let files = source_files(root, &[extension]);
    let at_top: Vec<_> = files.iter().filter(|file| file.components().count() == 1).collect();
    let only = at_top.first().copied().filter(|_| at_top.len() == 1 && !typed.starts_with('/'));
    nearest_of(&files, typed).or(only).map(|file| file.display().to_string())
}

/// The executable file whose name is closest to the typed one.
pub fn nearest_program(root: &Path, typed: &str) -> Option<String> {
    let is_executable = |path: &Path| root.join(path).metadata().is_ok_and(|it| it.mode() & 0o111 != 0);
    nearest_of(&files_where(root, is_executable), typed).map(|file| file.display().to_string())
}

fn nearest_of<'a>(files: &'a [PathBuf], typed: &str) -> Option<&'a PathBuf> {
    let stem = |path: &Path| path.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
    let wanted = stem(Path::new(typed));
    let distance = |file: &PathBuf| strsim::damerau_levenshtein(&stem(file), &wanted);
    files.iter().min_by_key(|file| distance(file)).filter(|file| distance(file) <= wanted.len().div_ceil(3))
}
