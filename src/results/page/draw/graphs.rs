//! The tasks and what they wait for. A large graph is folded, into one box for each kind of task.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use maud::{Markup, html};

use super::layout::{self, Shape};
use super::{EmptyReasons, contrasting_text_colour, hex, key};
use crate::results::page::read::{Graph, Node};

const MAX_NODES: usize = 120;
/// An arrow costs the layout one node for each row that it crosses.
const MAX_ROWS_CROSSED: usize = 700;
const MAX_KINDS: usize = 24;
const MAX_FOLDED_EDGES: usize = 60;
const LONGEST_NAME: usize = 40;
/// The most task badges that are shown for one place in the current graph (such as a worker), and for all places
/// together.
const MAX_CHIPS: usize = 60;
const ALL_CHIPS: usize = 2000;

fn is_small(graph: &Graph) -> bool {
    if graph.nodes.len() > MAX_NODES {
        return false;
    }
    let rows = layout::rows(graph.nodes.len(), &graph.edges);
    graph.edges.iter().map(|(from, to)| rows[*to].abs_diff(rows[*from]).max(1)).sum::<usize>()
        <= MAX_ROWS_CROSSED
}

/// Draws every node of `graph`. `names` is the graph whose legend names the kinds of task.
fn whole(graph: &Graph, names: &Graph) -> Option<Markup> {
    let shape = |node: &Node| Shape {
        text: node.label.chars().take(LONGEST_NAME).collect(),
        title: node.colour.map_or("the main program", |colour| names.kind(colour)).to_owned(),
        colour: node.colour,
    };
    // Drop an arrow from one wait of the main program to the next if a task also leads there, since the order is then
    // clear without it.
    let is_task = |node: usize| graph.nodes[node].colour.is_some();
    let follows_task = |node: usize| graph.edges.iter().any(|(from, to)| *to == node && is_task(*from));
    let mut edges = graph.edges.clone();
    edges.retain(|(from, to)| is_task(*from) || is_task(*to) || !follows_task(*to));
    layout::svg(&graph.nodes.iter().map(shape).collect::<Vec<_>>(), &edges)
}

fn folded(graph: &Graph, names: &Graph) -> Option<Markup> {
    let counts: Vec<_> = graph.counts().into_iter().take(MAX_KINDS).collect();
    let kind_of =
        |node: usize| counts.iter().position(|(colour, _)| Some(*colour) == graph.nodes[node].colour);
    let mut weights = BTreeMap::<(usize, usize), usize>::new();
    for edge in graph.edges.iter().filter_map(|(from, to)| kind_of(*from).zip(kind_of(*to))) {
        *weights.entry(edge).or_default() += 1;
    }
    let mut edges: Vec<_> = weights.keys().copied().collect();
    edges.sort_by_key(|edge| Reverse(weights[edge]));
    edges.truncate(MAX_FOLDED_EDGES);
    let shape = |(colour, count): &(u32, usize)| {
        let name = names.kind(*colour);
        let short: String = name.chars().skip(name.chars().count().saturating_sub(LONGEST_NAME)).collect();
        Shape { text: format!("{short} × {count}"), title: name.to_owned(), colour: Some(*colour) }
    };
    let svg = (!counts.is_empty())
        .then(|| layout::svg(&counts.iter().map(shape).collect::<Vec<_>>(), &edges))??;
    Some(
        html! { p.faint { "Folded by kind of task. An arrow says that some tasks of one kind wait for the other." } (svg) },
    )
}

fn drawing(id: &str, graph: &Graph, names: &Graph) -> Markup {
    let svg = is_small(graph).then(|| whole(graph, names)).flatten().or_else(|| folded(graph, names));
    html! {
        p.legend { @for (colour, _) in graph.counts().iter().take(MAX_KINDS) { span { (key(*colour)) code { (names.kind(*colour)) } } " " } }
        @match svg { Some(svg) => div.scroll id=(id) { (svg) }, None => p.faint { "This graph could not be laid out." } }
    }
}

pub fn complete(graph: Option<&Graph>, lacking: EmptyReasons) -> Markup {
    match graph {
        Some(graph) if graph.nodes.is_empty() => html! {
            p.faint { "The runtime writes it whenever the main program waits for a task, and has not yet." }
        },
        Some(graph) => drawing("complete-graph", graph, graph),
        None => lacking.say("The graph needs", &["-g", "-m"]),
    }
}

pub fn current(graph: Option<&Graph>, complete: Option<&Graph>, lacking: EmptyReasons) -> Markup {
    let Some(graph) = graph else { return lacking.say("The tasks that are not done need", &["-m"]) };
    let (names, mut places) = (complete.unwrap_or(graph), BTreeMap::<usize, Vec<(&Node, u32)>>::new());
    for node in &graph.nodes {
        if let Some((place, colour)) = node.place.zip(node.colour) {
            places.entry(place).or_default().push((node, colour));
        }
    }
    let shown = MAX_CHIPS.min(ALL_CHIPS / places.len().max(1));
    let words = |place: usize| match graph.places[place].as_str() {
        "No Assigned" => "Waiting for a worker".to_owned(),
        "Pending" => "Waiting for other tasks".to_owned(),
        "Blocked" => "No worker can run them".to_owned(),
        other => other.replace("Resource Blocked", "waiting for room").replace(": Running", ": running"),
    };
    html! {
        @if places.is_empty() { p.faint { "No task is waiting or running." } }
        div.scroll #places { table {
            @for (place, tasks) in &places {
                tr {
                    th { (words(*place)) } td.number { (tasks.len()) }
                    td {
                        @for (node, colour) in tasks.iter().take(shown) {
                            span.chip title=(names.kind(*colour)) style={ "background:" (hex(*colour)) ";color:" (contrasting_text_colour(*colour)) } { (node.label) }
                        }
                        @if tasks.len() > shown { span.faint { "and " (tasks.len() - shown) " more" } }
                    }
                }
            }
        } }
        @if !graph.edges.is_empty() { (drawing("current-graph", graph, names)) }
    }
}
