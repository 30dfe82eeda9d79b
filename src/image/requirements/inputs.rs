//! What pip is given: a requirements file, all that it refers to on this machine, and variables.
//!
//! The files go to the same paths in pip's container, so that pip finds them as it would here.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::secrets::Secrets;
use super::syntax;
use crate::image::context::{Context, Kind};
use crate::names::clean_path;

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

#[derive(Debug, Clone)]
pub(super) enum Input {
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
    pub(super) inputs: Vec<(PathBuf, Input)>,
    /// Those with a login in them.
    pub private_files: Vec<PathBuf>,
}

impl Requirements {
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
