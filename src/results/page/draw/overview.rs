//! The top of the page: how the run went, and why.

use maud::{Markup, html};

use super::time;
use crate::results::page::read::State;
use crate::results::page::{Run, Status};
use crate::text::{count, shell_word};

pub fn headline(status: &Status) -> String {
    match status {
        Status::Starting => "starting".into(),
        Status::Running(_) => "running".into(),
        Status::Ended { code: 0, .. } => "succeeded".into(),
        Status::Ended { code, .. } => format!("failed with exit code {code}"),
    }
}

pub fn overview(run: &Run, state: Option<&State>) -> Markup {
    let Run { record, status, .. } = run;
    let tone = match status {
        Status::Ended { code: 0, .. } => "good",
        Status::Ended { .. } => "bad",
        _ => "busy",
    };
    let command: Vec<_> = record.arguments.iter().map(|word| shell_word(word)).collect();
    let phases: Vec<_> =
        run.phases.iter().map(|(phase, seconds)| format!("{phase} {}", time(*seconds))).collect();
    html! {
        header class=(tone) {
            h1 { (record.context.name()) ": " span { (headline(status)) } }
            @match (status, state) {
                (Status::Running(Some(progress)), _) => p { (progress) },
                (_, Some(state)) => p { "Tasks: " (state.done) " of " (state.known) " done" },
                _ => {},
            }
            @if let Some(state) = state.filter(|state| state.known > 0) { progress value=(state.done) max=(state.known) {} }
            @if let Status::Ended { reason: Some(reason), .. } = status { div.notice.bad { p { (reason) } } }
            @for finding in &run.findings {
                div.notice.bad {
                    p { b { "Cause: " } (finding.cause) }
                    @if !finding.lines.is_empty() { pre { (finding.lines.join("\n")) } }
                    @if let Some(cure) = &finding.cure { p { b { "Hint: " } (cure) } }
                }
            }
            @if !run.notices.is_empty() { div.notice.wait.scroll #notices { @for notice in &run.notices { p { (notice) } } } }
            dl {
                dt { "Run" } dd { code { (record.run) } ", started " (record.started) }
                @if let Some(elapsed) = run.elapsed { dt { "Elapsed" } dd { (time(elapsed.as_secs_f64())) } }
                dt { "Command" } dd { code { "runcompss " (command.join(" ")) } }
                dt { "Image" } dd { code { (record.image_name()) } }
                dt { "Workers" } dd {
                    (count(run.workers.len(), "worker"))
                    @if let Some(size) = record.worker_size { ", each with " (size) }
                }
                @if !phases.is_empty() { dt { "Phases" } dd { (phases.join(", ")) } }
            }
        }
    }
}
