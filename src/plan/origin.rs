//! How a run and its image were made, for `run.json` and the `Dockerfile` of the results.
//!
//! These are stored in labels, so fields are only ever added.

use serde::{Deserialize, Serialize};

/// Who started a run, and how. Empty for a run from a release that did not store this.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Origin {
    /// The version of runcompss-docker.
    pub version: Option<String>,
    /// Our flags, after the project file is applied and without the values of `--env`.
    pub flags: Vec<String>,
    pub git: Option<Git>,
    pub data: Vec<DataRecord>,
    pub name: Option<String>,
    pub owner: Option<String>,
    /// The absolute path of the results folder, on the machine that started the run.
    pub results_dir: Option<String>,
}

/// The state of the git repository that the context is in.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Git {
    pub commit: String,
    pub dirty: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DataRecord {
    pub path: String,
    pub target: String,
    pub hash: String,
    pub size: u64,
}

/// What was installed on the base. It holds no credential.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Recipe {
    pub setup: Option<SetupRecipe>,
    pub pip: Option<PipRecipe>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SetupRecipe {
    pub file: String,
    /// The working directory in which it ran.
    pub directory: String,
    pub text: String,
    /// The script's inputs that are not in the context.
    pub outside: Vec<String>,
    /// The names of the variables that the script needs.
    pub secrets: Vec<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PipRecipe {
    pub python: String,
    /// The run's own `PATH`.
    pub path: Option<String>,
    /// The working directory in which it ran.
    pub directory: String,
    /// The options of pip that say where packages come from.
    pub options: Vec<String>,
}

impl Recipe {
    pub fn to_label(&self) -> String {
        serde_json::to_string(self).expect("a recipe is plain data")
    }
}
