//! What pip is given: a requirements file, all that it refers to on this machine, and variables.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use crate::image::job::secrets::Secrets;
use crate::names::ContextDir;
use crate::plan::PipRecipe;
use crate::text::printable;

#[derive(Debug, Clone)]
pub(super) enum Input {
    /// A requirements file's text. We decode it, since users save files in encodings that pip cannot read.
    Text(String),
    /// A package or a project, whose bytes decide what is installed.
    Package(PathBuf),
    /// A project whose Python files stay where they are.
    Editable(PathBuf),
    /// A directory in which pip looks for archives, or a page that lists them.
    Links(PathBuf),
    Certificate(PathBuf),
}

#[derive(Debug, Clone)]
pub struct Requirements {
    /// The requirements file's name, as the user wrote it.
    pub name: String,
    pub(super) file: PathBuf,
    pub(super) directory: PathBuf,
    pub(super) context: ContextDir,
    pub(super) env: BTreeMap<String, String>,
    pub(super) secrets: Secrets,
    /// The text of each file, line and variable that determines which packages are installed, with logins masked.
    pub(super) choices: Vec<String>,
    /// Whether there is any package to install.
    pub(super) names_packages: bool,
    /// Whether the requirements name a source that can change without our noticing, such as a git branch. If so, no
    /// earlier install is reused.
    pub(super) has_mutable_source: bool,
    /// Notes to show the user on each build.
    pub notes: Vec<String>,
    pub(super) python: String,
    /// The `PATH` that the run sets, if any, in which `python` is looked up.
    pub(super) path: Option<String>,
    /// The inputs with their paths in the container, in the order in which the requirements name them.
    pub(super) inputs: Vec<(PathBuf, Input)>,
    /// The input files that contain a credential.
    pub private_files: Vec<PathBuf>,
}

impl Requirements {
    /// Sets the Python to install into, and the `PATH` in which to find it, for a run that chooses its own.
    pub fn install_into(&mut self, python: &str, path: Option<&String>) {
        self.python = python.to_owned();
        self.path = path.cloned();
    }

    /// Each requirements file, with its path in the container.
    pub(super) fn texts(&self) -> impl Iterator<Item = (&PathBuf, &String)> {
        self.inputs.iter().filter_map(|(place, input)| match input {
            Input::Text(text) => Some((place, text)),
            _ => None,
        })
    }

    /// The lines and variables that choose packages, without comments or logins.
    pub fn listed(&self) -> String {
        let lines = self.choices.iter().filter(|choice| !choice.contains(['\n', '#']));
        lines.map(String::as_str).collect::<Vec<_>>().join("\n")
    }

    pub fn editable(&self) -> Vec<PathBuf> {
        let projects = self.inputs.iter().filter(|(_, input)| matches!(input, Input::Editable(_)));
        projects.map(|(place, _)| place.clone()).collect()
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

    /// How a plain pip would be run to install the same packages.
    pub fn recipe(&self) -> PipRecipe {
        let option = |line: &String| {
            let (name, value) = line.split_once([' ', '=']).unwrap_or((line, ""));
            let value = value.trim().replace("****@", "");
            match name {
                _ if line.contains(['\n', '#']) => None,
                "--no-index" | "PIP_NO_INDEX" => Some("--no-index".to_owned()),
                "-i" | "--index-url" | "PIP_INDEX_URL" => Some(format!("--index-url={value}")),
                "--extra-index-url" | "PIP_EXTRA_INDEX_URL" => Some(format!("--extra-index-url={value}")),
                "-f" | "--find-links" | "PIP_FIND_LINKS" if value.contains("://") => {
                    Some(format!("--find-links={value}"))
                }
                _ => None,
            }
        };
        let links = self.inputs.iter().filter(|(_, input)| matches!(input, Input::Links(_)));
        let links = links.map(|(place, _)| format!("--find-links={}", place.display()));
        let options = self.choices.iter().filter_map(option).map(|it| self.secrets.hide(&it)).chain(links);
        PipRecipe {
            python: self.python.clone(),
            path: self.path.clone(),
            directory: self.directory.display().to_string(),
            options: options.collect(),
        }
    }

    pub fn file_name(&self) -> String {
        printable(self.name.rsplit('/').next().unwrap_or_default())
    }
}
