use std::fmt;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

/// A number of bytes. As in Docker, units are powers of 1024.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Memory(pub u64);

impl Memory {
    pub const fn gb(gb: u64) -> Self {
        Self(gb * GIB)
    }

    /// Parses a command-line flag's value, where a bare number means GB.
    pub fn from_flag(text: &str) -> Result<Self> {
        Self::parse(text, GIB)?.as_limit()
    }

    /// Refuses what Docker would refuse as a container's limit.
    pub fn as_limit(self) -> Result<Self> {
        ensure!(self.0 >= 6 * MIB, "Docker's smallest memory limit is 6 MB");
        Ok(self)
    }

    fn parse(text: &str, bare_unit: u64) -> Result<Self> {
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) =
            text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let unit = match unit.trim() {
            "" => Some(bare_unit),
            "b" => Some(1),
            "k" | "kb" | "kib" => Some(1 << 10),
            "m" | "mb" | "mib" => Some(MIB),
            "g" | "gb" | "gib" => Some(GIB),
            "t" | "tb" | "tib" => Some(1 << 40),
            _ => None,
        };
        let (number, unit) =
            number.parse::<f64>().ok().zip(unit).context("expected a size such as 512m, 0.5g or 8GB")?;
        let bytes = number * unit as f64;
        ensure!(bytes < (1u64 << 52) as f64, "no machine has that much memory");
        Ok(Self(bytes as u64))
    }

    pub fn as_gb(self) -> f64 {
        (self.0 as f64 / GIB as f64 * 1000.0).round() / 1000.0
    }

    /// Rounded down to a figure that reads well.
    pub fn rounded_down(self) -> Self {
        let step = if self.0 >= GIB { GIB / 2 } else { MIB };
        Self(self.0 / step * step)
    }
}

/// Parses a compose file's value, where a bare number means bytes.
impl TryFrom<String> for Memory {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        Self::parse(&text, 1)
    }
}

impl From<Memory> for String {
    fn from(Memory(bytes): Memory) -> Self {
        match [(GIB, "G"), (MIB, "M")].into_iter().find(|(unit, _)| bytes % unit == 0) {
            Some((unit, letter)) => format!("{}{letter}", bytes / unit),
            None => bytes.to_string(),
        }
    }
}

impl fmt::Display for Memory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            GIB.. => write!(f, "{} GB", (self.as_gb() * 10.0).round() / 10.0),
            MIB.. => write!(f, "{} MB", self.0 / MIB),
            bytes => write!(f, "{} KB", bytes.div_ceil(1024)),
        }
    }
}
