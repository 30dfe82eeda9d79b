//! `runcompss-docker` with an application.

use anyhow::Result;
use tokio::time::Instant;

use crate::cli::input::{flags, request, values::Values};
use crate::cli::{User, print_data};
use crate::run::{Outcome, Suggestion};
use crate::text::shell_word;

pub(in crate::cli) async fn main(words: Vec<String>, user: &User) -> Result<Outcome> {
    let began = Instant::now();
    let Some(values) = Values::parse(flags::runcompss_docker(), &words, user)? else {
        return Ok(Outcome::default());
    };
    let request::Invocation { launch, manager, results_dir, dry_run } =
        request::validate(values, &user.report)?;
    launch.check(&user.report)?;
    if dry_run {
        let dir = launch.dry_run(manager, &user.report)?;
        user.report.step(&format!(
            "Wrote the stack to {0}. To deploy it by hand:\n  cd {0}\n  ssh-keygen -q -t ed25519 -N '' -f ssh_key\n  \
             docker stack deploy --with-registry-auth -c docker-compose.yml NAME",
            shell_word(&dir.to_string_lossy())
        ));
        return Ok(Outcome::default());
    }
    let session = user.connect(manager, results_dir).await?;
    let outcome = launch.run(&session, began).await?;
    if let Some(run) =
        outcome.run.as_ref().filter(|_| launch.detach && outcome.code == 0 && outcome.results.is_none())
    {
        print_data(run.as_str())?;
        let keep = if launch.keep { " --keep" } else { "" };
        let tasks = if launch.task_output { " --task-output" } else { "" };
        user.report.step(&format!(
            "To follow it and get its results:\n  {}",
            session.commands.command_line_with_flags(Suggestion::Attach(run), &format!("{keep}{tasks}"))
        ));
    }
    Ok(outcome)
}
