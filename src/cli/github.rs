//! In GitHub Actions: the step's summary, and an annotation where the user's code failed.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use maud::html;

use super::console::Console;
use super::summary;
use crate::error::{Mistakes, hint_of};
use crate::report::Reporter;
use crate::results::diagnosis::{Finding, Source};
use crate::run::Outcome;

/// Does nothing outside GitHub Actions, or if the command has neither collected a run nor failed.
pub fn report(console: &Console, outcome: &Outcome) {
    let has_news = outcome.error.is_some() || outcome.results.is_some() && outcome.run.is_some();
    if !has_news || env::var("GITHUB_ACTIONS").as_deref() != Ok("true") {
        return;
    }
    let workspace = env::var_os("GITHUB_WORKSPACE").map_or_else(|| ".".into(), PathBuf::from);
    outcome.findings.iter().filter_map(|it| annotation(it, &workspace)).for_each(|line| console.line(&line));
    if let Some(path) = env::var_os("GITHUB_STEP_SUMMARY") {
        let file = File::options().create(true).append(true).open(&path);
        if let Err(error) = file.and_then(|mut file| file.write_all(step_summary(outcome).as_bytes())) {
            console.warn(&format!("cannot write the step summary {}: {error}", path.display()));
        }
    }
}

/// One block of HTML on one line. GitHub reads no Markdown inside such a block, which only a blank line would end.
fn step_summary(outcome: &Outcome) -> String {
    let errors: Vec<_> = match outcome.error.as_ref().and_then(|error| error.downcast_ref()) {
        Some(Mistakes(several)) => several.iter().collect(),
        None => outcome.error.iter().collect(),
    };
    let block = html! {
        div {
            h3 {
                @if outcome.run.is_some() { "Run " } @else { "runcompss-docker " }
                @if let Some(name) = &outcome.name { code { (name) } " " }
                @if let Some(run) = &outcome.run { code { (run) } " " }
                @if outcome.code == 0 { "succeeded" } @else { "failed with exit code " (outcome.code) }
            }
            @for finding in &outcome.findings {
                pre {
                    "cause: " (finding.cause)
                    @for line in &finding.lines { "\n  | " (line) }
                    @if let Some(cure) = &finding.cure { "\nhint: " (cure) }
                }
            }
            @for error in errors {
                pre { "error: " (format!("{error:#}")) @if let Some(hint) = hint_of(error) { "\nhint: " (hint) } }
            }
            @if let Some(results) = &outcome.results {
                p { "Times: " (summary::times(outcome)) }
                @if let Some(usage) = &outcome.usage { p { "Usage: " (usage) } }
                p { "Results: " code { (summary::short(results)) } }
            }
        }
    };
    format!("\n{}\n\n", block.into_string().replace('\n', "&#10;").replace('\r', "&#13;"))
}

/// The finding as an `::error` workflow command. GitHub wants the file's path from the root of the checkout.
fn annotation(finding: &Finding, workspace: &Path) -> Option<String> {
    let (place, workspace) = (finding.place.as_ref()?, workspace.canonicalize().ok()?);
    let in_workspace =
        |path: &Path| Some(path.canonicalize().ok()?.strip_prefix(&workspace).ok()?.to_owned());
    let search = |ending: &Path| {
        let files =
            walkdir::WalkDir::new(&workspace).into_iter().flatten().map(|entry| entry.path().to_owned());
        let is_result =
            |file: &PathBuf| file.ancestors().any(|dir| dir.join(crate::results::STDOUT_LOG).exists());
        in_workspace(&files.filter(|file| file.ends_with(ending) && !is_result(file)).min()?)
    };
    let file = match &place.source {
        Source::File { path, in_context } => in_workspace(path).or_else(|| search(in_context.as_ref()?)),
        Source::Ending(ending) => search(ending),
    }?;
    let text = |text: &str| text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A");
    let property = |value: &str| text(value).replace(':', "%3A").replace(',', "%2C");
    Some(format!(
        "::error file={},line={},title={}::{}",
        property(&file.to_string_lossy()),
        place.line,
        property(&finding.cause),
        text(&finding.lines.join("\n"))
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::diagnosis::Place;

    const ODD: &str = "</pre><img src=x> **a** [b](c), 100%: \r\n\n::stop-commands::";

    #[test]
    fn users_text_stays_text_and_a_file_is_named_from_the_checkouts_root() {
        let workspace = tempfile::tempdir().unwrap();
        for file in ["app/a,b.py", "src/primes/Sieve.java"].map(|name| workspace.path().join(name)) {
            std::fs::create_dir_all(file.parent().unwrap()).and_then(|()| std::fs::write(file, "")).unwrap();
        }
        let sources = [
            Source::File { path: workspace.path().join("app/a,b.py"), in_context: None },
            Source::File { path: "/built/elsewhere/a,b.py".into(), in_context: Some("a,b.py".into()) },
            Source::Ending("primes/Sieve.java".into()),
            Source::Ending("not/Here.java".into()),
        ];
        let findings = sources.map(|source| Finding {
            cause: ODD.into(),
            lines: vec![ODD.into()],
            place: Some(Place { source, line: 3 }),
            ..Finding::default()
        });
        let annotations =
            findings.iter().filter_map(|it| annotation(it, workspace.path())).collect::<Vec<_>>();
        let outcome = Outcome {
            run: crate::names::RunId::parse("0123456789ab"),
            name: Some(ODD.into()),
            results: Some("/results".into()),
            phases: vec![("queue", 2.0), ("application", 1.25)],
            findings: findings[..1].to_vec(),
            ..Outcome::ended(1, Some(anyhow::anyhow!(ODD)))
        };
        insta::assert_snapshot!(annotations.join("\n") + &step_summary(&outcome));
    }
}
