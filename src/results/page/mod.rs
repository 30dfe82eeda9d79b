//! A run's page: one HTML file that loads nothing from elsewhere, made from a folder of results.
//!
//! `read/` parses what the runtime wrote, and `draw/` makes the page's parts of it. All text goes through
//! maud, which escapes it.

mod draw;
mod read;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use ring::digest::{SHA256, digest};

use super::diagnosis::Finding;
use super::tools;
use super::usage::Usage;
use crate::plan::Record;
use draw::{graphs, jobs, load, log, overview, tables, usage};

const STYLE: &str = include_str!("style.css");
const LIVE: &str = include_str!("live.js");

pub enum Status {
    Starting,
    /// Holds the line that describes the run's progress, if there is one.
    Running(Option<String>),
    /// `reason` is present if the exit code is not the application's.
    Ended {
        code: u8,
        reason: Option<String>,
    },
}

/// What is known of a run apart from its files.
pub struct Run {
    pub record: Record,
    pub status: Status,
    pub phases: Vec<(&'static str, f64)>,
    /// The workers' names, including the workers that `scale` has added.
    pub workers: Vec<String>,
    pub usage: Usage,
    /// How long the application has been running, or how long it ran if it has ended.
    pub elapsed: Option<Duration>,
    pub nodes: BTreeMap<String, String>,
    /// One sentence for each notable event, such as a lost worker.
    pub notices: Vec<String>,
    pub findings: Vec<Finding>,
}

/// With `refresh`, the page asks its server for a new version at that interval. Without it, the page has no script.
pub fn render(results: &Path, run: &Run, refresh: Option<Duration>) -> String {
    let logs = tools::log_files(results);
    // A log directory on a volume may hold earlier runs too, with lower numbers.
    let file = |name: &str| logs.iter().rfind(|file| file.ends_with(name));
    let state = file("monitor/COMPSs_state.xml").map(|file| read::State::read(file));
    let complete = file("monitor/complete_graph.dot").map(|file| read::Graph::read(file));
    let current =
        file("monitor/current_graph.dot").filter(|_| state.is_some()).map(|file| read::Graph::read(file));
    let samples = file("resources.log").map(|file| read::samples(file)).unwrap_or_default();
    let lacking = draw::EmptyReasons::new(run);
    let parts: [(&str, &str, Markup); 9] = [
        ("output", "Latest output", log::output(results)),
        ("usage", "CPU and memory", usage::charts(run)),
        ("tasks", "Tasks", tables::kinds(state.as_ref(), complete.as_ref(), lacking)),
        ("resources", "Resources", tables::resources(run, state.as_ref(), lacking)),
        ("load", "Load over time", load::charts(&samples, lacking)),
        ("current", "Current graph", graphs::current(current.as_ref(), complete.as_ref(), lacking)),
        ("graph", "Complete graph", graphs::complete(complete.as_ref(), lacking)),
        ("jobs", "Jobs", jobs::output(&read::Jobs::read(results, &logs))),
        ("log", "Runtime log", log::tail(file("runtime.log").map(AsRef::as_ref), lacking)),
    ];
    let script = BASE64_STANDARD.encode(digest(&SHA256, LIVE.as_bytes()));
    let policy = match refresh {
        Some(_) => format!("script-src 'sha256-{script}'; connect-src 'self'"),
        None => String::new(),
    };
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta http-equiv="Content-Security-Policy" content={ "default-src 'none'; style-src 'unsafe-inline'; img-src data:; " (policy) };
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                title { (run.record.context.name()) ": " (overview::headline(&run.status)) }
                style { (PreEscaped(STYLE)) }
            }
            body {
                main data-refresh=[refresh.map(|pause| pause.as_millis())] {
                    (overview::overview(run, state.as_ref()))
                    nav { @for (id, title, _) in &parts { a href={ "#" (id) } { (title) } } }
                    @for (id, title, content) in &parts { section id=(id) { h2 { (title) } (content) } }
                }
                @if refresh.is_some() { script { (PreEscaped(LIVE)) } }
            }
        }
    };
    page.into_string()
}
