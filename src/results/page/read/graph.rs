//! `complete_graph.dot` and `current_graph.dot`. The runtime tells kinds of task apart by their colour.

use std::collections::HashMap;
use std::path::Path;

use super::between;
use crate::results::lines::last_lines_of;

pub struct Node {
    /// A task's number, or a word such as "sync".
    pub label: String,
    /// As 0xRRGGBB. Only a task has one.
    pub colour: Option<u32>,
    /// In the current graph, an index into `places`.
    pub place: Option<usize>,
}

#[derive(Default)]
pub struct Graph {
    pub nodes: Vec<Node>,
    /// Indexes into `nodes`, each pair once.
    pub edges: Vec<(usize, usize)>,
    /// Such as "Pending" and "worker1: Running".
    pub places: Vec<String>,
    /// The legend: each colour with the names of its kinds of task. The runtime has 24 colours, so several kinds may
    /// share one.
    pub kinds: Vec<(u32, String)>,
}

fn colour(line: &str, attribute: &str) -> Option<u32> {
    u32::from_str_radix(line.split_once(attribute)?.1.strip_prefix("=\"#")?.get(..6)?, 16).ok()
}

fn first_word(text: &str) -> &str {
    text.split(['[', ' ', ';']).next().unwrap_or_default()
}

impl Graph {
    pub fn read(file: &Path) -> Self {
        let (mut graph, mut ids) = (Self::default(), HashMap::<String, usize>::new());
        let (mut edges, mut kind, mut worker) = (Vec::new(), None, String::new());
        let mut is_box = false;
        for line in last_lines_of(file, u64::MAX) {
            let line = line.trim_start();
            if let Some(name) =
                between(line, "<td align=\"right\">", "</td>").filter(|_| line.starts_with('<'))
            {
                kind = Some(name.to_owned());
            } else if line.starts_with("<td bgcolor") {
                graph.add_kind(colour(line, "bgcolor").zip(kind.take()));
            } else if line.starts_with("subgraph") {
                is_box = line.contains("cluster_box");
            } else if let Some(place) = line.strip_prefix("label = \"").map(|rest| rest.trim_end_matches('"'))
            {
                graph.places.push(if is_box { format!("{worker}: {place}") } else { place.to_owned() });
                worker = if is_box { worker } else { place.to_owned() };
            } else if let Some((from, to)) = line.split_once(" -> ") {
                edges.push((Box::<str>::from(from), Box::<str>::from(first_word(to))));
            } else if line.contains("shape=")
                && line.contains("fillcolor")
                && !ids.contains_key(first_word(line))
            {
                let id = first_word(line);
                let word = line.split_once("label=\"").and_then(|(_, rest)| rest.split('"').next());
                let is_task = id.starts_with(|c: char| c.is_ascii_digit());
                ids.insert(id.to_owned(), graph.nodes.len());
                graph.nodes.push(Node {
                    label: word.unwrap_or(id).to_owned(),
                    colour: colour(line, "fillcolor").filter(|_| is_task),
                    place: graph.places.len().checked_sub(1),
                });
            }
        }
        graph.edges =
            edges.iter().filter_map(|(from, to)| Some((*ids.get(&**from)?, *ids.get(&**to)?))).collect();
        graph.edges.sort_unstable();
        graph.edges.dedup();
        graph
    }

    fn add_kind(&mut self, kind: Option<(u32, String)>) {
        let Some((colour, name)) = kind else { return };
        match self.kinds.iter_mut().find(|(known, _)| *known == colour) {
            Some((_, names)) => *names += &format!(", {name}"),
            None => self.kinds.push((colour, name)),
        }
    }

    pub fn kind(&self, colour: u32) -> &str {
        self.kinds.iter().find(|(known, _)| *known == colour).map_or("tasks", |(_, name)| name)
    }

    /// How many tasks have each colour, in the order in which the colours first appear.
    pub fn counts(&self) -> Vec<(u32, usize)> {
        let (mut counts, mut order) = (HashMap::<u32, usize>::new(), Vec::new());
        for colour in self.nodes.iter().filter_map(|node| node.colour) {
            *counts.entry(colour).or_insert_with(|| {
                order.push(colour);
                0
            }) += 1;
        }
        order.into_iter().map(|colour| (colour, counts[&colour])).collect()
    }
}
