//! The summary that a command prints last: how it ended, why, and where the results are.

use std::path::Path;

use console::Style;

use super::console::Console;
use super::input::{flags, split::closest};
use crate::names::RunId;
use crate::report::Reporter;
use crate::run::Outcome;
use crate::text::printable;

/// Relative to the working directory, where that is shorter.
pub fn short(path: &Path) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    path.strip_prefix(here).unwrap_or(path).display().to_string()
}

pub fn print(console: &Console, outcome: &Outcome) {
    console.clear();
    console.progress(None);
    if let Some(results) = &outcome.results {
        if let Some(run) = &outcome.run {
            let (style, word) = if outcome.code == 0 {
                (Style::new().green(), "succeeded")
            } else {
                (Style::new().red(), "failed")
            };
            console.step(&format!(
                "Run {run} {} with exit code {}",
                style.for_stderr().bold().apply_to(word),
                outcome.code
            ));
        }
        let row = |label: &str, text: String| console.step(&format!("  {label:<8} {text}"));
        row("Times", times(outcome));
        outcome.usage.iter().for_each(|usage| row("Usage", usage.clone()));
        row("Results", short(results));
        outcome.earlier.iter().for_each(|earlier| row("Earlier", short(earlier)));
        outcome.outputs.iter().for_each(|(label, path)| row(label, short(path)));
    }
    outcome.advice.iter().for_each(|advice| console.note(advice));
    print_causes(console, outcome);
}

pub fn times(outcome: &Outcome) -> String {
    let times: Vec<_> =
        outcome.phases.iter().map(|(phase, seconds)| format!("{phase} {seconds:.1}s")).collect();
    times.join(", ")
}

/// For `collect`: the run's id, its name, its exit code and its folder.
pub fn line(outcome: &Outcome) -> String {
    let (run, name) =
        (outcome.run.as_ref().map_or("-", RunId::as_str), outcome.name.as_deref().unwrap_or("-"));
    let word = if outcome.code == 0 { "succeeded" } else { "failed" };
    let results = outcome.results.as_deref().map_or("no results".into(), short);
    printable(&format!("{run:<12}  {name}  {word} ({})  {results}", outcome.code))
}

pub fn print_causes(console: &Console, outcome: &Outcome) {
    for finding in &outcome.findings {
        console.labelled("cause", Style::new().red(), &finding.cause);
        finding.file.iter().for_each(|file| console.line(&format!("  in {}:", short(file))));
        finding.lines.iter().for_each(|line| console.line(&format!("  | {line}")));
        if let Some(option) = &finding.unknown_option {
            console.hint(&format!("our nearest flag is --{}", closest(&flags::runcompss_docker(), option)));
        }
        finding.cure.iter().for_each(|cure| console.hint(cure));
    }
    outcome.error.iter().for_each(|error| console.error(error));
}
