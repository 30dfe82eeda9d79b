//! `runcompss-docker` with a subcommand.

use std::str::FromStr;

use anyhow::{Result, anyhow, bail};
use clap::ArgMatches;
use clap_complete::Shell;

use crate::cli::input::flags;
use crate::cli::input::split::Split;
use crate::cli::input::values::{Values, duration, local_path, whole_number};
use crate::cli::{User, print_data};
use crate::engine::Address;
use crate::error::Mistakes;
use crate::names::ImageRef;
use crate::run::Outcome;
use crate::run::commands::prune::Pruned;
use crate::run::commands::ps::Listed;
use crate::text::{count, some_of};

pub(in crate::cli) async fn main(words: Vec<String>, user: &User) -> Result<Outcome> {
    let all = flags::runcompss_docker();
    let matches = all.clone().get_matches_from(["runcompss-docker".to_owned()].into_iter().chain(words));
    let (name, matches) = matches.subcommand().ok_or_else(|| anyhow!("no command"))?;
    if name == "completions" {
        return completions(matches).map(|()| Outcome::default());
    }
    let texts = matches.ids().flat_map(|id| {
        let given = matches.try_get_many::<String>(id.as_str()).ok().flatten().into_iter().flatten().cloned();
        let is_on = matches.try_get_one::<bool>(id.as_str()).ok().flatten() == Some(&true);
        given.chain(is_on.then(String::new)).map(|text| (id.to_string(), text))
    });
    let (split, command) = (Split { ours: texts.collect(), ..Split::default() }, all.find_subcommand(name));
    let mut values = Values::with_project_file(split, Mistakes::default(), command.unwrap_or(&all), user)?;
    let (manager, results_dir) =
        (values.read("swarm-manager", Address::from_str), values.read("results-dir", local_path));
    let (image, start_timeout) =
        (values.read("image-name", ImageRef::from_str), values.read("start-timeout", duration));
    let (worker, port) =
        (values.read("worker", whole_number(1, 1000)), values.read("port", whole_number(0, 65_535)));
    let command: Vec<_> = values.split.all("command").map(str::to_owned).collect();
    let prefix = values.split.get("id").map(str::to_owned);
    let id = prefix.clone().unwrap_or_default();
    let insecure_registries = values.insecure_registries();
    values.mistakes.finish()?;
    let switch = |flag| values.split.has(flag);
    if name == "doctor" {
        return super::doctor::main(manager, image, insecure_registries, start_timeout, user).await;
    }

    let session = user.connect(manager, results_dir).await?;
    match name {
        "attach" | "stop" => {
            return session.take_over(&id, name == "stop", switch("keep"), switch("task-output")).await;
        }
        "exec" => return session.exec(&id, worker, &command).await,
        "fetch" => return user.interrupt.unless(session.fetch(&id)).await,
        "monitor" => {
            return user.interrupt.unless(session.monitor(&id, port.unwrap_or(0) as u16, print_data)).await;
        }
        "prune" => return tell_of_pruning(session.prune(prefix.as_deref(), switch("force")).await?, user),
        _ => {}
    }
    let look = async {
        match name {
            "logs" => session.logs(&id, switch("follow"), switch("task-output")).await,
            "ps" if switch("json") => print_data(&serde_json::to_string_pretty(&session.list().await?)?),
            "ps" => print_data(&table(&session.list().await?)?),
            _ => bail!("there is no command {name}"),
        }
    };
    user.interrupt.unless(look).await.map(|()| Outcome::default())
}

fn tell_of_pruning(mut pruned: Pruned, user: &User) -> Result<Outcome> {
    user.report.step(&format!("Removed {}", count(pruned.removed.len(), "run")));
    if !pruned.dropped.is_empty() {
        user.report.step(&format!("Dropped {}", some_of(&pruned.dropped)));
    }
    pruned.removed.iter().try_for_each(|run| print_data(run.as_str()))?;
    let last = pruned.failures.pop();
    pruned.failures.iter().for_each(|failure| user.console.error(failure));
    last.map_or(Ok(Outcome::default()), Err)
}

fn completions(matches: &ArgMatches) -> Result<()> {
    let mut script = Vec::new();
    if let Some(shell) = matches.get_one::<Shell>("shell") {
        clap_complete::generate(*shell, &mut flags::runcompss_docker(), "runcompss-docker", &mut script);
    }
    print_data(&String::from_utf8(script)?)
}

fn table(runs: &[Listed]) -> Result<String> {
    let width =
        runs.iter().filter_map(|listed| Some(listed.image_name.as_ref()?.len())).max().unwrap_or(0).max(5);
    let row = |[run, state, workers, started, image, tasks]: [&str; 6]| {
        format!("{run:<12}  {state:<15}  {workers:>7}  {started:<20}  {image:<width$}  {tasks}")
            .trim_end()
            .to_owned()
            + "\n"
    };
    let has_tasks = runs.iter().any(|listed| listed.tasks_total.is_some());
    let mut table =
        row(["RUN", "STATE", "WORKERS", "STARTED", "IMAGE", if has_tasks { "TASKS" } else { "" }]);
    for listed in runs {
        let code = listed.exit_code.map(|code| format!(" ({code})")).unwrap_or_default();
        let state = format!("{}{code}", serde_json::to_value(listed.state)?.as_str().unwrap_or_default());
        let workers = listed.workers.map_or("-".into(), |workers| workers.to_string());
        let image = listed.image_name.as_deref().unwrap_or("-");
        let tasks = listed
            .tasks_done
            .zip(listed.tasks_total)
            .map(|(done, total)| format!("{done}/{total}"))
            .unwrap_or_default();
        table += &row([
            listed.run.as_str(),
            &state,
            &workers,
            listed.started.as_deref().unwrap_or("-"),
            image,
            &tasks,
        ]);
    }
    Ok(table)
}
