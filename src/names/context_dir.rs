use std::fmt;
use std::path::Path;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::clean_path;

/// The application's directory: absolute, clean, and the same here and inside the image.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ContextDir(String);

impl TryFrom<String> for ContextDir {
    type Error = anyhow::Error;

    fn try_from(path: String) -> Result<Self> {
        ensure!(path.starts_with('/'), "'{path}' is not an absolute path");
        let clean = clean_path(Path::new(&path)).to_string_lossy().into_owned();
        ensure!(
            clean != "/",
            "the root directory cannot be a context; give the application a directory of its own"
        );
        Ok(Self(clean))
    }
}

impl ContextDir {
    pub fn path(&self) -> &Path {
        Path::new(&self.0)
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// The name, reduced to what is valid in the name of any Docker object.
    pub fn slug(&self) -> String {
        let name = self.name().to_ascii_lowercase();
        let words: Vec<_> =
            name.split(|c: char| !c.is_ascii_alphanumeric()).filter(|w| !w.is_empty()).collect();
        let mut slug = words.join("-");
        slug.truncate(16);
        if slug.is_empty() { "app".into() } else { slug.trim_end_matches('-').into() }
    }

    pub fn results_name(&self) -> String {
        format!("{}-results", self.name())
    }

    pub fn compose_name(&self) -> String {
        format!("{}-compose", self.name())
    }
}

impl fmt::Display for ContextDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
