//! The state of the git repository that the context is in.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use tokio::process::Command;

use crate::image::Data;
use crate::names::ContextDir;
use crate::plan::Git;
use crate::results;

/// The timeout for each git command. The git state is optional, so a run does not wait long for it.
const TIMEOUT: Duration = Duration::from_secs(5);

/// `None` if there is no git, no repository or no commit. The state is dirty if a tracked file of the repository has
/// changed, or if the context has an untracked file that is neither data nor a run's results.
pub async fn state(context: &ContextDir, data: &[Data]) -> Option<Git> {
    let real = context.path().canonicalize().ok()?;
    real.ancestors().find(|above| above.join(".git").exists())?;
    let git = async |words: &str| {
        let mut command = Command::new("git");
        command.args(["--no-optional-locks", "-c", "core.fsmonitor=false"]).args(words.split(' '));
        let output = command.current_dir(&real).stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(TIMEOUT, output).await.ok()?.ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).into_owned())
    };
    let (commit, changed, untracked) = tokio::join!(
        git("rev-parse HEAD"),
        git("status --porcelain --untracked-files=no"),
        git("ls-files -z --others --exclude-standard --directory --no-empty-directory")
    );
    let is_input = |name: &str| {
        let is_data = data.iter().any(|it| Path::new(&it.target) == context.path().join(name));
        !is_data
            && !name.ends_with("__pycache__/")
            && results::kind_of_output(&context.path().join(name), context).is_none()
    };
    let dirty = !changed?.is_empty() || untracked?.split_terminator('\0').any(is_input);
    Some(Git { commit: commit?.trim().into(), dirty })
}
