//! The user's own folders, by the XDG rules.

use std::env;
use std::path::PathBuf;

fn path_from_env(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// If the user has no home directory, returns a path under `/dev/null`, where every read and write fails.
fn in_home(name: &str) -> PathBuf {
    env::home_dir().filter(|home| home.is_absolute()).unwrap_or("/dev/null".into()).join(name)
}

pub fn cache_dir() -> PathBuf {
    path_from_env("XDG_CACHE_HOME").unwrap_or_else(|| in_home(".cache"))
}

pub fn config_dir() -> PathBuf {
    path_from_env("XDG_CONFIG_HOME").unwrap_or_else(|| in_home(".config"))
}

pub fn runtime_dir() -> Option<PathBuf> {
    path_from_env("XDG_RUNTIME_DIR")
}
