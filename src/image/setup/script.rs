//! Reads a set-up script, and finds the files and the variables of this machine that it names.
//!
//! Only those files and variables reach the script's container. So a file that is missed here makes the script fail,
//! and never gives a stale result.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::Result;
use regex::Regex;

use crate::error::hinted;
use crate::image::job::secrets::{self, Secrets};
use crate::image::requirements::working_dir_as_in_containers;
use crate::names::{ContextDir, clean_path};
use crate::plan::SetupRecipe;
use crate::text::{self, nearest_file, some_of};

/// The size limit of a script. The script is stored in a label, for the `Dockerfile` of the results.
const LIMIT: u64 = 32 << 10;

static DIRECTIVE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?im)^[ \t]*#[ \t]*(input|secret)s?[ \t]*:(.*)$").expect("it is valid"));
static COMMENT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?m)(^|[ \t])#[^'\x22\n]*$|^[ \t]*#.*").expect("it is valid"));
/// A path, perhaps behind a directory that the shell fills in, as in `$HERE/x` and `"$(dirname "$0")"/x`.
static WORD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#"(?:(\$\w+|[)}])"?/)?([\w./*?+@~-]+)"#).expect("it is valid"));
static QUOTED: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r#""([^"\n]*)"|'([^'\n]*)'"#).expect("it is valid"));

#[derive(Debug, Clone)]
pub struct Script {
    /// The script's name, as the user wrote it.
    pub name: String,
    pub(super) file: PathBuf,
    /// The working directory.
    pub(super) directory: PathBuf,
    pub(super) text: String,
    /// Files and directories, by their absolute paths.
    pub(super) inputs: BTreeSet<PathBuf>,
    pub(super) env: BTreeMap<String, String>,
    pub(super) secrets: Secrets,
    /// The variables that the `# secrets:` lines name, whether or not they are set.
    secret_names: Vec<String>,
}

impl Script {
    pub fn read(
        file: &Path,
        directory: &Path,
        context: &ContextDir,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        let (name, directory) =
            (file.display().to_string(), working_dir_as_in_containers(context, directory));
        let source = directory.join(file);
        if !source.exists() || source.is_dir() {
            let nearest = nearest_file(&directory, "sh", &name).map(|it| format!("did you mean {it}?"));
            return Err(hinted(
                format!("the set-up script {name} is not a file"),
                nearest.unwrap_or("--setup takes the path of a shell script, not a command".into()),
            ));
        }
        let text = text::read(&source, LIMIT)?;
        let is_pipe = !source.is_file() || source.starts_with("/dev") || source.starts_with("/proc");
        let mut script = Self {
            file: if is_pipe { directory.join(".setup") } else { clean_path(&source) },
            name,
            directory,
            text: text.clone(),
            inputs: BTreeSet::new(),
            env: BTreeMap::new(),
            secrets: Secrets::default(),
            secret_names: Vec::new(),
        };
        script.secrets.add_logins(&text);
        script.find_inputs();
        for found in DIRECTIVE.captures_iter(&text) {
            let line = text[..found.get_match().start()].matches('\n').count() + 1;
            let words = shlex::split(&found[2]).unwrap_or_else(|| vec![found[2].trim().into()]);
            for word in words.iter().map(|word| word.trim_end_matches(',')) {
                match found[1].eq_ignore_ascii_case("input") {
                    true => script.add_declared_input(word, line)?,
                    false => script.add_secret(word, line, variable)?,
                }
            }
        }
        script.inputs.remove(&script.file);
        Ok(script)
    }

    fn find_inputs(&mut self) {
        let (code, beside) =
            (COMMENT.replace_all(&self.text, ""), self.file.parent().unwrap_or(&self.directory));
        let quoted = QUOTED.captures_iter(&code).filter_map(|found| found.get(1).or(found.get(2)));
        let words = WORD.captures_iter(&code).filter_map(|found| found.get(2));
        // `.`, `..` and `*` mostly stand for a directory that the script has made.
        let is_name = |word: &&str| !word.starts_with('/') && word.contains(|it: char| !"./*?".contains(it));
        for word in quoted.chain(words).map(|word| word.as_str()).filter(is_name).collect::<BTreeSet<_>>() {
            self.inputs.extend([&self.directory, beside].into_iter().flat_map(|start| matches(start, word)));
        }
    }

    fn add_declared_input(&mut self, word: &str, line: usize) -> Result<()> {
        let found = matches(&self.directory, word);
        if found.is_empty() || word.starts_with('/') {
            return Err(hinted(
                format!("{}:{line}: the input {word} is not a relative path that exists", self.name),
                "the paths of an `# inputs:` line are relative to the working directory",
            ));
        }
        self.inputs.extend(found);
        Ok(())
    }

    fn add_secret(
        &mut self,
        name: &str,
        line: usize,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Result<()> {
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(hinted(
                format!(
                    "{}:{line}: a `# secrets:` line holds something other than variables' names",
                    self.name
                ),
                "write only the names, and set the values in your environment",
            ));
        }
        self.secret_names.push(name.into());
        if let Some(value) = variable(name).filter(|value| !value.is_empty()) {
            self.secrets.add(&value);
            self.secrets.add_logins(&value);
            self.env.insert(name.into(), value);
        }
        Ok(())
    }

    /// Fails if a variable on a `# secrets:` line is not set. This is checked only when the script has to run, since a
    /// cached result needs none of them.
    pub(super) fn check_secrets(&self) -> Result<()> {
        match some_of(self.secret_names.iter().filter(|name| !self.env.contains_key(*name))) {
            unset if unset.is_empty() => Ok(()),
            unset => Err(crate::error::Mistakes::one(hinted(
                format!("the set-up script {} needs variables that are not set: {unset}", self.name),
                "export them, or take them off its `# secrets:` line",
            ))),
        }
    }

    /// The script itself, if it has a login written in it.
    pub fn private_file(&self) -> Option<PathBuf> {
        secrets::has_login(&self.text).then(|| self.file.clone())
    }

    pub fn text_without_logins(&self) -> String {
        if secrets::has_login(&self.text) { secrets::without_logins(&self.text) } else { self.text.clone() }
    }

    pub(super) fn named_inputs(&self) -> impl Iterator<Item = String> {
        self.inputs
            .iter()
            .map(|input| crate::names::relative_path(input, &self.directory).display().to_string())
    }

    pub fn recipe(&self, context: &ContextDir) -> SetupRecipe {
        let outside = self.inputs.iter().filter(|input| !input.starts_with(context.path()));
        SetupRecipe {
            file: self.file.display().to_string(),
            directory: self.directory.display().to_string(),
            text: self.text_without_logins(),
            outside: outside.take(20).map(|input| input.display().to_string()).collect(),
            secrets: self.secret_names.clone(),
        }
    }
}

/// The existing paths that `word` names, relative to `start`. A wildcard in the last component is expanded. With a
/// wildcard in an earlier component, the result is the directory above that component.
fn matches(start: &Path, word: &str) -> Vec<PathBuf> {
    let Some(wildcard) = word.find(['*', '?']) else {
        return Vec::from_iter(Some(clean_path(&start.join(word))).filter(|path| path.exists()));
    };
    let (above, rest) = word.split_at(word[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
    if rest.contains('/') {
        return if above.is_empty() { Vec::new() } else { matches(start, above) };
    }
    let pattern = regex::escape(rest).replace(r"\*", ".*").replace(r"\?", ".");
    let Ok(pattern) = Regex::new(&format!("^{pattern}$")) else { return Vec::new() };
    let entries = start.join(above).read_dir().into_iter().flatten().flatten();
    let is_match = |name: &str| pattern.is_match(name) && !name.starts_with('.');
    entries
        .filter(|it| is_match(&it.file_name().to_string_lossy()))
        .map(|it| clean_path(&it.path()))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Script> {
        let disk = tempfile::tempdir().unwrap();
        let root = disk.path().canonicalize().unwrap();
        for file in
            ["a.deb", "b.deb", "env.yml", "my list", "data/x", "src/x.c", "tools/more.sh", "usr/bin/x"]
        {
            std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
            std::fs::write(root.join(file), "").unwrap();
        }
        std::fs::write(root.join("tools/setup.sh"), text).unwrap();
        let variable = |name: &str| (name == "TOKEN").then(|| "s3cret-token".to_owned());
        Script::read("tools/setup.sh".as_ref(), &root, &root.display().to_string().try_into()?, &variable)
    }

    #[test]
    fn the_inputs_are_the_relative_paths_that_the_script_names() {
        for (text, inputs) in [
            ("micromamba create --file=env.yml # not the data", "env.yml"),
            ("dpkg -i ./*.deb; make -C src/", "a.deb b.deb src"),
            (r#". "$(dirname "$0")/more.sh"; cat "my list" $PWD/env.yml"#, "env.yml my list tools/more.sh"),
            ("cc src/*.c -o /usr/bin/x", "src/x.c"),
            ("# the data's here\ncd /tmp; cmake ..; pip install .; rm -r *; curl https://host/data", ""),
            ("# inputs: data 'my list'\r\n#Inputs: .", ". data my list"),
        ] {
            assert_eq!(read(text).unwrap().named_inputs().collect::<Vec<_>>().join(" "), inputs, "{text}");
        }
    }

    #[test]
    fn a_wrong_declaration_is_refused_with_its_line_and_without_its_value() {
        let refusal = |text| read(text).unwrap_err().to_string();
        assert!(refusal("\n# inputs: nope").contains("setup.sh:2: the input nope"));
        assert!(!refusal("# secrets: TOKEN=s3cret").contains("s3cret"));
        assert!(
            read("# secrets: TOKEN, OTHER")
                .unwrap()
                .check_secrets()
                .unwrap_err()
                .to_string()
                .contains(": OTHER")
        );
    }

    #[test]
    fn a_written_login_makes_the_script_private_and_a_variable_does_not() {
        let (written, named) = (
            read("curl https://me:hunter22@host").unwrap(),
            read("# secrets: TOKEN\ncurl https://me:$TOKEN@host").unwrap(),
        );
        assert!(written.private_file().is_some() && !written.text_without_logins().contains("hunter22"));
        assert_eq!((named.private_file(), named.secrets.all()), (None, vec!["s3cret-token".to_owned()]));
    }
}
