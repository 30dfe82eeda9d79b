//! A file or a program that was not found: where it was looked for, and why it is not there.

use std::path::{Path, PathBuf};

use super::Run;
use super::rules::Advice;
use crate::names::clean_path;
use crate::results::context_folder;
use crate::results::lines::pattern;
use crate::spellings;
use crate::text::{nearest_program, shell_word};

/// The process that raised the error.
#[derive(Clone, Copy, PartialEq)]
pub enum Process {
    Main,
    Task,
}

/// The first non-missing capture group in the last line that matches `pattern`.
fn last_capture(lines: &[String], pattern: &regex::Regex) -> Option<String> {
    let found = lines.iter().rev().find_map(|line| pattern.captures(line))?;
    found.iter().skip(1).flatten().next().map(|group| group.as_str().to_owned())
}

/// `lines` are an exception's frames and message, or a job's last lines.
pub fn explain(lines: &[String], process: Process, results: &Path, run: &Run<'_>) -> Option<Advice> {
    let programs = pattern!(
        r#"(\S+): command not found$|sh: (?:line )?\d+: (\S+): not found$|Cannot run program "(.*?)".*error=2,|^\s*Executable: +(\S+)"#
    );
    // The "file not found" messages of Python, numpy, pandas, h5py, Java and the shell's tools.
    let files = pattern!(concat!(
        r#"No such file or directory: b?['"](.*?)['"]|^(?:FileNotFound|OS)Error: (.*) not found\.$"#,
        r#"|non-existent directory: '(.*)'|name = '(.*?)', errno = 2|^FileNotFoundError: File (.*) does not exist"#,
        r"|FileNotFoundException: (.*) \(No such file|NoSuchFileException: (\S+)",
        r#"|([^\s'"]+)['"]?: (?:\[Errno 2\] )?No such file or directory$"#
    ));
    let copy = results.join(context_folder(run.context));
    if let Some(name) = last_capture(lines, programs) {
        return Some(program(&name, &copy));
    }
    let Some(name) = last_capture(lines, files) else { return c_worker(lines, &copy) };
    let starts_a_program =
        lines.iter().any(|line| pattern!(r"subprocess\.|Popen\(|check_(output|call)\(").is_match(line));
    if starts_a_program && !name.contains(['/', '.']) {
        return Some(program(&name, &copy));
    }
    let is_folder = lines.iter().any(|line| line.contains("non-existent directory"));
    file(&name, is_folder, process, &copy, run)
}

fn program(name: &str, copy: &Path) -> Advice {
    let own = nearest_program(copy, name).filter(|path| Path::new(path).ends_with(name));
    Advice {
        cause: format!("the program {name} is not on the image's PATH"),
        cure: match own {
            Some(path) => format!("the context has {path}; name it by its absolute path"),
            None => "install it with --setup=FILE, a script with a line such as `apt-get update && apt-get install -y \
                     PACKAGE`, or list it in --requirements if PyPI has it"
                .into(),
        },
    }
}

/// The runtime starts `worker/worker_c` for each task of a C application, and passes on only the shell's code.
fn c_worker(lines: &[String], copy: &Path) -> Option<Advice> {
    let [only] = lines else { return None };
    pattern!(r"^Job \d+ exit with value 127$").find(only)?;
    let found = nearest_program(copy, "worker_c").filter(|path| path.ends_with("worker/worker_c"));
    let (cause, cure) = match found.as_deref() {
        Some("worker/worker_c") => (
            "worker/worker_c could not be started",
            "build it with compss_build_app inside the base image, so that it finds its libraries".to_owned(),
        ),
        other => (
            "the context has no worker/worker_c, which runs the tasks of a C application",
            match other {
                Some(path) => format!("it is at {path}; give --c the folder that holds master/ and worker/"),
                None => "build the application with compss_build_app, and give --c the folder that holds both master/ and worker/".into(),
            },
        ),
    };
    Some(Advice { cause: cause.into(), cure })
}

fn in_scratch_directory(relative: &str, path: &Path) -> Option<Advice> {
    Some(Advice {
        cause: format!(
            "tasks run in a scratch directory that COMPSs deletes, and {relative} was looked for there"
        ),
        cure: format!(
            "give the task an absolute path, such as {}, or a FILE_IN or FILE_OUT parameter. What a task writes by \
             a relative path is deleted",
            path.display()
        ),
    })
}

/// Explains a missing file. `copy` is the copy of the context in the results.
fn file(name: &str, is_folder: bool, process: Process, copy: &Path, run: &Run<'_>) -> Option<Advice> {
    let advice = |cause: String, cure: &str| Some(Advice { cause, cure: cure.into() });
    let (context, in_scratch) =
        (run.context.path(), pattern!(r"^/tmp/worker\d+/.*/sandBox/[^/]+/(.*)").captures(name));
    let relative =
        in_scratch.as_ref().map(|found| &found[1]).or(Some(name).filter(|it| !it.starts_with('/')));
    let path = clean_path(&context.join(relative.unwrap_or(name)));
    let Some(inside) = spellings::inside(run.context, &path) else {
        if let Some(data) = run.data.iter().find(|data| path.starts_with(data)) {
            return match relative.filter(|_| process == Process::Task) {
                Some(relative) => in_scratch_directory(relative, &path),
                None => advice(
                    format!("{name} is not in {data}, which --data gave"),
                    "check the name, and that the file is there on this machine",
                ),
            };
        }
        // Any other path may be the image's or a volume's.
        return match (relative.is_some() || path.exists(), path.starts_with("/tmp")) {
            (true, _) => advice(
                format!("{name} is outside the context, so it was not copied to the containers"),
                &format!("add --data={}, or the folder that holds it", shell_word(&path.to_string_lossy())),
            ),
            (false, true) => advice(
                format!("{name} is not in that container: each one has its own /tmp"),
                "declare a file that a task reads or writes as its FILE_IN or FILE_OUT parameter, and COMPSs copies it",
            ),
            (false, false) => None,
        };
    };
    if let Some(relative) = relative.filter(|_| process == Process::Task) {
        return in_scratch_directory(relative, &path);
    }
    let folder: PathBuf = if is_folder { inside.clone() } else { inside.parent()?.to_owned() };
    let was_made = |path: &Path| {
        path.iter().next().is_some() && copy.join(path).exists() && !context.join(path).exists()
    };
    match [&inside, &folder].into_iter().find(|path| was_made(path)) {
        Some(made) if process == Process::Task => advice(
            format!(
                "each worker has its own copy of the context, and {} was made in another container",
                made.display()
            ),
            "make a folder inside the task, with os.makedirs(folder, exist_ok=True), or before the run; pass a file \
             to the task as a FILE_IN parameter",
        ),
        _ if was_made(&inside) => advice(
            format!(
                "each container has its own copy of the context, and {} was made on a worker",
                inside.display()
            ),
            "declare it as the task's FILE_OUT parameter, and read it with compss_open or after compss_wait_on_file",
        ),
        _ if context.join(&inside).exists() && !copy.join(&inside).exists() => advice(
            format!(
                "{} is in the context on this machine, and did not reach the containers",
                inside.display()
            ),
            "check .dockerignore, any link that leads out of the context, and that the image was built after the file was made",
        ),
        _ => None,
    }
}
