//! Reads a requirements file, and follows what it and pip's variables refer to on this machine.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};

use super::inputs::{Input, Requirements};
use super::secrets::{self, Secrets};
use super::syntax::{self, Reference};
use crate::error::hinted;
use crate::names::{ContextDir, clean_path};
use crate::text::{self, nearest_file};

const FILE_LIMIT: u64 = 4 << 20;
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
            let nearest = nearest_file(directory, "txt", &name).map(|it| format!("did you mean {it}?"));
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
    use std::fs;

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
