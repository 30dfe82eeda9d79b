//! A requirements file with all that it refers to on this machine, and the variables that pip gets.
//!
//! The files go to the same paths in pip's container, so that pip finds them as it would here.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::secrets::{self, Secrets};
use super::syntax::{self, Reference};
use crate::error::hinted;
use crate::image::context::{Context, Kind};
use crate::names::{ContextDir, clean_path};
use crate::text::{self, nearest_file};

const FILE_LIMIT: u64 = 4 << 20;
/// How the names end of the files that an editable install is built from.
const BUILT_FROM: [&str; 12] = [
    "setup.py",
    "setup.cfg",
    "pyproject.toml",
    "requirements.txt",
    ".pyx",
    ".pxd",
    ".c",
    ".cpp",
    ".h",
    ".f",
    ".f90",
    ".rs",
];
const MOST_FILES: usize = 100;
/// pip's variables that choose packages, and those that only say how to reach them.
const CHOOSING: [&str; 9] = [
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
    "PIP_NO_INDEX",
    "PIP_FIND_LINKS",
    "PIP_CONSTRAINT",
    "PIP_PRE",
    "PIP_ONLY_BINARY",
    "PIP_NO_BINARY",
    "PIP_PREFER_BINARY",
];
const REACHING: [&str; 7] = [
    "PIP_TRUSTED_HOST",
    "PIP_CERT",
    "PIP_CLIENT_CERT",
    "PIP_PROXY",
    "PIP_RETRIES",
    "PIP_TIMEOUT",
    "PIP_DEFAULT_TIMEOUT",
];

#[derive(Debug, Clone)]
enum Input {
    /// Decoded, since pip reads fewer encodings than people save.
    Text(String),
    /// A package or a project, whose bytes decide what is installed.
    Package(PathBuf),
    /// A project whose Python files stay where they are, and so decide nothing.
    Editable(PathBuf),
    /// A directory in which pip looks for archives, or a page that lists them.
    Links(PathBuf),
    Certificate(PathBuf),
}

#[derive(Debug, Clone)]
pub struct Requirements {
    /// As the user wrote it.
    pub name: String,
    pub(super) file: PathBuf,
    pub(super) directory: PathBuf,
    pub(super) env: BTreeMap<String, String>,
    pub(super) secrets: Secrets,
    /// Each file and variable that chooses packages, with no logins.
    pub(super) choices: Vec<String>,
    /// Whether there is any package to install.
    pub(super) names_packages: bool,
    pub(super) python: String,
    /// The run's own, in which that Python is looked for.
    pub(super) path: Option<String>,
    /// With their paths in the container, in the order in which they are named.
    inputs: Vec<(PathBuf, Input)>,
    /// Those with a login in them.
    pub private_files: Vec<PathBuf>,
}

struct Reader<'a> {
    found: Requirements,
    context: &'a ContextDir,
    variable: &'a dyn Fn(&str) -> Option<String>,
}

impl Requirements {
    pub fn read(
        file: &Path,
        directory: &Path,
        context: &ContextDir,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        let (name, source) = (file.display().to_string(), directory.join(file));
        if !source.exists() {
            let nearest = nearest_file(directory, &name).map(|it| format!("did you mean {it}?"));
            let in_context = context.path().join(file);
            let hint = match in_context.exists() {
                true => format!(
                    "the path starts at the working directory; did you mean {}?",
                    in_context.display()
                ),
                false => nearest.unwrap_or("name a file that lists one package on each line".into()),
            };
            return Err(hinted(format!("the requirements file {name} does not exist"), hint));
        }
        // The container has its own /dev, so a pipe such as <(...) needs another name there.
        let is_special = source.starts_with("/dev") || source.starts_with("/proc");
        let place = if is_special && !source.is_file() {
            directory.join(".requirements")
        } else {
            clean_path(&source)
        };
        let found = Self {
            name,
            file: place.clone(),
            directory: directory.to_owned(),
            env: BTreeMap::new(),
            secrets: Secrets::default(),
            choices: Vec::new(),
            names_packages: false,
            python: "python3".into(),
            path: None,
            inputs: Vec::new(),
            private_files: Vec::new(),
        };
        let mut reader = Reader { found, context, variable };
        reader.add_text(&source, place)?;
        reader.add_variables()?;
        Ok(reader.found)
    }

    /// For a run that chooses its Python.
    pub fn install_into(&mut self, python: Option<&str>, path: Option<&String>) {
        self.python = python.unwrap_or(&self.python).to_owned();
        self.path = path.cloned();
    }

    pub(super) fn editable(&self) -> Vec<String> {
        let projects = self.inputs.iter().filter(|(_, input)| matches!(input, Input::Editable(_)));
        projects.map(|(place, _)| place.to_string_lossy().into_owned()).collect()
    }

    /// A project whose .dockerignore keeps files from pip.
    pub(super) fn filtered_project(&self) -> Option<&Path> {
        self.inputs.iter().find_map(|(place, input)| match input {
            Input::Package(root) | Input::Editable(root) if root.join(".dockerignore").is_file() => {
                Some(&**place)
            }
            _ => None,
        })
    }

    pub fn file_name(&self) -> String {
        self.name.rsplit('/').next().unwrap_or_default().replace(char::is_control, " ")
    }

    /// Of the packages on this machine. It is the same wherever they lie.
    pub(super) fn hash_packages(&self, hasher: &mut blake3::Hasher) -> Result<()> {
        for (_, input) in &self.inputs {
            let (Input::Package(root) | Input::Editable(root) | Input::Links(root)) = input else { continue };
            for (inside, file) in input.files(root)? {
                let name = inside.to_string_lossy();
                let counts =
                    !matches!(input, Input::Editable(_)) || BUILT_FROM.iter().any(|it| name.ends_with(it));
                if counts && !inside.iter().any(|name| name == ".git" || name == "__pycache__") {
                    let content = File::open(&file)
                        .and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
                    let content = content.with_context(|| format!("cannot read {}", file.display()))?;
                    writeln!(hasher, "{inside:?} {content}")?;
                }
            }
        }
        Ok(())
    }

    /// Everything, for the container's root.
    pub(super) fn append_to(&self, tar: &mut tar::Builder<impl Write>) -> Result<()> {
        append_text(tar, &self.directory.join(".runcompss-docker"), "")?; // for the directory to exist
        for (place, input) in &self.inputs {
            match input {
                Input::Text(text) => append_text(tar, place, text)?,
                Input::Package(root)
                | Input::Editable(root)
                | Input::Links(root)
                | Input::Certificate(root) => {
                    for (inside, file) in input.files(root)? {
                        let place = clean_path(&place.join(inside));
                        // A project may hold the requirements file, and ours is the one to read.
                        if !self
                            .inputs
                            .iter()
                            .any(|(other, it)| *other == place && matches!(it, Input::Text(_)))
                        {
                            tar.append_path_with_name(&file, place.strip_prefix("/")?)
                                .with_context(|| format!("cannot read {}", file.display()))?;
                        }
                    }
                }
            }
        }
        Ok(())
    }
}

pub(super) fn append_text(tar: &mut tar::Builder<impl Write>, place: &Path, text: &str) -> Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_mode(0o644);
    header.set_size(text.len() as u64);
    Ok(tar.append_data(&mut header, place.strip_prefix("/")?, text.as_bytes())?)
}

impl Input {
    /// Each file's path inside the root, and on this machine. Links to files are followed.
    fn files(&self, root: &Path) -> Result<Vec<(PathBuf, PathBuf)>> {
        let mut inside: Vec<PathBuf> = match self {
            Self::Links(_) if root.is_dir() => {
                let listing =
                    fs::read_dir(root).with_context(|| format!("cannot read {}", root.display()))?;
                let names = listing.flatten().map(|entry| entry.file_name());
                names.filter(|name| syntax::is_archive(&name.to_string_lossy())).map(Into::into).collect()
            }
            _ if root.is_dir() => {
                let (listed, _) =
                    Context::list(root.canonicalize()?.to_string_lossy().into_owned().try_into()?, &[])?;
                listed
                    .entries
                    .into_iter()
                    .filter(|it| it.kind != Kind::Directory)
                    .map(|it| it.path.into())
                    .collect()
            }
            _ => return Ok(vec![(PathBuf::new(), root.to_owned())]),
        };
        inside.sort();
        Ok(inside
            .into_iter()
            .map(|it| (it.clone(), root.join(it)))
            .filter(|(_, file)| file.is_file())
            .collect())
    }
}

impl Reader<'_> {
    fn add_text(&mut self, source: &Path, place: PathBuf) -> Result<()> {
        let texts = || self.found.inputs.iter().filter(|(_, input)| matches!(input, Input::Text(_)));
        if texts().any(|(known, _)| *known == place) {
            return Ok(());
        }
        if texts().count() == MOST_FILES {
            return Err(hinted(
                format!("the requirements name more than the limit of {MOST_FILES} files"),
                "join some of them",
            ));
        }
        let text = text::read(source, FILE_LIMIT)?;
        self.found.private_files.extend(secrets::has_login(&text).then(|| source.to_owned()));
        self.found.inputs.push((place.clone(), Input::Text(text.clone())));
        self.choose(&text); // with its comments, so that any edit installs afresh
        let beside = place.parent().unwrap_or(&place);
        for line in syntax::logical_lines(&text) {
            let line = syntax::expand(&line, |name| {
                let value = (self.variable)(name)?;
                self.found.secrets.add(&value);
                self.found.env.insert(name.to_owned(), value.clone());
                Some(value)
            });
            let option = line.split([' ', '=']).next().unwrap_or_default();
            let is_far_file =
                ["-r", "--requirement"].iter().any(|it| option.starts_with(it)) && line.contains("://");
            self.found.names_packages |= !line.starts_with('-')
                || option.starts_with("-e")
                || option.starts_with("--ed")
                || is_far_file;
            self.choose(&line);
            for reference in syntax::references(&line) {
                self.follow(reference, beside)
                    .with_context(|| format!("cannot follow {}", source.display()))?;
            }
        }
        Ok(())
    }

    fn choose(&mut self, text: &str) {
        self.found.secrets.add_logins(text);
        self.found.choices.push(secrets::without_logins(text));
    }

    /// A package that is not here may be in the base, and pip will say if it is not.
    fn follow(&mut self, reference: Reference, beside: &Path) -> Result<()> {
        let directory = &self.found.directory;
        let (source, input): (_, fn(_) -> _) = match reference {
            Reference::File(path) if Path::new(&path).is_absolute() && !Path::new(&path).exists() => {
                self.found.names_packages = true;
                return Ok(());
            }
            Reference::File(path) => {
                return self.add_text(&beside.join(&path), clean_path(&beside.join(&path)));
            }
            Reference::Links(path) if beside.join(&path).exists() => (beside.join(path), Input::Links),
            Reference::Links(path) => (directory.join(path), Input::Links),
            Reference::Path(path) => (directory.join(path), Input::Package),
            Reference::Editable(path) => {
                let project = clean_path(&directory.join(&path));
                if !project.starts_with(self.context.path()) {
                    return Err(hinted(
                        format!(
                            "-e {path} is outside the context, so the containers would not have its code"
                        ),
                        "leave out the -e, or move the project into the context",
                    ));
                }
                // What is installed is a pointer to that very path.
                self.found.choices.push(project.display().to_string());
                (project, Input::Editable)
            }
        };
        self.add_path(source, input);
        Ok(())
    }

    fn add_path(&mut self, source: PathBuf, input: fn(PathBuf) -> Input) {
        self.found.inputs.extend(source.exists().then(|| (clean_path(&source), input(source))));
    }

    fn add_variables(&mut self) -> Result<()> {
        let directory = self.found.directory.clone();
        for name in CHOOSING.into_iter().chain(REACHING) {
            let Some(value) = (self.variable)(name).filter(|value| !value.is_empty()) else { continue };
            match CHOOSING.contains(&name) {
                true => self.choose(&format!("{name}={value}")),
                false => self.found.secrets.add_logins(&value),
            }
            for path in value.split_whitespace().filter_map(syntax::local) {
                match name {
                    "PIP_CONSTRAINT" => self.follow(Reference::File(path), &directory)?,
                    "PIP_FIND_LINKS" => self.follow(Reference::Links(path), &directory)?,
                    "PIP_INDEX_URL" | "PIP_EXTRA_INDEX_URL" => {
                        self.follow(Reference::Path(path), &directory)?
                    }
                    "PIP_CERT" => self.add_path(directory.join(path), Input::Certificate),
                    "PIP_CLIENT_CERT" => {
                        self.found.private_files.push(directory.join(&path));
                        self.add_path(directory.join(path), Input::Certificate);
                    }
                    _ => {}
                }
            }
            self.found.env.insert(name.to_owned(), value);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What decides the packages, for these files in a new directory.
    fn digest(files: &[(&str, &str)], token: &str) -> Result<(Vec<String>, blake3::Hash)> {
        let dir = tempfile::tempdir()?;
        for (name, content) in files {
            fs::create_dir_all(dir.path().join(name).parent().unwrap())?;
            fs::write(dir.path().join(name), content)?;
        }
        let context = dir.path().join("app").display().to_string().try_into()?;
        let variable =
            |name: &str| (name == "PIP_INDEX_URL").then(|| format!("https://ci:{token}@host/simple"));
        let read = Requirements::read(Path::new("app/r.txt"), dir.path(), &context, &variable)?;
        let mut hasher = blake3::Hasher::new();
        read.hash_packages(&mut hasher).map(|()| (read.choices, hasher.finalize()))
    }

    #[test]
    fn only_what_chooses_packages_changes_the_key() {
        let files = [
            ("app/r.txt", "-r ../base.txt\n-f wheels\n./lib\n"),
            ("base.txt", "-r app/r.txt\nsix\n"),
            ("app/wheels/a-1-py3-none-any.whl", "one"),
            ("lib/setup.py", "one"),
        ];
        let with = |name, content| digest(&[&files[..], &[(name, content)]].concat(), "other").unwrap();
        let first = digest(&files, "token").unwrap();
        for (name, content) in [
            ("base.txt", "\u{feff}-r app/r.txt\r\nsix\r\n"),
            ("app/wheels/run.log", "x"),
            ("app/main.py", "x"),
            ("lib/.git/index", "x"),
        ] {
            assert_eq!(with(name, content), first, "{name}");
        }
        assert_ne!(with("base.txt", "-r app/r.txt\nsix # again\n"), first);
        let editable =
            |name| digest(&[("app/r.txt", "-e app"), ("app/setup.py", ""), (name, "x")], "").unwrap().1;
        assert!(
            editable("app/main.py") == editable("app/run.log")
                && editable("app/a.pyx") != editable("app/main.py")
        );
        for name in ["base.txt", "app/wheels/a-1-py3-none-any.whl", "app/wheels/b-1.tar.gz", "lib/a/b.py"] {
            assert_ne!(with(name, "two"), first, "{name}");
        }
    }

    #[test]
    fn what_cannot_work_is_refused_here() {
        let refusal = |text| format!("{:#}", digest(&[("app/r.txt", text)], "").unwrap_err());
        assert!(refusal("-r gone.txt").contains("app/gone.txt"));
        assert!(refusal("-e ../lib").contains("outside the context"));
    }
}
