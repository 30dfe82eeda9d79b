use std::path::{Component, Path, PathBuf};

/// Removes `.`, `..` and doubled or trailing slashes without looking at the disk.
pub fn clean_path(path: &Path) -> PathBuf {
    let mut clean = PathBuf::new();
    for part in path.components() {
        match (part, clean.components().next_back()) {
            (Component::CurDir, _) | (Component::ParentDir, Some(Component::RootDir)) => {}
            (Component::ParentDir, Some(Component::Normal(_))) => _ = clean.pop(),
            _ => clean.push(part),
        }
    }
    clean
}

/// Returns `path` relative to `from`, without looking at the disk. Both must be clean and absolute.
pub fn relative_path(path: &Path, from: &Path) -> PathBuf {
    let shared = path.iter().zip(from).take_while(|(one, other)| one == other).count();
    let way: PathBuf =
        from.iter().skip(shared).map(|_| "..".as_ref()).chain(path.iter().skip(shared)).collect();
    if way.as_os_str().is_empty() { ".".into() } else { way }
}
