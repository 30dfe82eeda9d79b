//! Each job's output, with the failed ones first.

use maud::{Markup, html};

use super::without_control_codes;
use crate::results::page::read::{Job, Jobs};
use crate::text::count;

/// More jobs than this are shown in collapsed groups of this size, which a browser lays out only when they are opened.
const GROUP: usize = 200;
const OPEN: usize = 3;
const MAX_NOTES: usize = 10;

fn text(job: &Job) -> String {
    let earlier = (job.earlier_lines > 0)
        .then(|| format!("({} in tasks.log)", count(job.earlier_lines, "earlier line")));
    earlier
        .into_iter()
        .chain(job.lines.iter().map(|line| without_control_codes(line)))
        .collect::<Vec<_>>()
        .join("\n")
}

fn alone(number: u64, job: &Job, is_open: bool) -> Markup {
    html! {
        details id={ "job" (number) } open[is_open] {
            summary {
                "job" (number) " on " (job.worker)
                @if let Some(task) = job.failed_task { ": " b { "task " (task) " failed" } }
                @else if let Some(last) = job.lines.back() { span.faint { " " (without_control_codes(last).chars().take(90).collect::<String>()) } }
            }
            pre { @if job.lines.is_empty() && job.earlier_lines == 0 { "It printed nothing." } @else { (text(job)) } }
        }
    }
}

pub fn output(jobs: &Jobs) -> Markup {
    let others: Vec<_> = jobs.others.iter().collect();
    html! {
        @for note in jobs.notes.iter().take(MAX_NOTES) { p.faint { "Note: " (without_control_codes(note)) "." } }
        @if jobs.is_partial { p.faint { "Not every job fits on this page. " code { "debug/tasks.log" } " has them all." } }
        @if jobs.failed.is_empty() && others.is_empty() { p.faint { "No job has failed or printed anything." } }
        div.scroll #job-list {
            @for (index, (number, job)) in jobs.failed.iter().enumerate() { (alone(*number, job, index < OPEN)) }
            @if others.len() <= GROUP {
                @for (number, job) in &others { (alone(**number, job, false)) }
            } @else {
                @for group in others.chunks(GROUP) {
                    details id={ "jobs" (group[0].0) } {
                        summary { "job" (group[0].0) " to job" (group[group.len() - 1].0) }
                        pre { @for (number, job) in group { "job" (number) " " (job.worker) "\n" (text(job)) "\n" } }
                    }
                }
            }
        }
    }
}
