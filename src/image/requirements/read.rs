//! Reads a requirements file, and follows what it and pip's variables refer to on this machine.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};

use super::formats;
use super::inputs::{Input, Requirements};
use super::syntax::{self, Reference};
use crate::error::hinted;
use crate::image::job::secrets::{self, Secrets};
use crate::names::{ContextDir, clean_path};
use crate::spellings;
use crate::text::{self, nearest_file};

const FILE_LIMIT: u64 = 4 << 20;
const MAX_FILES: usize = 100;
/// `RESOLUTION_VARIABLES` has pip's variables that affect which packages are installed. `NETWORK_VARIABLES` has those
/// that only say how to reach the index.
const RESOLUTION_VARIABLES: [&str; 15] = [
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
    "PIP_NO_INDEX",
    "PIP_FIND_LINKS",
    "PIP_CONSTRAINT",
    "PIP_PRE",
    "PIP_ONLY_BINARY",
    "PIP_NO_BINARY",
    "PIP_PREFER_BINARY",
    "PIP_NO_DEPS",
    "PIP_REQUIRE_HASHES",
    "PIP_NO_BUILD_ISOLATION",
    "PIP_USE_PEP517",
    "PIP_CONFIG_SETTINGS",
    "SETUPTOOLS_SCM_PRETEND_VERSION",
];
const NETWORK_VARIABLES: [&str; 7] = [
    "PIP_TRUSTED_HOST",
    "PIP_CERT",
    "PIP_CLIENT_CERT",
    "PIP_PROXY",
    "PIP_RETRIES",
    "PIP_TIMEOUT",
    "PIP_DEFAULT_TIMEOUT",
];

struct Reader<'a> {
    found: Requirements,
    variable: &'a dyn Fn(&str) -> Option<String>,
    /// The bytes that variables have added to the files.
    expanded: u64,
}

impl Requirements {
    pub fn read(
        file: &Path,
        directory: &Path,
        context: &ContextDir,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        let directory = &working_dir_as_in_containers(context, directory);
        let (name, source) = (file.display().to_string(), directory.join(file));
        if !source.exists() {
            let nearest = nearest_file(directory, "txt", &name).map(|it| format!("did you mean {it}?"));
            let in_context = context.path().join(file);
            let hint = match in_context.exists() {
                true => format!(
                    "the path is relative to the working directory; did you mean {}?",
                    in_context.display()
                ),
                false => nearest.unwrap_or("name a file that lists one package on each line".into()),
            };
            return Err(hinted(format!("the requirements file {name} does not exist"), hint));
        }
        if source.is_dir() {
            return Err(formats::folder_refusal(&name));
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
            context: context.clone(),
            env: BTreeMap::new(),
            secrets: Secrets::default(),
            choices: Vec::new(),
            names_packages: false,
            has_mutable_source: false,
            notes: Vec::new(),
            python: "python3".into(),
            path: None,
            inputs: Vec::new(),
            private_files: Vec::new(),
        };
        let mut reader = Reader { found, variable, expanded: 0 };
        reader.add_text(&source, place)?;
        reader.add_variables()?;
        Ok(reader.found)
    }
}

/// The working directory, spelled so that a path from it into the context is the one that the containers have.
pub fn working_dir_as_in_containers(context: &ContextDir, directory: &Path) -> PathBuf {
    let is_same = |path: &&Path| path.canonicalize().is_ok_and(|real| real == directory);
    match spellings::inside(context, directory) {
        Some(inside) => clean_path(&context.path().join(inside)),
        None => context.path().ancestors().find(is_same).unwrap_or(directory).to_owned(),
    }
}

impl Reader<'_> {
    fn add_text(&mut self, source: &Path, place: PathBuf) -> Result<()> {
        let texts = || self.found.texts();
        if texts().any(|(known, _)| *known == place) {
            return Ok(());
        }
        if texts().count() == MAX_FILES {
            return Err(hinted(
                format!("the requirements name more than the limit of {MAX_FILES} files"),
                "join some of them",
            ));
        }
        let text = text::read(source, FILE_LIMIT)?;
        self.found.private_files.extend(secrets::has_login(&text).then(|| source.to_owned()));
        let lines = syntax::logical_lines(&text);
        formats::check(source, &lines)?;
        let at = |line: &syntax::Line| {
            format!("{}:{}", source.file_name().unwrap_or_default().display(), line.numbers.start + 1)
        };
        let (skipped, lines): (Vec<_>, Vec<_>) =
            lines.into_iter().partition(|line| syntax::is_pycompss(&line.text));
        self.found.notes.extend(skipped.first().map(|line| {
            format!(
                "{}: pycompss is skipped, since the base image has it; pip would download a second runtime",
                at(line)
            )
        }));
        self.found.inputs.push((place.clone(), Input::Text(syntax::without(&text, &skipped))));
        self.choose(&text); // with its comments, so that any edit installs afresh
        let beside = place.parent().unwrap_or(&place);
        for written in lines {
            let line = self.expand(&written.text).with_context(|| at(&written))?;
            if syntax::has_mutable_source(&line)
                && !std::mem::replace(&mut self.found.has_mutable_source, true)
            {
                self.found.notes.push(format!(
                    "{} names a source that can change at any time, so the packages are installed for every run; \
                     name a commit or a version, or use a local file, to have them reused",
                    at(&written)
                ));
            }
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

    fn expand(&mut self, line: &str) -> Result<String> {
        let line = syntax::expand(line, |name| {
            let value = (self.variable)(name).filter(|_| self.expanded <= FILE_LIMIT)?;
            self.expanded += value.len() as u64;
            self.found.secrets.add(&value);
            self.found.env.insert(name.to_owned(), value.clone());
            Some(value)
        });
        ensure!(
            self.expanded <= FILE_LIMIT,
            "with its variables filled in, the file passes the limit of 4 MiB"
        );
        Ok(line)
    }

    fn choose(&mut self, text: &str) {
        self.found.secrets.add_logins(text);
        self.found.choices.push(secrets::without_logins(text));
    }

    /// Adds the file or folder that a line refers to. A path that is missing on this machine is not an error here: it
    /// may be in the base image, and pip reports it if it is not.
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
                if !project.starts_with(self.found.context.path()) {
                    return Err(hinted(
                        format!(
                            "-e {path} is outside the context, so the containers would not have its code"
                        ),
                        "leave out the -e, or move the project into the context",
                    ));
                }
                // An editable install only points to the project's path, so that path must be part of the cache key.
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
        for name in RESOLUTION_VARIABLES.into_iter().chain(NETWORK_VARIABLES) {
            let Some(value) = (self.variable)(name).filter(|value| !value.is_empty()) else { continue };
            match RESOLUTION_VARIABLES.contains(&name) {
                true => self.choose(&format!("{name}={value}")),
                false => self.found.secrets.add_logins(&value),
            }
            self.found.has_mutable_source |=
                name == "PIP_CONSTRAINT" && syntax::has_mutable_source(&format!("-c {value}"));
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
