//! The files of a project's folder, as pip on this machine would see them.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context as _, Result};
use regex::Regex;

use crate::image::context::{Context, Entry, Generated, Ignore, Kind, Rules, hazards, unless_gone};
use crate::names::{Memory, clean_path};
use crate::text::{self, some_of};

/// A linked folder that exceeds either of these limits is not given to pip: it may be a data set, which no build needs.
const LINKED_BYTES: u64 = 256 << 20;
const LINKED_ENTRIES: usize = 20_000;
/// The size limit for a file outside the project's folder. A build reads only small files there, such as a README or a
/// version file.
const LARGEST_OUTSIDE: u64 = 4 << 20;

static USES_GIT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"[_-]scm|\bscm|vcs|git.versioning|setuptools.git|miniver|versioneer|versioningit|dunamai|dynamic.versioning|\bpbr|["']git[ "']"#)
        .expect("it is valid")
});
static REFERS_TO_PARENT: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(
        r#"["' ]\.\.["'/]|pardir|parent\.parent|parents\[|dirname\((os\.)?(path\.)?dirname|search_parent"#,
    )
    .expect("it is valid")
});

#[derive(Debug, PartialEq)]
pub enum Form {
    File,
    Directory,
    Link(PathBuf),
}

pub struct Item {
    /// Relative to the project's folder, so it may start with `..`.
    pub path: PathBuf,
    /// The path from which the item is read. For a link that is followed, this is the path of the link.
    pub source: PathBuf,
    pub form: Form,
}

pub struct Project {
    pub items: Vec<Item>,
    /// The text of `setup.py`, `setup.cfg` and `pyproject.toml`.
    pub build_text: String,
    pub warnings: Vec<String>,
}

impl Project {
    /// Lists the project at `root`. `context` is the run's context directory.
    pub fn list(root: &Path, is_editable: bool, context: &Path) -> Result<Self> {
        let root = root.canonicalize().with_context(|| format!("cannot read {}", root.display()))?;
        let build_text = build_text(&root);
        let rules = Rules {
            generated: is_editable.then(|| Generated::in_project(&root)).into_iter().collect(),
            keeps_git: USES_GIT.is_match(&build_text),
            ..Rules::default()
        };
        let list = |folder: &Path| Context::list(folder.to_string_lossy().into_owned().try_into()?, &rules);
        let (own, left_out) = list(&root)?;
        let mut project = Self { items: Vec::new(), build_text, warnings: Vec::new() };
        project.add(&own, &root, rules.keeps_git, |_| true)?;

        let context = context.canonicalize().unwrap_or_default();
        let needs_more =
            REFERS_TO_PARENT.is_match(&project.build_text) || rules.keeps_git && !root.join(".git").exists();
        if let Some(top) = enclosing(&root, &context).filter(|top| needs_more && *top != root) {
            let (around, ignore) = (list(&top)?.0, Ignore::read(&context)?);
            let private: Vec<_> = hazards::private_paths(&around).into_iter().map(|(path, _)| path).collect();
            let is_wanted = |entry: &Entry| {
                let path = top.join(&entry.path);
                let is_ignored =
                    path.strip_prefix(&context).is_ok_and(|it| ignore.excludes(&it.to_string_lossy()));
                let is_private = private.iter().any(|it| entry.path.starts_with(it));
                match entry.path.starts_with(".git") {
                    true => rules.keeps_git,
                    false => {
                        !path.starts_with(&root)
                            && !is_ignored
                            && !is_private
                            && entry.size <= LARGEST_OUTSIDE
                    }
                }
            };
            project.add(&around, &root, rules.keeps_git, is_wanted)?;
        }

        // Warn if `.dockerignore` hides package data from pip. An editable project gets no warning: it runs from the
        // context's files, where `.dockerignore` is meant to apply.
        let is_package_data = |path: &&PathBuf| {
            path.ancestors().skip(1).any(|above| own.find(&above.join("__init__.py")).is_some())
                && !path.ends_with("__pycache__")
                && path.extension().is_none_or(|extension| extension != "pyc")
        };
        let lost: Vec<_> =
            left_out.ignored.iter().filter(is_package_data).map(|it| it.to_string_lossy()).collect();
        if !lost.is_empty() && !is_editable {
            let file = root.join(".dockerignore");
            project.warnings.push(format!(
                "{} keeps files of a package from pip: {}",
                file.display(),
                some_of(lost)
            ));
        }
        Ok(project)
    }

    fn add(
        &mut self,
        listed: &Context,
        root: &Path,
        uses_git: bool,
        is_wanted: impl Fn(&Entry) -> bool,
    ) -> Result<()> {
        let (top, mut skipped) = (listed.dir.path(), None::<&Path>);
        for entry in listed.entries.iter().filter(|entry| is_wanted(entry)) {
            if skipped.is_some_and(|directory| entry.path.starts_with(directory)) {
                continue;
            }
            let source = top.join(&entry.path);
            let path = relative(&source, root);
            let form = match entry.kind {
                Kind::Directory
                    if listed.is_environment(&entry.path) || entry.path.ends_with("__pycache__") =>
                {
                    skipped = Some(&entry.path);
                    continue;
                }
                Kind::Directory => Form::Directory,
                Kind::File => Form::File,
                Kind::Link => match unless_gone(fs::read_link(&source))? {
                    Some(target)
                        if top != root
                            || !source.exists()
                            || leads_to_listed(listed, &entry.path, &target) =>
                    {
                        Form::Link(target)
                    }
                    _ => {
                        self.follow(path, source, top);
                        continue;
                    }
                },
            };
            if uses_git && form == Form::File && entry.path.ends_with(".git") {
                self.add_git_directory(&source, (root, top));
            }
            self.items.push(Item { path, source, form });
        }
        Ok(())
    }

    /// Adds what a link leads to, in the link's place.
    fn follow(&mut self, path: PathBuf, source: PathBuf, top: &Path) {
        let (mut items, mut bytes) = (Vec::new(), 0);
        let mut pending = vec![(path, source.clone(), vec![top.to_owned()])];
        while let Some((path, file, mut above)) = pending.pop() {
            let (Ok(metadata), Ok(real)) = (file.metadata(), file.canonicalize()) else { continue };
            if metadata.is_file() {
                bytes += metadata.len();
                items.push(Item { path, source: file, form: Form::File });
            } else if metadata.is_dir() && !above.iter().any(|earlier| earlier.starts_with(&real)) {
                above.push(real);
                let entries = fs::read_dir(&file).into_iter().flatten().flatten().take(LINKED_ENTRIES + 1);
                let mut names: Vec<_> = entries.map(|entry| entry.file_name()).collect();
                names.sort_by(|a, b| b.cmp(a));
                pending.extend(names.iter().map(|name| (path.join(name), file.join(name), above.clone())));
                items.push(Item { path, source: file, form: Form::Directory });
            }
            if source.is_dir() && (bytes > LINKED_BYTES || items.len() + pending.len() > LINKED_ENTRIES) {
                return self.warnings.push(format!(
                    "{} leads to more than {} or {LINKED_ENTRIES} files, and is not given to pip. If it is package \
                     data, move it into the project; otherwise list it in the project's .dockerignore",
                    source.display(),
                    Memory(LINKED_BYTES)
                ));
            }
        }
        self.items.extend(items);
    }

    /// In a submodule or a linked work tree, `.git` is a file that names the real git directory. This adds that
    /// directory.
    fn add_git_directory(&mut self, file: &Path, (root, top): (&Path, &Path)) {
        let text = read_small(file);
        let Some(named) = text.trim().strip_prefix("gitdir: ").zip(file.parent()) else { return };
        let own = clean_path(&named.1.join(named.0));
        let common = clean_path(&own.join(read_small(&own.join("commondir")).trim()));
        if !common.starts_with(top) {
            self.follow(relative(&common, root), common, top);
        }
    }
}

/// The text of the project's build files, without comment lines.
fn build_text(root: &Path) -> String {
    let text =
        ["setup.py", "setup.cfg", "pyproject.toml"].map(|name| read_small(&root.join(name))).join("\n");
    text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with('#')).collect()
}

impl Generated {
    /// What an editable install writes into the project at `root`.
    pub fn in_project(root: &Path) -> Self {
        static VERSION_FILE: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r#"(?:write_to|version[_-]file)["']?\s*[=:]\s*["']([^"']+\.py)["']"#)
                .expect("it is valid")
        });
        let text = build_text(root);
        // Only these tools write the version file. Others have a setting of the same name for a file that they read.
        let is_written = ["scm", "hatch-vcs"].iter().any(|tool| text.contains(tool));
        let version_file =
            VERSION_FILE.captures(&text).filter(|_| is_written).map(|found| root.join(&found[1]));
        Self { project: root.to_owned(), version_file }
    }
}

/// The file's text, up to 1 MiB. Empty if it is not a regular file or cannot be read.
pub fn read_small(file: &Path) -> String {
    let bytes = file.is_file().then(|| text::read_bytes(file, 1 << 20).ok()).flatten().unwrap_or_default();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// For a build that reads files above its project: the git repository around it, or else the context.
fn enclosing(root: &Path, context: &Path) -> Option<PathBuf> {
    let home = std::env::home_dir().and_then(|home| home.canonicalize().ok());
    let mut below_home =
        root.ancestors().take_while(|dir| Some(*dir) != home.as_deref() && dir.parent().is_some());
    let repository = below_home.find(|dir| dir.join(".git").exists()).map(Path::to_owned);
    repository.or((context.is_absolute() && root.starts_with(context)).then(|| context.to_owned()))
}

/// Whether the link's target is among the listed files, so that the link can be copied as a link.
fn leads_to_listed(listed: &Context, link: &Path, target: &Path) -> bool {
    let reached = clean_path(&link.parent().unwrap_or(link).join(target));
    let is_link = |path| listed.find(path).is_some_and(|entry| entry.kind == Kind::Link);
    reached.as_os_str().is_empty() || listed.find(&reached).is_some() || reached.ancestors().any(is_link)
}

fn relative(path: &Path, from: &Path) -> PathBuf {
    let mut steps = from.ancestors().enumerate();
    let found = steps.find_map(|(ups, above)| Some((ups, path.strip_prefix(above).ok()?)));
    found.map(|(ups, rest)| Path::new(&"../".repeat(ups)).join(rest)).unwrap_or_default()
}
