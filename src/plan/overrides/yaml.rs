//! YAML as a tree that remembers lines, within limits that a hostile file cannot get around.

use std::collections::HashMap;

use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

const DEPTH_LIMIT: usize = 32;
const NODE_LIMIT: usize = 50_000;
const TEXT_LIMIT: usize = 1 << 20;

#[derive(Debug, Clone)]
pub struct Node {
    pub line: usize,
    pub value: Value,
}

#[derive(Debug, Clone)]
pub enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    /// Each value has the line number of its key.
    Map(Vec<(String, Node)>),
}

/// A line number, and what is wrong on that line.
pub type Fault = (usize, String);

/// The size of a tree, with its aliases expanded.
#[derive(Clone, Copy, Default)]
struct Extent {
    nodes: usize,
    text: usize,
    depth: usize,
}

impl Node {
    fn extent(&self) -> Extent {
        let above = |total: Extent, (key, child): (&str, &Node)| {
            let child = child.extent();
            Extent {
                nodes: total.nodes + child.nodes,
                text: total.text + key.len() + child.text,
                depth: total.depth.max(child.depth + 1),
            }
        };
        let own = Extent { nodes: 1, ..Extent::default() };
        match &self.value {
            Value::Null => own,
            Value::Text(text) => Extent { text: text.len(), ..own },
            Value::List(items) => items.iter().map(|item| ("", item)).fold(own, above),
            Value::Map(fields) => fields.iter().map(|(key, value)| (key.as_str(), value)).fold(own, above),
        }
    }
}

struct Open {
    line: usize,
    anchor: usize,
    is_map: bool,
    children: Vec<Node>,
}

pub fn parse(text: &str) -> Result<Node, Fault> {
    let (mut open, mut anchors, mut total) =
        (Vec::<Open>::new(), HashMap::<usize, Node>::new(), Extent::default());
    let mut root = None;
    for event in Parser::new_from_str(text) {
        let (event, span) = event
            .map_err(|error| (error.marker().line(), format!("this is not valid YAML: {}", error.info())))?;
        let line = span.start.line();
        let too_deep = || (line, format!("nesting is deeper than the limit of {DEPTH_LIMIT} levels"));
        if let Event::Scalar { tag: Some(tag), .. }
        | Event::SequenceStart { tag: Some(tag), .. }
        | Event::MappingStart { tag: Some(tag), .. } = &event
            && !tag.is_yaml_core_schema()
        {
            return Err((line, format!("the tag {tag} is not supported")));
        }
        let (anchor, node, added) = match event {
            Event::SequenceStart { anchor_id: anchor, .. }
            | Event::MappingStart { anchor_id: anchor, .. } => {
                open.push(Open {
                    line,
                    anchor,
                    is_map: matches!(event, Event::MappingStart { .. }),
                    children: Vec::new(),
                });
                if open.len() > DEPTH_LIMIT {
                    return Err(too_deep());
                }
                continue;
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(Open { line, anchor, is_map, children }) = open.pop() else { continue };
                let value = if is_map { Value::Map(pair_up(children)?) } else { Value::List(children) };
                (anchor, Node { line, value }, Extent { nodes: 1, ..Extent::default() })
            }
            Event::Scalar { value: text, style, anchor_id: anchor, .. } => {
                let is_plain = matches!(style, ScalarStyle::Plain { .. });
                // A no-break space, as pasted from a web page, looks like indentation or a separator, but YAML reads it
                // as text.
                if is_plain && (text.starts_with('\u{a0}') || text.contains(":\u{a0}")) {
                    return Err((line, "this line has a no-break space (U+00A0); type a plain one".into()));
                }
                let is_null = is_plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                let node =
                    Node { line, value: if is_null { Value::Null } else { Value::Text(text.into_owned()) } };
                let extent = node.extent();
                (anchor, node, extent)
            }
            Event::Alias { anchor_id: anchor, .. } => {
                let node = anchors
                    .get(&anchor)
                    .ok_or((line, "an alias may not be inside its own anchor".to_owned()))?;
                (0, node.clone(), node.extent())
            }
            _ => continue,
        };
        (total.nodes, total.text) = (total.nodes + added.nodes, total.text + added.text);
        if total.nodes > NODE_LIMIT || total.text > TEXT_LIMIT {
            return Err((
                line,
                format!(
                    "with its aliases expanded, the file passes the limit of {NODE_LIMIT} values or 1 MiB"
                ),
            ));
        }
        if open.len() + added.depth > DEPTH_LIMIT {
            return Err(too_deep());
        }
        if anchor > 0 {
            anchors.insert(anchor, node.clone());
        }
        match open.last_mut() {
            Some(parent) => parent.children.push(node),
            None if matches!(node.value, Value::Null) => {}
            None if root.is_none() => root = Some(node),
            None => {
                return Err((node.line, "a second YAML document starts here; give each its own file".into()));
            }
        }
    }
    Ok(root.unwrap_or(Node { line: 1, value: Value::Null }))
}

/// Makes a mapping of alternating keys and values. The entries of `<<` are merged in, and explicit keys win over them.
fn pair_up(children: Vec<Node>) -> Result<Vec<(String, Node)>, Fault> {
    let (mut fields, mut merged, mut seen) = (Vec::new(), Vec::new(), std::collections::HashSet::new());
    let mut children = children.into_iter();
    while let (Some(Node { line, value: key }), Some(Node { value, .. })) = (children.next(), children.next())
    {
        let Value::Text(key) = key else { return Err((line, "a key must be text".into())) };
        if key == "<<" {
            for source in if let Value::List(several) = value { several } else { vec![Node { line, value }] }
            {
                let Value::Map(inherited) = source.value else {
                    return Err((line, "<< takes mappings".into()));
                };
                merged.extend(inherited);
            }
        } else if seen.insert(key.clone()) {
            fields.push((key, Node { line, value }));
        } else {
            return Err((line, format!("the key '{key}' is given twice")));
        }
    }
    fields.extend(merged.into_iter().filter(|(key, _)| seen.insert(key.clone())));
    Ok(fields)
}
