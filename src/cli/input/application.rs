//! Checks the application's name and arguments, before any connection is made.

use super::flags;
use super::split::{Split, misplaced};
use crate::error::{Mistakes, hinted};
use crate::report::Report;
use crate::text::{shell_word, some_of};

/// The arguments are limited because they are stored in the master's command, its label and the compose file.
const ARGUMENTS_LIMIT: usize = 100 * 1024;

pub fn check(split: &Split, mistakes: &mut Mistakes, report: &Report) {
    let name = split.application.first().map_or("", String::as_str);
    if name.is_empty() {
        mistakes.add(hinted(
            "the application is missing",
            "end the command with its name and arguments; --help shows examples",
        ));
    }
    if let Some((variable, _)) = name.split_once('=')
        && variable.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    {
        mistakes.add(hinted(
            format!("'{variable}=...' stands where the application's name should"),
            format!("for a variable, write --env={variable}=..."),
        ));
    }
    let is_class = split.options.iter().any(|option| option == "--lang=java");
    if let Some((what, cure)) = unrunnable(name).filter(|_| !is_class) {
        mistakes.add(hinted(format!("{name} is {what}, which runcompss cannot run"), cure));
    }
    if split.options.iter().chain(&split.application).map(|word| word.len() + 1).sum::<usize>()
        > ARGUMENTS_LIMIT
    {
        mistakes.add(hinted(
            "the arguments are longer than the limit of 100 KiB",
            "put them in a file in the context directory",
        ));
    }
    if let Some(option) = split.options.iter().find(|option| prints_and_exits(option)) {
        mistakes.add(hinted(
            format!(
                "{option} would make runcompss print a message and exit 0 without running the application"
            ),
            "leave it out; -d gives more output, and --compose-override mounts a volume",
        ));
    }
    if matches!(name, "python" | "python3" | "java" | "Rscript" | "runcompss") && !is_class {
        mistakes.add(hinted(
            format!("{name} stands where the application's name should"),
            format!("leave out {name}: runcompss starts the application itself"),
        ));
    }
    let misplaced = misplaced(&flags::runcompss_docker(), split);
    if !misplaced.is_empty() {
        report.warn(&format!(
            "the application receives {}, since that comes after {name}. Put the flags of runcompss-docker before \
             {name}, or write `-- {name}` if they are the application's own",
            some_of(misplaced)
        ));
    }
}

/// Whether the option makes runcompss print a text and exit. Short options combine, so `-verbose` includes `-v`, which
/// prints the version.
fn prints_and_exits(option: &str) -> bool {
    match option.strip_prefix("--") {
        Some(name) => matches!(name, "opts" | "flower" | "recipe"),
        None => option.split('=').next().is_some_and(|letters| letters.contains(['v', 'h'])),
    }
}

/// For a file that runcompss cannot run and would take for a Java class: the kind of file, and what to do instead.
fn unrunnable(name: &str) -> Option<(&'static str, String)> {
    let (stem, extension) = name.rsplit_once('.')?;
    let file = shell_word(name);
    Some(match extension {
        "ipynb" => (
            "a notebook",
            format!(
                "make a script of it with `jupyter nbconvert --to script {file}`, take out any ipycompss.start and \
                 stop, and run {stem}.py"
            ),
        ),
        "Rmd" | "rmd" | "qmd" => ("a notebook", "save its code as a script, as knitr::purl does, and run that".into()),
        "jar" => ("a Java archive", format!("give --classpath={file}, and then the main class's full name")),
        "java" | "class" => (
            "a Java file",
            "compile the application, give its jar or folder as --classpath, and name the main class, as in app.Main"
                .into(),
        ),
        "c" | "cc" | "cpp" | "idl" => (
            "source code",
            "build it with compss_build_app in the base image, and run master/NAME with --lang=c".into(),
        ),
        _ => return None,
    })
}
