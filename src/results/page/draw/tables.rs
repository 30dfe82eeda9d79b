//! The kinds of task, and the resources.

use maud::{Markup, html};

use super::{EmptyReasons, key, time};
use crate::results::page::Run;
use crate::results::page::read::{Graph, State};
use crate::results::usage::rounded;
use crate::text::some_of;

pub fn kinds(state: Option<&State>, graph: Option<&Graph>, lacking: EmptyReasons) -> Markup {
    // A Java signature is the name that the legend gives, followed by the parameters and the class.
    let colour_of = |signature: &str| {
        let name = signature.split('(').next().unwrap_or_default();
        graph?
            .kinds
            .iter()
            .find(|(_, names)| names.split(", ").any(|it| it == name))
            .map(|(colour, _)| *colour)
    };
    html! {
        @if let Some(state) = state.filter(|state| !state.kinds.is_empty()) {
            div.scroll #kinds { table {
                tr { th { "Kind" } @for title in ["Done", "Mean time", "Shortest", "Longest"] { th.number { (title) } } }
                @for kind in &state.kinds {
                    tr {
                        td { @if let Some(colour) = colour_of(&kind.name) { (key(colour)) } code { (kind.name) } }
                        td.number { (kind.executed) }
                        @for milliseconds in [kind.mean, kind.least, kind.most] {
                            td.number { @if kind.executed > 0 { (time(milliseconds as f64 / 1000.0)) } }
                        }
                    }
                }
            } }
        } @else if let Some(graph) = graph.filter(|graph| !graph.kinds.is_empty()) {
            table {
                tr { th { "Kind" } th.number { "Tasks" } }
                @for (colour, count) in graph.counts() { tr { td { (key(colour)) code { (graph.kind(colour)) } } td.number { (count) } } }
            }
            (lacking.say("Their times need", &["-m"]))
        } @else {
            (lacking.say("The kinds of task, with their counts and times, need", &["-m"]))
        }
    }
}

pub fn resources(run: &Run, state: Option<&State>, lacking: EmptyReasons) -> Markup {
    let mut names: Vec<_> = ["master".to_owned()].into_iter().chain(run.workers.clone()).collect();
    let known = state.map_or(&[][..], |state| &state.resources);
    let others: Vec<_> =
        known.iter().map(|it| it.name.clone()).filter(|name| !names.contains(name)).collect();
    names.extend(others);
    let is_measured = !run.usage.series.is_empty();
    // The runtime counts a cost only for cloud machines.
    let is_shown =
        |(name, value): &&(String, String)| !name.to_lowercase().contains("cost") || value.parse() != Ok(0.0);
    html! {
        div.scroll #containers { table {
            tr {
                th { "Name" } th { "Node" }
                @if is_measured { th.number { "Peak memory" } th.number { "CPU time" } }
                @if state.is_some() { th.number { "CPUs" } th.number { "GPUs" } th.number { "Memory" } th { "Status" } th { "Runs" } }
            }
            @for name in &names {
                tr {
                    td { (name) } td { (run.nodes.get(name).map_or("", String::as_str)) }
                    @if let Some(used) = run.usage.total(name) {
                        td.number { (rounded(used.memory)) } td.number { (time(used.cpu_milliseconds as f64 / 1000.0)) }
                    } @else if is_measured { td colspan="2" {} }
                    @if let Some(resource) = known.iter().find(|it| it.name == *name) {
                        td.number { (resource.cpus) } td.number { (resource.gpus) } td.number { (resource.memory_gb) " GB" }
                        td { (resource.status) }
                        td { (some_of(resource.tasks.iter().map(|(number, name)| format!("{name} {number}")))) }
                    } @else if state.is_some() {
                        td colspan="4" {} td.faint { @if name == "master" { "the main program" } }
                    }
                }
            }
        } }
        @match state {
            Some(state) => @for (name, value) in state.statistics.iter().filter(is_shown) { p.faint { (name) ": " (value) } },
            None => (lacking.say("Listing the tasks on each worker needs", &["-m"])),
        }
    }
}
