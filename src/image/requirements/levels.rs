//! Which of a project's files decide what pip installs.
//!
//! A package's build is a program, and may read any file. So each file gets a level, and there is one cache key for
//! each level, which covers the files of that level and below. The install watches which files the build opens, and its
//! result is cached under the lowest key that covers them all. Guessing a file's level wrongly costs an extra install,
//! but never gives a stale result.

use std::collections::HashSet;
use std::path::Path;
use std::sync::LazyLock;

use regex::Regex;

use super::project::{Form, Item, Project, read_small};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// What the build is expected to read.
    Build,
    /// Data, and the state of the git repository.
    Other,
    /// An editable project's modules, which are imported from where they are.
    Module,
}

static BUILD_FILE: LazyLock<Regex> = LazyLock::new(|| {
    let names = r"setup\.(py|cfg)|pyproject\.toml|manifest\.in|pkg-info|cmakelists\.txt|meson\.\w+|cargo\.\w+|\.git\w+";
    let python = r"(hatch_|pdm_)?build\.py|versioneer\.py|_*(version|about)_*\.py";
    let texts =
        r"(readme|licen[cs]e|copying|notice|authors|version)(\.(md|rst|txt))?|.*requirements.*\.(txt|in)";
    Regex::new(&format!(r"(?i)^({names}|{python}|{texts}|.*\.(pyx|pxd|c|cc|cpp|h|hpp|f|f90|rs))$"))
        .expect("it is valid")
});
static WORD: LazyLock<Regex> = LazyLock::new(|| Regex::new(r"[\w.-]+").expect("it is valid"));
static IMPORT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?m)(?:attr\s*[:=]\s*["']?|^\s*(?:from|import)\s+)([\w.]+)"#).expect("it is valid")
});

fn name(path: &Path) -> &str {
    path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
}

fn is_in_git(path: &Path) -> bool {
    path.parent().is_some_and(|above| above.iter().any(|part| part == ".git"))
}

/// Whether the file's content goes into the cache keys. Inside `.git`, that is true only of the files that say which
/// commit, tags and tracked files the repository has.
pub fn content_affects_cache_key(path: &Path) -> bool {
    !is_in_git(path)
        || matches!(name(path), "HEAD" | "packed-refs" | "shallow" | "index")
            && !path.iter().any(|part| part == "logs")
        || ["refs/heads/", "refs/tags/"].iter().any(|refs| path.to_string_lossy().contains(refs))
}

pub struct Levels {
    is_editable: bool,
    /// The words in the build files, and in the package lists that the build files name.
    words: HashSet<String>,
    /// The path suffixes of the modules that the build imports.
    imported: Vec<String>,
    packages: HashSet<std::path::PathBuf>,
}

impl Levels {
    pub fn of(project: &Project, is_editable: bool) -> Self {
        let words_of = |text: &str| WORD.find_iter(text).map(|it| it.as_str().to_owned()).collect::<Vec<_>>();
        let mut words: HashSet<_> = words_of(&project.build_text).into_iter().collect();
        let is_list = |item: &&Item| name(&item.path).ends_with(".txt") && words.contains(name(&item.path));
        let lists: Vec<_> =
            project.items.iter().filter(is_list).map(|item| read_small(&item.source)).collect();
        words.extend(lists.iter().flat_map(|list| words_of(list)));
        // flit reads the version and the summary from the package itself.
        words.extend(project.build_text.contains("flit_core").then(|| "__init__.py".into()));

        let modules = IMPORT.captures_iter(&project.build_text).map(|found| found[1].replace('.', "/"));
        let with_parents = |module: String| {
            let all = Path::new(&module).ancestors().filter_map(Path::to_str).filter(|it| !it.is_empty());
            all.flat_map(|it| [format!("{it}.py"), format!("{it}/__init__.py")]).collect::<Vec<_>>()
        };
        let inits = project.items.iter().filter(|item| name(&item.path) == "__init__.py");
        let packages = inits.filter_map(|item| Some(item.path.parent()?.to_owned())).collect();
        Self { is_editable, words, imported: modules.flat_map(with_parents).collect(), packages }
    }

    pub fn level(&self, path: &Path) -> Level {
        let is_outside = path.starts_with("..");
        // Every package has an `__init__.py`, but a build reads only that of the top-level package.
        let is_inner_init =
            name(path) == "__init__.py" && path.strip_prefix("src").unwrap_or(path).iter().count() > 2;
        let is_named = !is_inner_init && self.words.contains(name(path))
            || self.imported.iter().any(|end| path.ends_with(end));
        match () {
            () if is_in_git(path) => Level::Other,
            () if is_named || !is_outside && (!self.is_editable || BUILD_FILE.is_match(name(path))) => {
                Level::Build
            }
            () if name(path).ends_with(".py") => Level::Module,
            () => Level::Other,
        }
    }

    /// Whether the item's name goes into every cache key. A build may list a folder, as it does to find the packages,
    /// without opening any file, so names matter too. The exceptions include a package's modules, which are found at
    /// import time, and logs, which come and go.
    pub fn covers_name(&self, item: &Item) -> bool {
        let is_in_package = item.path.parent().is_some_and(|above| self.packages.contains(above));
        let is_incidental = match name(&item.path).rsplit_once('.') {
            Some(("__init__", _)) => false,
            Some((_, "py")) => is_in_package,
            Some((_, extension)) => matches!(extension, "log" | "out" | "err"),
            None => false,
        };
        let is_elsewhere = is_in_git(&item.path) || item.path.starts_with("..");
        !is_elsewhere && (item.form != Form::File || !is_incidental)
    }
}
