//! Swarm's placement constraints, read here so that one that fits no node is known before deploying.

use std::net::IpAddr;
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use crate::plan::facts::Node;

const ATTRIBUTES: [&str; 6] =
    ["node.id", "node.hostname", "node.ip", "node.role", "node.platform.os", "node.platform.arch"];

pub struct Constraint {
    attribute: String,
    equal: bool,
    value: String,
}

impl FromStr for Constraint {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = [("==", true), ("!=", false)]
            .into_iter()
            .find_map(|(sign, equal)| Some((text.split_once(sign)?, equal)));
        let ((attribute, value), equal) =
            parts.context("a constraint is ATTRIBUTE == VALUE or ATTRIBUTE != VALUE")?;
        let (attribute, value) = (attribute.trim().to_owned(), value.trim().to_owned());
        let lower = attribute.to_lowercase();
        ensure!(
            ATTRIBUTES.contains(&lower.as_str())
                || lower.starts_with("node.labels.")
                || lower.starts_with("engine.labels."),
            "Swarm knows no attribute '{attribute}', only {}, node.labels.NAME and engine.labels.NAME",
            ATTRIBUTES.join(", ")
        );
        ensure!(!value.is_empty(), "the constraint has no value");
        Ok(Self { attribute, equal, value })
    }
}

impl Constraint {
    pub fn allows(&self, node: &Node) -> bool {
        let is = |actual: &str| actual.eq_ignore_ascii_case(&self.value);
        let label = self.attribute.splitn(3, '.').nth(2).unwrap_or_default();
        let holds = match self.attribute.to_lowercase().as_str() {
            "node.id" => is(&node.id),
            "node.hostname" => is(&node.hostname),
            "node.role" => is(if node.is_manager { "manager" } else { "worker" }),
            "node.platform.os" => is(&node.platform.os),
            "node.platform.arch" => is(&node.machine),
            "node.ip" => match (self.value.parse::<IpNet>(), node.address.parse::<IpAddr>()) {
                (Ok(subnet), Ok(address)) => subnet.contains(&address),
                _ => is(&node.address),
            },
            engine if engine.starts_with("engine.") => {
                node.engine_labels.get(label).is_some_and(|value| is(value))
            }
            _ => node.labels.get(label).is_some_and(|value| is(value)),
        };
        holds == self.equal
    }
}
