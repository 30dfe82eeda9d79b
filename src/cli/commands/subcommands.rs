//! `runcompss-docker` with a subcommand.

use std::str::FromStr;

use anyhow::{Result, anyhow, bail};
use clap::ArgMatches;
use clap_complete::Shell;

use crate::cli::input::flags;
use crate::cli::input::split::Split;
use crate::cli::input::values::{Values, duration, local_path, whole_number};
use crate::cli::{User, github, print_data, summary, table};
use crate::engine::Address;
use crate::error::Mistakes;
use crate::names::ImageRef;
use crate::run::commands::prune::Pruned;
use crate::run::{Outcome, Session, owner};
use crate::text::{count, printable, some_of};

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
    let workers = values.split.get("workers").map(|text| {
        whole_number(1, 1000)(text).map_err(|why| anyhow!("'{text}' as the number of workers: {why}"))
    });
    let workers = values.mistakes.check(workers.transpose()).flatten();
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
        "collect" => {
            let wanted: Vec<_> = values.split.all("id").map(str::to_owned).collect();
            return collect(&session, &wanted, switch("keep"), user).await;
        }
        "scale" => return session.scale(&id, workers.unwrap_or_default()).await,
        "exec" => return session.exec(&id, worker, &command).await,
        "fetch" => return user.interrupt.unless(session.fetch(&id)).await,
        "monitor" => {
            return user.interrupt.unless(session.monitor(&id, port.unwrap_or(0) as u16, print_data)).await;
        }
        "prune" => return report_pruned(session.prune(prefix.as_deref(), switch("force")).await?, user),
        _ => {}
    }
    let look = async {
        match name {
            "logs" => session.logs(&id, switch("follow"), switch("task-output")).await,
            "ps" if switch("json") => {
                print_data(&serde_json::to_string_pretty(&session.list(switch("mine")).await?)?)
            }
            "ps" => print_data(&table::of_runs(&session.list(switch("mine")).await?, table::width())),
            _ => bail!("there is no command {name}"),
        }
    };
    user.interrupt.unless(look).await.map(|()| Outcome::default())
}

/// The exit code is that of the first run that failed, or 0 if none did.
async fn collect(session: &Session, wanted: &[String], keep: bool, user: &User) -> Result<Outcome> {
    let tell = |outcome: &Outcome| {
        _ = print_data(&summary::line(outcome));
        outcome.earlier.iter().for_each(|it| {
            user.report.note(&format!("the earlier results there are now in {}", summary::short(it)))
        });
        summary::print_causes(&user.console, outcome);
        github::report(&user.console, outcome);
    };
    let codes = session.collect(wanted, keep, tell).await?;
    let failed: Vec<_> = codes.iter().copied().filter(|code| *code != 0).collect();
    match codes.len() {
        _ if user.interrupt.received().is_some() => {
            user.report.step("Any other runs go on; collect them later")
        }
        0 => user.report.warn(&printable(&format!("{} has no run to collect on this cluster", owner()))),
        all => user.report.step(&format!("{} of {} succeeded", all - failed.len(), count(all, "run"))),
    }
    Ok(Outcome::ended(failed.first().copied().unwrap_or(0), None))
}

fn report_pruned(mut pruned: Pruned, user: &User) -> Result<Outcome> {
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
