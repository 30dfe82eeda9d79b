//! Reads a failed run's logs against the rules in `rules.yml`.

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use regex::RegexSet;
use serde::Deserialize;

use super::{STDERR_LOG, STDOUT_LOG, tools};

/// Of a longer file only the end is read, where the failure is.
const TAIL: u64 = 64 << 20;
const LONGEST_LINE: u64 = 4096;
const LONGEST_QUOTE: usize = 200;
const MOST_BEFORE: usize = 3;

#[derive(Deserialize, Clone, Copy, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Place {
    Output,
    Jobs,
    Logs,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    group: String,
    text: String,
    #[serde(rename = "in")]
    places: Vec<Place>,
    #[serde(default)]
    before: usize,
    #[serde(default)]
    after: usize,
    cause: String,
    cure: String,
}

#[derive(Debug)]
pub struct Finding {
    pub cause: String,
    pub file: PathBuf,
    pub lines: Vec<String>,
    pub cure: String,
}

pub fn diagnose(results: &Path) -> Vec<Finding> {
    let rules: Vec<Rule> = serde_saphyr::from_str(include_str!("rules.yml")).expect("the rules are valid");
    let patterns = RegexSet::new(rules.iter().map(|rule| &rule.text)).expect("the rules are valid");
    let logs = tools::log_files(results).into_iter().filter_map(|file| match file.extension()?.to_str()? {
        "out" | "err" if file.parent()?.ends_with("jobs") => Some((file, Place::Jobs)),
        "out" | "err" | "log" => Some((file, Place::Logs)),
        _ => None,
    });
    let mut found = BTreeMap::new();
    for (file, place) in
        [STDERR_LOG, STDOUT_LOG].map(|name| (results.join(name), Place::Output)).into_iter().chain(logs)
    {
        scan(&file, place, &rules, &patterns, &mut found);
    }
    let mut groups = Vec::new();
    found.retain(|index, _| {
        let is_first = !groups.contains(&&rules[*index].group);
        groups.push(&rules[*index].group);
        is_first
    });
    found.into_values().collect()
}

/// Adds the first match of each rule to `found`, under the rule's index.
fn scan(
    file: &Path,
    place: Place,
    rules: &[Rule],
    patterns: &RegexSet,
    found: &mut BTreeMap<usize, Finding>,
) {
    let mut recent = VecDeque::<String>::new();
    let mut unfinished = Vec::<(usize, usize)>::new();
    for line in lines_of(file).into_iter().flatten() {
        unfinished.retain_mut(|(index, wanted)| {
            found.entry(*index).and_modify(|finding| finding.lines.push(quote(&line)));
            *wanted -= 1;
            *wanted > 0
        });
        for index in patterns.is_match(&line).then(|| patterns.matches(&line)).into_iter().flatten() {
            let rule = &rules[index];
            if !rule.places.contains(&place) || found.contains_key(&index) {
                continue;
            }
            let lines = recent
                .iter()
                .skip(recent.len().saturating_sub(rule.before))
                .chain([&line])
                .map(|l| quote(l))
                .collect();
            found.insert(
                index,
                Finding { cause: rule.cause.clone(), file: file.to_owned(), lines, cure: rule.cure.clone() },
            );
            unfinished.extend((rule.after > 0).then_some((index, rule.after)));
        }
        if recent.len() == MOST_BEFORE {
            recent.pop_front();
        }
        recent.push_back(line);
    }
}

fn lines_of(path: &Path) -> Option<impl Iterator<Item = String>> {
    let mut file = File::open(path).ok()?;
    file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(TAIL))).ok()?;
    let mut reader = BufReader::new(file);
    Some(std::iter::from_fn(move || {
        let mut line = Vec::new();
        let read = reader.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line).ok()?;
        (read > 0).then(|| String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
    }))
}

/// A log's control characters must not reach the terminal.
fn quote(line: &str) -> String {
    line.chars().map(|c| if c.is_control() { ' ' } else { c }).take(LONGEST_QUOTE).collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    const JOB: &str = "debug/.COMPSs/app_01/jobs/job1_NEW.err";
    const RUNTIME: &str = "debug/.COMPSs/app_01/runtime.log";

    fn causes(files: &[(&str, &str)]) -> Vec<String> {
        let results = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = results.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("an earlier line\n{text}\na later line\n")).unwrap();
        }
        diagnose(results.path()).into_iter().map(|finding| finding.cause).collect()
    }

    #[test]
    fn each_known_failure_has_one_cause() {
        for (file, text, cause) in [
            (
                STDERR_LOG,
                "[START_CMD_ERROR]: Could not start the NIO worker in resource w1",
                "could not start",
            ),
            (STDERR_LOG, "[TIMEOUT]: Could not start the NIO worker on resource w1", "could not start"),
            (RUNTIME, "[WorkerStarter] es.bsc.compss.exceptions.InitNodeException", "could not start"),
            (RUNTIME, "[WorkerStarter] UnstartedNodeException", "could not start"),
            (RUNTIME, "[WorkerStarter] java.net.ConnectException: Connection refused", "cannot reach"),
            (RUNTIME, "InitNodeException\nsetup.sh: line 9: java: command not found", "no java"),
            (RUNTIME, "InitNodeException\nCannot create WD", "working directory"),
            (RUNTIME, "john@worker1: Permission denied (publickey).", "cannot log in"),
            (STDERR_LOG, "No task could be scheduled to any of the available resources.", "constraints"),
            (STDERR_LOG, "Unschedulable tasks detected.", "constraints"),
            (STDERR_LOG, "Job 1, running Task 1 on worker w1, has failed.", "a task failed"),
            (STDERR_LOG, "Task 'fail' TOTALLY FAILED.", "a task failed"),
            (JOB, "Traceback (most recent call last):\nValueError: no", "a task failed"),
            (JOB, "java.lang.ClassNotFoundException: a.B", "a class"),
            (JOB, "Caused by: java.lang.NoSuchMethodException: a.B.c()", "method"),
            (JOB, "Can not get method by reflection", "method"),
            (
                JOB,
                "java.lang.reflect.InvocationTargetException\nCaused by: java.lang.NullPointerException",
                "null",
            ),
            (JOB, "ModuleNotFoundError: No module named 'numpy'", "Python module"),
            (STDOUT_LOG, "javassist.NotFoundException: probe.Nope", "main class"),
            (RUNTIME, "java.io.NotSerializableException: a.B", "serialized"),
            (STDOUT_LOG, "Pickling error exception", "serialized"),
            (STDERR_LOG, "mpi2prv: Too many open files", "open files"),
            (RUNTIME, "java.lang.OutOfMemoryError: Java heap space", "heap"),
        ] {
            let found = causes(&[(file, text)]);
            assert!(found.len() == 1 && found[0].contains(cause), "{text}: {found:?}");
        }
    }

    #[test]
    fn harmless_lines_raise_no_alarm() {
        let stop = "[STOP]: Worker w2 stopped during creation because application is stopped";
        assert_eq!(
            causes(&[(STDERR_LOG, stop), (STDOUT_LOG, "0 ClassNotFoundException"), (JOB, "Errors: 0")]),
            [""; 0]
        );
    }
}
