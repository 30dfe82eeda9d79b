//! Failures of runcompss itself, before the application runs.

use std::path::Path;

use super::{Finding, Run};
use crate::results::lines::{lines_of, pattern};
use crate::results::{STDERR_LOG, STDOUT_LOG, context_folder};
use crate::text::nearest_program;

/// How many lines of each log are searched. These failures are reported at the start of the output.
const FIRST_LINES: usize = 200;

pub fn find(results: &Path, run: &Run<'_>) -> Option<Finding> {
    let lines =
        [STDERR_LOG, STDOUT_LOG].into_iter().flat_map(|name| lines_of(&results.join(name)).take(FIRST_LINES));
    let (lines, copy): (Vec<_>, _) = (lines.collect(), results.join(context_folder(run.context)));
    // An application may say "Bad argument" too.
    let has_usage = lines.iter().any(|line| pattern!(r"^Usage: \S*runcompss ").is_match(line));
    lines.iter().find_map(|line| {
        unknown_option(line).filter(|_| has_usage).or_else(|| unstarted_program(line, &copy))
    })
}

fn unknown_option(line: &str) -> Option<Finding> {
    let line = console::strip_ansi_codes(line);
    let found = pattern!(r"^Bad argument: ([\w-]+)").captures(&line)?;
    Some(Finding {
        cause: format!(
            "unknown option --{}: neither runcompss-docker nor the image's runcompss accepts it",
            &found[1]
        ),
        cure: Some(format!("--help lists our flags, and {STDOUT_LOG} has the options of runcompss")),
        unknown_option: Some(found[1].to_owned()),
        ..Finding::default()
    })
}

/// runcompss passes a C application's name to the shell, and treats a name that is not a file as a Java class.
fn unstarted_program(line: &str, copy: &Path) -> Option<Finding> {
    let finding =
        |cause: String, cure: String| Some(Finding { cause, cure: Some(cure), ..Finding::default() });
    let build = "build it with compss_build_app inside the base image";
    if let Some(found) = pattern!(r"javassist\.NotFoundException: (\S+)$").captures(line) {
        let program =
            nearest_program(copy, &found[1]).filter(|path| *path == format!("master/{}", &found[1]))?;
        return finding(
            format!("{} was taken for a Java class", &found[1]),
            format!("did you mean --lang=c {program}?"),
        );
    }
    if let Some(found) =
        pattern!(r"^(\S*master/\S+): error while loading shared libraries: (\S+):").captures(line)
    {
        return finding(
            format!("{} needs the library {}, which the image lacks", &found[1], &found[2]),
            build.into(),
        );
    }
    let found = pattern!(r"^/opt/COMPSs/\S+/compss_setup\.sh: line \d+: (\S+): (.*)$").captures(line)?;
    let name = &found[1];
    match &found[2] {
        "command not found" | "No such file or directory" => finding(
            format!("the program {name} was not found"),
            match nearest_program(copy, name) {
                Some(path) if path.contains('/') => format!("did you mean {path}?"),
                Some(path) => format!("did you mean ./{path}?"),
                None => format!("{build}, and give its path relative to the context, as in master/NAME"),
            },
        ),
        "Permission denied" => finding(
            format!("{name} may not be executed"),
            "make it executable with chmod +x. Nothing can be executed from a tmpfs, which Docker mounts noexec".into(),
        ),
        why if why.starts_with("cannot execute") => finding(format!("{name} was built for another system"), build.into()),
        _ => None,
    }
}
