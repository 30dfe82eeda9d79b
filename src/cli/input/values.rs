//! Reads flags' values, and keeps every mistake for one report.

use std::path::{self, Component, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::Command;
use jiff::Timestamp;

use super::project::{self, Project, Setting};
use super::split::{Split, split};
use crate::cli::{User, print_data};
use crate::engine::config_dir;
use crate::error::{Mistakes, hinted};
use crate::image::{Build, DEFAULT_BASE, Requirements, Script, check_ignore_file, credentials};
use crate::names::{ContextDir, ImageRef, Platform, clean_path};
use crate::report::Report;
use crate::run::DataFlag;

pub struct Values {
    pub split: Split,
    pub mistakes: Mistakes,
    /// What the project file has added to the command line.
    from_file: Vec<Setting>,
    /// Files that may hold credentials.
    private_files: Vec<PathBuf>,
}

impl Values {
    /// `None` if the command line asked for the help or the version, which has been printed.
    pub(in crate::cli) fn parse(mut command: Command, words: &[String], user: &User) -> Result<Option<Self>> {
        let mut mistakes = Mistakes::default();
        let split = split(&command, words, &mut mistakes);
        if split.has("help") {
            _ = command.print_help();
            return Ok(None);
        }
        if split.has("version") {
            return print_data(&command.render_version()).map(|()| None);
        }
        let values = Self::with_project_file(split, mistakes, &command, user)?;
        if let Err(why) = credentials::variable_logins() {
            user.report.warn(&format!("{} is ignored: {why:#}", credentials::VARIABLE));
        }
        Ok(Some(values))
    }

    /// An invalid project file is reported at once. Otherwise every flag that it should have supplied would also be
    /// reported as missing.
    pub(in crate::cli) fn with_project_file(
        split: Split,
        mistakes: Mistakes,
        command: &Command,
        user: &User,
    ) -> Result<Self> {
        let mut values = Self { split, mistakes, from_file: Vec::new(), private_files: Vec::new() };
        let profile = values.split.get("profile").map(str::to_owned);
        let mut apply = || match (Project::read()?, &profile) {
            (Some(project), _) => {
                values.from_file =
                    project::apply(project.settings(profile.as_deref())?, command, &mut values.split);
                values.private_files.extend(project.has_values_of_variables().then(|| project::FILE.into()));
                Ok(true)
            }
            (None, Some(name)) => Err(hinted(
                format!("--profile={name} needs a project file, and this directory has no {}", project::FILE),
                "run the command in the directory that has the file",
            )),
            (None, None) => Ok(false),
        };
        let has_file =
            apply().map_err(|error| if error.is::<Mistakes>() { error } else { Mistakes::one(error) })?;
        user.console.set_quiet(values.split.has("quiet"));
        if has_file {
            let profile = profile.map(|name| format!(", profile {name}")).unwrap_or_default();
            user.report.step(&format!("Using {}{profile}", project::FILE));
        }
        Ok(values)
    }

    /// Drops `flag` if its value came from the project file, and returns whether it was dropped.
    pub fn ignore_in_file(&mut self, flag: &str) -> bool {
        let is_ignored = self.from_file.iter().any(|it| it.flag == flag && !it.values.is_empty());
        self.split.ours.retain(|(name, _)| !is_ignored || name != flag);
        is_ignored
    }

    /// Our flags in command-line form, without `--profile` and without the values of `--env`.
    pub fn to_flags(&self) -> Vec<String> {
        let word = |(flag, value): &(String, String)| match &flag[..] {
            "env" => format!("--env={}", value.split('=').next().unwrap_or_default()),
            _ if value.is_empty() => format!("--{flag}"),
            _ => format!("--{flag}={value}"),
        };
        self.split.ours.iter().filter(|(flag, _)| flag != "profile").map(word).collect()
    }

    /// Quotes a value for an error message as the user wrote it: as a line of the project file, or as a flag.
    fn written(&self, flag: &str, text: &str) -> String {
        match self.from_file.iter().find(|it| it.flag == flag && it.values.iter().any(|value| value == text))
        {
            Some(setting) => format!("{}:{}: {flag} = {text}", project::FILE, setting.line),
            None => format!("--{flag}={text}"),
        }
    }

    /// Parses every value of a repeatable flag. Returns the valid values, and records the others as mistakes.
    pub fn read_all<T>(&mut self, flag: &str, parse: impl Fn(&str) -> Result<T>) -> Vec<T> {
        let read = |text| parse(text).map_err(|why| anyhow!("{}: {why:#}", self.written(flag, text)));
        let all: Vec<_> = self.split.all(flag).map(read).collect();
        all.into_iter().filter_map(|result| self.mistakes.check(result)).collect()
    }

    /// `None` if the flag is absent or its value is invalid. An invalid value is recorded as a mistake.
    pub fn read<T>(&mut self, flag: &str, parse: impl FnOnce(&str) -> Result<T>) -> Option<T> {
        let text = self.split.get(flag)?;
        let parsed = parse(text).map_err(|why| anyhow!("{}: {why:#}", self.written(flag, text)));
        self.mistakes.check(parsed)
    }

    pub fn require(&mut self, flag: &str, hint: &str) {
        if !self.split.has(flag) {
            self.mistakes.add(hinted(format!("--{flag} is missing"), hint));
        }
    }

    /// The values of a flag that may be repeated and may hold comma-separated lists, followed by the items in `more`.
    fn list(&self, flag: &str, more: &str) -> Vec<String> {
        let items = self.split.all(flag).chain([more]).flat_map(|list| list.split(','));
        items.map(str::trim).filter(|item| !item.is_empty()).map(str::to_owned).collect()
    }

    pub fn insecure_registries(&self) -> Vec<String> {
        let named =
            self.list("insecure-registry", &std::env::var("COMPSS_INSECURE_REGISTRIES").unwrap_or_default());
        named.iter().map(|host| host.trim_start_matches("http://").trim_end_matches('/').to_owned()).collect()
    }

    /// Reads the flags of a build. With `must_exist`, the context must be a directory on this machine.
    pub fn build(&mut self, must_exist: bool, report: &Report) -> Option<Build> {
        let context = self.read("context-dir", |text| {
            let context = context_dir(text)?;
            ensure!(!must_exist || context.path().is_dir(), "{context} is not a directory on this machine");
            Ok(context)
        });
        if let Some(context) = &context {
            self.mistakes.check(check_ignore_file(context));
        }
        let base = match std::env::var("COMPSS_IMAGE_BASE").ok().filter(|base| !base.is_empty()) {
            _ if self.split.has("image-base") => self.read("image-base", ImageRef::from_str),
            Some(base) => {
                self.mistakes.check(base.parse().map_err(|why| anyhow!("COMPSS_IMAGE_BASE={base}: {why}")))
            }
            None => DEFAULT_BASE.parse().ok(),
        };
        let platform =
            |text: &String| text.parse::<Platform>().map_err(|why| anyhow!("--platform={text}: {why}"));
        let platforms =
            self.list("platform", "").iter().filter_map(|text| self.mistakes.check(platform(text))).collect();
        let certificates = std::env::var_os("DOCKER_CERT_PATH").map_or_else(config_dir, PathBuf::from);
        let mut private_files = vec![certificates.join("key.pem")];
        private_files.extend(credentials::files());
        private_files.extend(self.split.all("env-file").flat_map(local_path));
        let requirements =
            self.read("requirements", local_path).zip(context.as_ref()).and_then(|(file, context)| {
                let variable = |name: &str| std::env::var(name).ok();
                let read = || Requirements::read(&file, &std::env::current_dir()?, context, &variable);
                self.mistakes.check(read())
            });
        requirements.iter().flat_map(|wanted| &wanted.notes).for_each(|note| report.note(note));
        private_files.extend(requirements.iter().flat_map(|wanted| wanted.private_files.clone()));
        let setup = self.read("setup", local_path).zip(context.as_ref()).and_then(|(file, context)| {
            let read =
                || Script::read(&file, &std::env::current_dir()?, context, &|name| std::env::var(name).ok());
            self.mistakes.check(read())
        });
        private_files.extend(setup.iter().flat_map(Script::private_file).chain(self.private_files.clone()));
        let created = std::env::var("SOURCE_DATE_EPOCH").ok().filter(|text| !text.trim().is_empty());
        Some(Build {
            created: created.and_then(|text| self.mistakes.check(source_date(&text))),
            private_files,
            requirements,
            setup,
            data: Vec::new(),
            context: context?,
            base: base?,
            platforms,
            insecure_registries: self.insecure_registries(),
        })
    }

    /// The name of an image to be built.
    pub fn target(&mut self) -> Option<ImageRef> {
        self.read("image-name", |text| {
            let name: ImageRef = text.parse()?;
            ensure!(name.digest().is_none(), "the image to build takes a tag, not a digest");
            Ok(name)
        })
    }
}

fn source_date(text: &str) -> Result<Timestamp> {
    let time = text.trim().parse().ok().filter(|seconds| *seconds >= 0);
    time.and_then(|seconds| Timestamp::from_second(seconds).ok()).ok_or_else(|| {
        hinted(
            format!("SOURCE_DATE_EPOCH={text}: expected whole seconds since 1970"),
            "set it to what `date +%s` prints, or unset it",
        )
    })
}

/// Expands a leading `~`, which the shell does not do in `--flag=~/x`.
pub fn local_path(text: &str) -> Result<PathBuf> {
    match text.strip_prefix('~') {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => Ok(std::env::home_dir()
            .context("~ has no meaning, since HOME is not set")?
            .join(rest.trim_start_matches('/'))),
        Some(_) if !PathBuf::from(text).exists() => Err(anyhow!("write the full path in place of ~USER")),
        _ => Ok(text.into()),
    }
}

pub fn context_dir(text: &str) -> Result<ContextDir> {
    let mut path = path::absolute(local_path(text)?)?;
    if path.components().any(|part| part == Component::ParentDir) {
        // After a symlink, `..` is the parent of the link's target, so the file system must resolve it.
        path = path.canonicalize().unwrap_or(path);
    }
    let path = path
        .into_os_string()
        .into_string()
        .map_err(|path| anyhow!("{path:?} is not UTF-8, which Docker cannot carry"))?;
    ensure!(!path.contains(char::is_control), "the path holds a control character");
    path.try_into()
}

/// `PATH[:TARGET]`. A path that exists is taken whole, even with a colon in it.
pub fn data_flag(text: &str) -> Result<DataFlag> {
    let is_whole = local_path(text).is_ok_and(|path| path.exists());
    let (path, target) =
        text.rsplit_once(':').filter(|_| !is_whole).map_or((text, None), |(path, it)| (path, Some(it)));
    ensure!(!matches!(target, Some("ro" | "rw")), "leave out the mode: data is always read-only");
    ensure!(!text.contains("://"), "--data takes a path on this machine; download it first");
    ensure!(!path.is_empty() && target != Some(""), "expected PATH or PATH:TARGET");
    let path = path::absolute(local_path(path)?)?;
    // After a symlink, `..` is the parent of the link's target, so the file system resolves the path up to the last
    // `..`. A symlink after that point is not resolved, and keeps its own name.
    let above = path.ancestors().find(|above| above.ends_with("..")).unwrap_or("/".as_ref());
    let source = clean_path(&above.canonicalize().unwrap_or(above.into()).join(path.strip_prefix(above)?));
    ensure!(
        source.is_dir() || source.is_file(),
        "{} is not a file or a directory on this machine",
        source.display()
    );
    let is_plain = |path: &str| !path.contains(char::is_control);
    ensure!(
        source.to_str().is_some_and(is_plain) && target.is_none_or(is_plain),
        "Docker cannot carry that path"
    );
    Ok(DataFlag { source, target: target.map(local_path).transpose()? })
}

pub fn whole_number(low: u32, high: u32) -> impl Fn(&str) -> Result<u32> {
    move |text| {
        let number = text.trim().parse().ok().filter(|number| (low..=high).contains(number));
        number.with_context(|| format!("expected a whole number from {low} to {high}"))
    }
}

/// Rounded up to whole seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let bare = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = bare
        .or_else(|| humantime::parse_duration(text).ok())
        .context("expected seconds, or a time such as 10m or 2h")?;
    ensure!(
        !time.is_zero() && time.as_secs() <= 366 * 24 * 3600,
        "expected a time above zero and up to a year"
    );
    ensure!(!text.ends_with('M'), "M means months; minutes are m");
    Ok(Duration::from_secs(time.as_secs_f64().ceil() as u64))
}
