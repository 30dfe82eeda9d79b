//! The project file, `runcompss-docker.toml` in the working directory. Its keys are long flags.
//!
//! Every command checks the whole file, and then takes the keys that it knows.

use std::path::Path;

use anyhow::{Result, anyhow};
use clap::{Arg, Command};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::flags;
use super::split::{self, Split};
use crate::error::{Mistakes, hinted};
use crate::text;

pub const FILE: &str = "runcompss-docker.toml";
const LIMIT: u64 = 256 << 10;
/// The key with the options for runcompss.
const RUNCOMPSS: &str = "runcompss";
const PROFILE: &str = "profile";
/// For these keys, the command line's values are added to the file's. For any other key they replace the file's.
const ADDITIVE_KEYS: [&str; 6] =
    ["data", "env", "env-file", "compose-override", "insecure-registry", RUNCOMPSS];

/// One key of the file, under its flag's long name. A switch that is on has one empty value, and a key that is `false`
/// has no values.
#[derive(Clone)]
pub struct Setting {
    pub flag: String,
    pub values: Vec<String>,
    pub line: usize,
}

pub struct Project {
    top: Vec<Setting>,
    profiles: Vec<(String, Vec<Setting>)>,
}

struct Reader<'a> {
    text: &'a str,
    command: Command,
    mistakes: Mistakes,
}

impl Project {
    /// `None` if there is no file.
    pub fn read() -> Result<Option<Self>> {
        let path = Path::new(FILE);
        path.symlink_metadata().is_ok().then(|| Self::parse(&text::read(path, LIMIT)?)).transpose()
    }

    fn parse(text: &str) -> Result<Self> {
        let mut reader = Reader { text, command: flags::runcompss_docker(), mistakes: Mistakes::default() };
        let table = DeTable::parse(text).map_err(|error| reader.syntax_error(&error))?.into_inner();
        let mut profiles = Vec::new();
        if let Some(all) = table.get(PROFILE).and_then(|all| reader.table(all, PROFILE)) {
            for (name, profile) in all {
                let profile =
                    reader.table(profile, name.get_ref()).map(|table| reader.settings(table, false));
                profiles.push((name.get_ref().to_string(), profile.unwrap_or_default()));
            }
        }
        let top = reader.settings(&table, true);
        reader.mistakes.finish().map(|()| Self { top, profiles })
    }

    /// A profile's key replaces the same key at the top level. `env` is the exception: it is merged variable by
    /// variable.
    pub fn settings(&self, profile: Option<&str>) -> Result<Vec<Setting>> {
        let Some(name) = profile else { return Ok(self.top.clone()) };
        let Some((_, own)) = self.profiles.iter().find(|(its, _)| its == name) else {
            let known = self.profiles.iter().map(|(name, _)| name.as_str());
            let hint = match known.clone().min_by_key(|known| strsim::damerau_levenshtein(known, name)) {
                Some(nearest) => format!("did you mean {nearest}? It has {}", text::some_of(known)),
                None => format!("it has none; a line [profile.{name}] begins one"),
            };
            return Err(hinted(format!("{FILE} has no profile '{name}'"), hint));
        };
        let replaces = |its: &Setting, top: &Setting| {
            its.flag == top.flag && (its.flag != "env" || its.values.is_empty())
        };
        Ok(self
            .top
            .iter()
            .filter(|top| !own.iter().any(|its| replaces(its, top)))
            .chain(own)
            .cloned()
            .collect())
    }

    /// Whether the file contains the value of any `env` variable. Such a value may be a credential.
    pub fn has_values_of_variables(&self) -> bool {
        let mut all = self.top.iter().chain(self.profiles.iter().flat_map(|(_, settings)| settings));
        all.any(|it| it.flag == "env" && it.values.iter().any(|value| value.contains('=')))
    }
}

/// Inserts the settings that `command` accepts before the command line's flags, except those that the command line
/// replaces. Returns the inserted settings, without the options for runcompss.
pub fn apply(mut settings: Vec<Setting>, command: &Command, split: &mut Split) -> Vec<Setting> {
    let knows = |flag: &str| command.get_arguments().any(|it| it.get_id() == flag);
    let is_replaced = |flag: &String| {
        split.turned_off.contains(flag) || split.has(flag) && !ADDITIVE_KEYS.contains(&&flag[..])
    };
    settings.retain(|it| {
        knows(&it.flag) && !is_replaced(&it.flag) || it.flag == RUNCOMPSS && command.has_subcommands()
    });
    let (theirs, ours): (Vec<_>, Vec<_>) = settings.into_iter().partition(|it| it.flag == RUNCOMPSS);
    split.options.splice(..0, theirs.into_iter().flat_map(|it| it.values));
    split.ours.splice(
        ..0,
        ours.iter().flat_map(|it| it.values.iter().map(|value| (it.flag.clone(), value.clone()))),
    );
    ours
}

impl Reader<'_> {
    fn line(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1
    }

    /// The TOML parser's full error would quote the line, which may hold a credential.
    fn syntax_error(&self, error: &toml::de::Error) -> anyhow::Error {
        let line = self.line(error.span().unwrap_or_default().start);
        let written = self.text.lines().nth(line - 1).unwrap_or_default();
        let hint = match written.chars().find(|it| !it.is_ascii() && !it.is_alphanumeric()) {
            Some(odd) => format!("it holds '{odd}' (U+{:04X}); type plain quotes, hyphens and spaces", u32::from(odd)),
            None if written.contains('\\') => "write a path with / or put it in 'single quotes'".into(),
            None => r#"the file is TOML: write key = "text", key = 2, key = true or key = ["a", "b"], each key once"#.into(),
        };
        hinted(format!("{FILE}:{line}: {}", error.message()), hint)
    }

    fn table<'v, 't>(&mut self, value: &'v Spanned<DeValue<'t>>, name: &str) -> Option<&'v DeTable<'t>> {
        let refusal = || {
            let message = format!("{FILE}:{}: {name} must be a table", self.line(value.span().start));
            hinted(
                message,
                "a profile begins with a line such as [profile.cluster], and --profile=cluster chooses it",
            )
        };
        let table = value.get_ref().as_table().ok_or_else(refusal);
        self.mistakes.check(table)
    }

    fn settings(&mut self, table: &DeTable<'_>, is_top: bool) -> Vec<Setting> {
        let mut keys: Vec<_> =
            table.iter().filter(|(key, _)| !(is_top && key.get_ref() == PROFILE)).collect();
        keys.sort_by_key(|(key, _)| key.span().start);
        let mut settings = Vec::<Setting>::new();
        for (key, value) in keys {
            let (name, line) = (key.get_ref().as_ref(), self.line(key.span().start));
            let setting = self.setting(name, value.get_ref(), line);
            if let Some(setting) = self.mistakes.check(setting) {
                settings.retain(|earlier| earlier.flag != setting.flag);
                settings.push(setting);
            }
        }
        settings
    }

    fn setting(&self, name: &str, value: &DeValue<'_>, line: usize) -> Result<Setting> {
        let is_key = |flag: &&Arg| !["version", PROFILE].contains(&flag.get_id().as_str());
        let found =
            self.command.get_arguments().filter(is_key).find(|it| split::names(it).any(|it| it == name));
        let (flag, is_switch) = match found {
            Some(flag) => (flag.get_id().as_str(), !flag.get_action().takes_values()),
            None if name == RUNCOMPSS => (RUNCOMPSS, false),
            None => {
                return Err(hinted(format!("{FILE}:{line}: unknown key '{name}'"), self.advice(name, value)));
            }
        };
        let wrong = |form: &str| anyhow!("{FILE}:{line}: {name} takes {form}");
        let one = |value: &DeValue<'_>| {
            scalar(value).filter(|it| !it.is_empty()).ok_or_else(|| wrong("text or a number"))
        };
        let values = match value {
            DeValue::Boolean(false) => Vec::new(),
            DeValue::Boolean(true) if is_switch => vec![String::new()],
            _ if is_switch => return Err(wrong("true or false, with no quotes")),
            DeValue::Array(items) if ADDITIVE_KEYS.contains(&flag) || flag == "platform" => {
                items.iter().map(|item| one(item.get_ref())).collect::<Result<_>>()?
            }
            DeValue::Table(pairs) if flag == "env" => {
                let pair = |(name, value): (&Spanned<_>, &Spanned<DeValue<'_>>)| {
                    let value =
                        scalar(value.get_ref()).ok_or_else(|| wrong("text or a number for each variable"))?;
                    Ok(format!("{}={value}", name.get_ref()))
                };
                pairs.iter().map(pair).collect::<Result<_>>()?
            }
            DeValue::String(words) if flag == RUNCOMPSS => {
                shlex::split(words).ok_or_else(|| wrong("a list"))?
            }
            value => vec![one(value)?],
        };
        if flag == RUNCOMPSS {
            self.check_options(&values, line)?;
        }
        Ok(Setting { flag: flag.into(), values, line })
    }

    fn check_options(&self, words: &[String], line: usize) -> Result<()> {
        let mut mistakes = Mistakes::default();
        let Split { options, .. } = split::split(&self.command, words, &mut mistakes);
        let odd = words.iter().find(|word| !options.contains(word));
        match (mistakes.0.first(), odd) {
            (Some(mistake), _) => Err(hinted(
                format!("{FILE}:{line}: {mistake}"),
                crate::error::hint_of(mistake).unwrap_or("write each option as \"--name=value\""),
            )),
            (None, Some(word)) => Err(hinted(
                format!(
                    "{FILE}:{line}: '{}' is not an option of runcompss",
                    word.split('=').next().unwrap_or_default()
                ),
                "write runcompss-docker's own flags as keys of the project file; the application goes on the command line",
            )),
            (None, None) => Ok(()),
        }
    }

    fn advice(&self, name: &str, value: &DeValue<'_>) -> String {
        let is_near = |known: &str| strsim::damerau_levenshtein(known, &name.to_lowercase()) <= 2;
        match value {
            _ if is_near(RUNCOMPSS) => format!("did you mean {RUNCOMPSS}?"),
            DeValue::Table(_) if is_near(PROFILE) => "did you mean [profile.NAME]?".into(),
            DeValue::Table(_) if !is_near("env") => format!("did you mean [profile.{name}]?"),
            _ if split::is_runcompss_option(name) => format!(r#"did you mean runcompss = ["--{name}=..."]?"#),
            _ => {
                let bare = name.trim_start_matches('-');
                let nearest = split::nearest(&self.command, bare);
                format!("did you mean {}?", nearest.unwrap_or_else(|| split::closest(&self.command, bare)))
            }
        }
    }
}

fn scalar(value: &DeValue<'_>) -> Option<String> {
    match value {
        DeValue::String(text) => Some(text.to_string()),
        DeValue::Integer(number) => {
            i64::from_str_radix(number.as_str(), number.radix()).ok().map(|it| it.to_string())
        }
        DeValue::Float(number) => Some(number.as_str().into()),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::hint_of;

    const EXAMPLE: &str = r#"
        context-dir = "."
        data = ["../data"]
        w = 2
        keep = true
        env = { A = 1, B = "top" }
        runcompss = ["-m"]

        [profile.cluster]
        swarm-manager = "ssh://me@manager"
        worker-containers = 16
        data = "../all"
        env = ["B=profile"]"#;

    fn merged(command: &Command, profile: Option<&str>, words: &str) -> String {
        let mut split = split::split(command, &shlex::split(words).unwrap(), &mut Mistakes::default());
        apply(Project::parse(EXAMPLE).unwrap().settings(profile).unwrap(), command, &mut split);
        let ours = split.ours.iter().map(|(flag, value)| format!("{flag}={value}"));
        ours.chain(split.options).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_profile_overrides_the_top_level_and_the_command_line_overrides_both() {
        let launch = flags::runcompss_docker();
        assert_eq!(
            merged(&launch, None, ""),
            "context-dir=. data=../data worker-containers=2 keep= env=A=1 env=B=top -m"
        );
        assert_eq!(
            merged(&launch, Some("cluster"), "--w=3 --keep=false --data=more -g app"),
            "context-dir=. env=A=1 env=B=top swarm-manager=ssh://me@manager data=../all env=B=profile \
             worker-containers=3 data=more -m -g"
        );
        assert_eq!(merged(&flags::gen_image(), Some("cluster"), ""), "context-dir=.");
        let ps = launch.find_subcommand("ps").unwrap();
        assert_eq!(merged(ps, Some("cluster"), ""), "swarm-manager=ssh://me@manager");
    }

    #[test]
    fn each_mistake_has_its_line_and_its_cure() {
        let files = [
            "worker_containers = 2\nvolumes = 1\nclasspath = 'a.jar'\n[cluster]\n[profiles.a]\n[profile.b]\nsetpu = 'x'",
            "keep = 'yes'\nw = [1, 2]\ndata = ['']\nprofile = 'cluster'",
            "runcompss = ['--classpath', 'a.jar']\n[profile.a]\nruncompss = '-m --env=TOKEN=s3cret'",
            "\nenv = [TOKEN=s3cret]",
            "setup = \u{201c}setup.sh\u{201d}",
            "w = 1\nw = 2",
        ];
        let mut mistakes = Mistakes::default();
        files.iter().for_each(|text| mistakes.add(Project::parse(text).err().unwrap()));
        mistakes.add(Project::parse(EXAMPLE).unwrap().settings(Some("clutser")).err().unwrap());
        let told = mistakes.0.iter().map(|it| format!("{it}\n  {}\n", hint_of(it).unwrap_or("-")));
        insta::assert_snapshot!(told.collect::<String>());
    }
}
