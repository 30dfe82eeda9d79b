//! `COMPSs_state.xml`.

use std::path::Path;

use super::between;
use crate::results::lines::lines_of;

#[derive(Default)]
pub struct State {
    pub known: u64,
    pub done: u64,
    pub kinds: Vec<Kind>,
    pub resources: Vec<Resource>,
    pub statistics: Vec<(String, String)>,
}

#[derive(Default)]
pub struct Kind {
    pub name: String,
    pub executed: u64,
    /// In milliseconds.
    pub mean: u64,
    pub least: u64,
    pub most: u64,
}

#[derive(Default)]
pub struct Resource {
    pub name: String,
    pub cpus: u64,
    pub gpus: u64,
    pub memory_gb: f64,
    pub status: String,
    /// The number and the name of each task that runs there.
    pub tasks: Vec<(String, String)>,
}

impl State {
    pub fn read(file: &Path) -> Self {
        let mut state = Self::default();
        lines_of(file).for_each(|line| _ = state.add(line.trim()));
        state
    }

    fn add(&mut self, line: &str) -> Option<()> {
        if let Some(name) = between(line, "<Resource id=\"", "\">") {
            self.resources.push(Resource { name: name.into(), ..Resource::default() });
        }
        let (tag, text) = between(line, "<", "</")?.split_once('>')?;
        match tag {
            "TotalCount" => self.known = self.known.saturating_add(text.parse().ok()?),
            "Completed" => self.done = self.done.saturating_add(text.parse().ok()?),
            "Signature" => self.kinds.push(Kind { name: text.into(), ..Kind::default() }),
            "ExecutedCount" => self.kinds.last_mut()?.executed = text.parse().ok()?,
            "MeanExecutionTime" => self.kinds.last_mut()?.mean = text.parse().ok()?,
            "MinExecutionTime" => self.kinds.last_mut()?.least = text.parse().ok()?,
            "MaxExecutionTime" => self.kinds.last_mut()?.most = text.parse().ok()?,
            "TotalCPUComputingUnits" => self.resources.last_mut()?.cpus = text.parse().ok()?,
            "TotalGPUComputingUnits" => self.resources.last_mut()?.gpus = text.parse().ok()?,
            "Memory" => self.resources.last_mut()?.memory_gb = text.parse().ok()?,
            "Status" => self.resources.last_mut()?.status = text.into(),
            "Action" => {
                let (number, name) = between(text, "(Task ", ")")?.split_once(", CE name ")?;
                self.resources.last_mut()?.tasks.push((number.into(), name.into()));
            }
            "Key" => self.statistics.push((text.into(), String::new())),
            "Value" => self.statistics.last_mut()?.1 = text.into(),
            _ => {}
        }
        Some(())
    }
}
