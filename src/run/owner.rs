//! The owner's name that runs are labelled with. It prevents accidents, and is not access control: anybody can claim
//! any name.

use std::sync::LazyLock;

use nix::unistd::{User, gethostname, getuid};

pub fn owner() -> &'static str {
    static OWNER: LazyLock<String> = LazyLock::new(look_up);
    &OWNER
}

fn look_up() -> String {
    let variable =
        |name: &str| std::env::var(name).ok().map(|it| it.trim().to_owned()).filter(|it| !it.is_empty());
    from_variables(variable).unwrap_or_else(|| {
        let user = User::from_uid(getuid()).ok().flatten().map(|user| user.name);
        let user = variable("USER").or(user).unwrap_or_else(|| getuid().to_string());
        format!("{user}@{}", gethostname().unwrap_or_default().to_string_lossy())
    })
}

/// All jobs of one pipeline are one owner, so a later job can collect what an earlier one started.
fn from_variables(variable: impl Fn(&str) -> Option<String>) -> Option<String> {
    let pipeline = |service, [flag, project, number]: [&str; 3]| {
        variable(flag)?;
        Some(format!("{service}:{}#{}", variable(project).unwrap_or_default(), variable(number)?))
    };
    variable("COMPSS_RUN_OWNER")
        .or_else(|| pipeline("github", ["GITHUB_ACTIONS", "GITHUB_REPOSITORY", "GITHUB_RUN_ID"]))
        .or_else(|| pipeline("gitlab", ["GITLAB_CI", "CI_PROJECT_PATH", "CI_PIPELINE_ID"]))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_variable_comes_first_and_then_the_pipeline() {
        let owner = |pairs: &str| {
            let value = |name: &str| {
                pairs.split(' ').find_map(|it| Some(it.strip_prefix(name)?.strip_prefix('=')?.into()))
            };
            super::from_variables(value)
        };
        let github = "GITHUB_ACTIONS=true GITHUB_REPOSITORY=lab/genes GITHUB_RUN_ID=7";
        assert_eq!(owner(github).unwrap(), "github:lab/genes#7");
        assert_eq!(owner(&format!("{github} COMPSS_RUN_OWNER=nightly")).unwrap(), "nightly");
        assert_eq!(
            owner("GITLAB_CI=true CI_PROJECT_PATH=lab/genes CI_PIPELINE_ID=8").unwrap(),
            "gitlab:lab/genes#8"
        );
        assert_eq!(owner("GITHUB_RUN_ID=7"), None);
    }
}
