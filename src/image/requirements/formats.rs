//! Recognises package lists that are not in pip's format, to give a clearer error than pip's own.

use std::path::Path;
use std::sync::LazyLock;

use anyhow::Result;
use regex::{Regex, RegexSet};

use super::syntax::{self, Line};
use crate::error::hinted;
use crate::text::shell_word;

const FROM_CONDA: &str = "in that environment, run `pip list --format=freeze >requirements.txt`, and give that file; \
                          or list just the packages that you import";
const AS_PROJECT: &str = "write a requirements.txt with the one line `-e FOLDER`, and give that file";

/// Each entry has a pattern for a line that pip rejects and that identifies the format, the format's name, and a hint.
/// The first entry that matches is used.
const FORMATS: [(&str, &str, &str); 8] = [
    (r"^(name|channels|dependencies|prefix):( |$)", "a conda environment file", FROM_CONDA),
    (r"^@EXPLICIT$|^[\w.-]+=[\w.+!]+=[\w.]+$", "conda's list of packages", FROM_CONDA),
    (
        r"^\[\[package\]\]$|^lock-version *= ",
        "a lock file of uv, Poetry or PDM",
        "export it, as with `uv export -o requirements.txt`, `poetry export` or `pdm export`, and give that file",
    ),
    (
        r#"^\[(packages|\[source\])\]$|^"_meta": "#,
        "a file of Pipenv",
        "run `pipenv requirements >requirements.txt`, and give that file",
    ),
    (r"^\[(project|build-system|tool\..*|metadata|options)\]$", "a project's description", AS_PROJECT),
    (r"^(import|from) +[a-z_]|^setup\(", "Python code", AS_PROJECT),
    (r"^Package +Version", "the table that `pip list` prints", "write it with `pip list --format=freeze`"),
    (r"^[\w.-]+ +\d[\w.+!]* +\w+( +[\w/-]+)?$", "the table that `conda list` prints", FROM_CONDA),
];
static MARKS: LazyLock<RegexSet> =
    LazyLock::new(|| RegexSet::new(FORMATS.map(|(mark, ..)| mark)).expect("they are valid"));
/// The folder in which conda built a package, which `pip freeze` gives as its source.
static CONDA_BUILD: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"/(conda-bld|croot[^/]*|feedstock_root|build_artifacts)/|_\d{10,}/|/work(/dist/[^/]+)?/?$|^/[A-Za-z]:/")
        .expect("it is valid")
});

pub fn check(file: &Path, lines: &[Line]) -> Result<()> {
    let found = lines.iter().filter_map(|line| MARKS.matches(&line.text).iter().next()).min();
    if let Some((_, format, cure)) = found.map(|index| FORMATS[index]) {
        let folder = file.parent().unwrap_or(file).to_string_lossy();
        return Err(hinted(
            format!("{} is {format}, and not a requirements file for pip", file.display()),
            cure.replace("FOLDER", &shell_word(&folder)),
        ));
    }
    let is_condas = |line: &&Line| {
        let path =
            line.text.split_once(" @ ").and_then(|(_, url)| syntax::local(url.split(';').next()?.trim()));
        path.is_some_and(|path| CONDA_BUILD.is_match(&path) && !Path::new(&path).exists())
    };
    match lines.iter().find(is_condas) {
        Some(line) => Err(hinted(
            format!(
                "{}:{}: this names the folder in which conda built the package, as `pip freeze` does under conda",
                file.display(),
                line.numbers.start + 1
            ),
            FROM_CONDA,
        )),
        None => Ok(()),
    }
}

pub fn folder_refusal(name: &str) -> anyhow::Error {
    hinted(
        format!("{name} is a folder, and not a requirements file"),
        format!("to install the project in it, {}", AS_PROJECT.replace("FOLDER", &shell_word(name))),
    )
}
