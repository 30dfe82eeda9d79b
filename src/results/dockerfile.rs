//! Writes the `Dockerfile` of the results. The run's image was not built from a Dockerfile, but building this one in
//! its folder gives the same content.
//!
//! Every command is in exec form, where Docker expands nothing, so the user's text stays text.

use std::path::Path;

use crate::names::ContextDir;
use crate::plan::{PipRecipe, Recipe, SetupRecipe};
use crate::text::{printable, shell_word};

/// Follows a package's line in the lock file, to say where pip got a package that is not from an index.
const SOURCE: &str = "  # from ";

/// What an image of ours was made of.
pub struct Parts<'a> {
    /// Names the run or the image, for the Dockerfile's first comment.
    pub subject: String,
    pub base: String,
    pub context: &'a ContextDir,
    /// The name of the requirements file.
    pub requirements: Option<String>,
    pub recipe: Recipe,
}

fn json(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn comment(text: &str) -> String {
    format!("# {}\n", printable(text))
}

/// A `RUN` instruction that runs `line` with sh in that directory. Each argument is written on a line of its own.
fn run(flags: &str, directory: &str, line: &str, arguments: impl Iterator<Item = String>) -> String {
    let line = format!("mkdir -p {0}; cd {0}; {line}", shell_word(directory));
    let arguments: String = arguments.map(|argument| format!(", \\\n    {}", json(&argument))).collect();
    format!("RUN {flags}[\"sh\", \"-ec\", {}, \"sh\"{arguments}]\n", json(&line))
}

fn setup(recipe: &SetupRecipe) -> String {
    let SetupRecipe { file, directory, text, outside, secrets } = recipe;
    let (script, above) =
        (shell_word(file), Path::new(file).parent().unwrap_or("/".as_ref()).to_string_lossy());
    let start =
        if text.starts_with("#!") { format!("chmod +x {script};") } else { "bash -e -o pipefail".into() };
    let line = format!(
        r#"mkdir -p {}; printf '%s\n' "$@" >{script}; export DEBIAN_FRONTEND=noninteractive; {start} {script}"#,
        shell_word(&above)
    );
    let missing = outside
        .iter()
        .map(|path| comment(&format!("Its input {path} is not in this folder: COPY it to that path")));
    let mounts: String =
        secrets.iter().map(|name| format!("--mount=type=secret,id={name},env={name} ")).collect();
    let run = run(&mounts, directory, &line, text.lines().map(str::to_owned));
    [comment(&format!("The set-up script, {file}")), missing.collect(), run].concat()
}

fn packages(recipe: &PipRecipe, lock: &str) -> String {
    let argument = |line: &str| match line.split_once(SOURCE) {
        Some((_, source)) => {
            source.strip_prefix("-e ").map_or(source.into(), |path| format!("--editable={path}"))
        }
        None => line.to_owned(),
    };
    let path = recipe.path.as_ref().map(|path| format!("PATH={} ", shell_word(path))).unwrap_or_default();
    let line = format!(
        r#"{path}PIP_BREAK_SYSTEM_PACKAGES=1 {} -m pip install --no-deps --ignore-installed --no-cache-dir "$@""#,
        shell_word(&recipe.python)
    );
    run("", &recipe.directory, &line, recipe.options.iter().cloned().chain(lock.lines().map(argument)))
}

/// `lock` lists the packages that were installed.
pub fn render(parts: &Parts<'_>, lock: &str) -> String {
    let Parts { subject, base, context, requirements, recipe } = parts;
    [
        comment(&format!("The files of {subject}")),
        format!("FROM {base}\nCOPY [\".\", {}]\n", json(&context.to_string()).replace('$', r"\\$")),
        recipe.setup.iter().map(setup).collect(),
        requirements.iter().map(|name| comment(&format!("With the packages of {name}"))).collect(),
        recipe.pip.iter().filter(|_| !lock.is_empty()).map(|pip| packages(pip, lock)).collect(),
    ]
    .concat()
}

#[test]
fn the_script_and_the_packages_stay_text() {
    let setup = SetupRecipe {
        file: "/study/set up.sh".into(),
        directory: "/study".into(),
        text: "# $HOME \"quoted\" \\\necho 'done'\n".into(),
        outside: vec!["/study/a\nb.deb".into()],
        secrets: vec!["TOKEN".into()],
    };
    let pip = PipRecipe {
        python: "python3".into(),
        path: None,
        directory: "/study".into(),
        options: vec!["--no-index".into()],
    };
    let parts = Parts {
        subject: "run 0123456789ab".into(),
        base: "compss/compss:3.4".into(),
        context: &"/study/app".to_owned().try_into().unwrap(),
        requirements: Some("r.txt".into()),
        recipe: Recipe { setup: Some(setup), pip: Some(pip) },
    };
    insta::assert_snapshot!(render(
        &parts,
        "lib==1  # from ./app/lib\nmine==2  # from -e ./app\nsix==1.16.0\n"
    ));
}
