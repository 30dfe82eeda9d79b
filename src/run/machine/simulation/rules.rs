//! What must hold whenever a client ends.

use super::client::Client;
use super::cluster::Cluster;
use super::schedule::{START_TIMEOUT, Schedule};
use crate::run::machine::{Disposal, Ending, Results};

/// `is_collected` says whether any client has the files. The disposal has not been carried out yet.
pub fn check(
    client: &Client<'_>,
    ending: &Ending,
    cluster: &Cluster<'_>,
    is_collected: bool,
) -> Result<(), &'static str> {
    let Ending { verdict, results, disposal } = ending;
    let rule = |holds: bool, broken| if holds { Ok(()) } else { Err(broken) };

    let gives_own_code = verdict.problem.is_none() && *results != Results::Detached;
    rule(
        !gives_own_code
            || (cluster.runcompss_exit_code == Some(verdict.code)
                && client.has_files
                && !cluster.has_stranded_files()),
        "the application's code is given only with its results",
    )?;
    rule(verdict.problem.is_none() || verdict.code >= 124, "any other ending has a code of ours")?;

    // A run that starts as it is being called off, by the user or by the start timeout, is not wanted.
    let called_off = client.state_known_until().unwrap_or(u64::MAX).min(START_TIMEOUT * 1000);
    let is_collected = is_collected && !cluster.has_stranded_files();
    let has_only_copy =
        cluster.has_masters_files() && !is_collected && cluster.started.is_some_and(|time| time < called_off);
    rule(
        !(has_only_copy && matches!(disposal, Disposal::Remove | Disposal::MarkCollected)),
        "nothing that holds the only copy of a result is removed",
    )?;

    let is_output_whole = *results != Results::Whole || client.output == cluster.output;
    rule(cluster.output.starts_with(&client.output) && is_output_whole, "no output is lost or doubled")?;

    let is_left = matches!(disposal, Disposal::Leave | Disposal::KeepOnlyMaster) && cluster.has_master();
    let hint = verdict.problem.as_ref().and_then(|problem| problem.hint.as_ref());
    rule(
        *results != Results::OutputOnly
            || hint.is_some_and(|hint| hint.contains("only the output came back")),
        "results that lack the files say so",
    )?;
    rule(
        !is_left
            || *results == Results::Detached
            || hint.is_some_and(|hint| hint.contains("runcompss-docker ")),
        "a run is left on the cluster only with a message",
    )
}

/// A run without harmful faults must end as its application did. Otherwise a client could satisfy `check` by always
/// giving up.
pub fn check_undisturbed(schedule: &Schedule, ending: &Ending) -> Result<(), &'static str> {
    let is_undisturbed =
        schedule.faults.iter().all(|(_, fault)| fault.is_harmless()) && schedule.pull_time < 10_000;
    match is_undisturbed && ending.verdict.problem.is_some() {
        true => Err("a run that nothing harmed ends as its application did"),
        false => Ok(()),
    }
}
