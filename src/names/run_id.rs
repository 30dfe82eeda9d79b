use std::fmt;

use anyhow::{Result, anyhow};
use ring::rand::{self, SystemRandom};
use serde::{Deserialize, Serialize};

/// Twelve random hex digits, so that the first two or three tell runs apart.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RunId(String);

impl RunId {
    pub fn new() -> Result<Self> {
        let bytes: [u8; 6] =
            rand::generate(&SystemRandom::new()).map_err(|_| anyhow!("no random numbers"))?.expose();
        Ok(Self(hex::encode(bytes)))
    }

    /// Parses the value of a run label. `None` if it is not a run id, as when another tool uses a label of the same
    /// name.
    pub fn parse(text: &str) -> Option<Self> {
        (text.len() == 12 && text.bytes().all(|b| b.is_ascii_hexdigit())).then(|| Self(text.to_owned()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// A number that differs from run to run, for choices that must not collide.
    pub fn seed(&self) -> u64 {
        u64::from_str_radix(&self.0, 16).unwrap_or_default()
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
