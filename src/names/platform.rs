use std::fmt;
use std::str::FromStr;

use anyhow::{Result, bail};

/// An operating system and a processor, in the names that images use.
#[derive(Debug, Clone, PartialEq)]
pub struct Platform {
    pub os: String,
    pub architecture: String,
    pub variant: Option<String>,
}

impl Platform {
    /// Also accepts the kernel's architecture names, such as `x86_64`, which engines report for their nodes.
    pub fn new(os: &str, architecture: &str, variant: Option<&str>) -> Self {
        let architecture = match architecture {
            "x86_64" | "x86-64" => "amd64",
            "aarch64" => "arm64",
            "armv6l" | "armv7l" => "arm",
            "i386" | "i686" => "386",
            other => other,
        };
        let variant = variant.filter(|variant| !variant.is_empty()).map(str::to_owned);
        Self { os: os.to_owned(), architecture: architecture.to_owned(), variant }
    }

    /// The platform in an image's configuration or an index's entry.
    pub fn from_json(json: &serde_json::Value) -> Self {
        let field = |name: &str| json[name].as_str();
        Self::new(
            field("os").unwrap_or_default(),
            field("architecture").unwrap_or_default(),
            field("variant"),
        )
    }

    /// A missing variant on either side matches any.
    pub fn matches(&self, other: &Self) -> bool {
        self.os == other.os
            && self.architecture == other.architecture
            && self.variant.as_ref().zip(other.variant.as_ref()).is_none_or(|(ours, theirs)| ours == theirs)
    }

    pub fn is_among(&self, platforms: &[Self]) -> bool {
        platforms.iter().any(|other| self.matches(other))
    }

    /// Picks which of an image's `offered` platforms to emulate, or `None` if one of them is `native`. Prefers amd64,
    /// which every emulator supports.
    pub fn to_emulate<'a>(offered: &'a [Self], native: &[Self]) -> Option<&'a Self> {
        let choice = offered.iter().find(|it| it.architecture == "amd64").or(offered.first());
        choice.filter(|_| !offered.iter().any(|it| it.is_among(native)))
    }
}

impl FromStr for Platform {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().to_ascii_lowercase();
        match text.split('/').collect::<Vec<_>>()[..] {
            ["linux", architecture] if !architecture.is_empty() => Ok(Self::new("linux", architecture, None)),
            ["linux", architecture, variant] => Ok(Self::new("linux", architecture, Some(variant))),
            _ => bail!("expected a Linux platform such as linux/amd64 or linux/arm64"),
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.os, self.architecture)?;
        self.variant.iter().try_for_each(|variant| write!(f, "/{variant}"))
    }
}
