//! Stopping, detaching, and taking a run over from another client.

use nix::sys::signal::Signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM};
use serde_json::Value;

use crate::support::*;

/// Its child notes the signal, which only one sent to the whole group can reach.
const PATIENT: &str = r#"(trap 'sleep 0.5; echo saved > checkpoint; exit' TERM; echo working; while :; do sleep 0.1; done) & wait"#;

pub fn listed(case: &Case, on: On) -> Vec<Value> {
    let all: Vec<Value> = serde_json::from_str(&case.manage(on, "ps --json").ok().stdout()).unwrap();
    all.into_iter()
        .filter(|run| {
            run["image"].as_str().is_some_and(|image| image.starts_with(&format!("{}@", case.image())))
        })
        .collect()
}

#[test]
#[ignore = "needs the lab"]
fn a_signal_stops_the_whole_group_and_brings_back_partial_results() {
    let case = Case::new();
    case.script(PATIENT);
    for (on, signal, code) in
        [(On::Swarm, SIGINT, 130), (On::FarSwarm, SIGTERM, 143), (On::Plain, SIGTERM, 143)]
    {
        let said =
            case.run(on, "./app").spawn().says("working").signal(signal).exits(code).never_said("was lost");
        assert_eq!(said.stderr().contains("Ctrl-C"), signal == SIGINT);
        assert_eq!(
            (case.result("CTX/checkpoint"), case.run_json()["exit_code"].clone()),
            ("saved\n".into(), code.into())
        );
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_signal_in_any_phase_leaves_nothing() {
    let case = Case::new();
    case.script("sleep 1000");
    for (on, phase) in [
        (On::Swarm, "/distribution/"),
        (On::Swarm, "/networks/create"),
        (On::Swarm, "/services/create"),
        (On::Swarm, "/logs"),
        (On::FarSwarm, "/logs"),
        (On::Plain, "/containers/create"),
        (On::Plain, "/start"),
    ] {
        case.run(on, "--w=2 ./app").env("RUST_LOG", "debug").spawn().says(phase).signal(SIGINT).exits(130);
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_timeout_kills_even_an_application_that_ignores_signals() {
    let case = Case::new();
    case.script("trap '' TERM; echo so far > partial; sleep 1000");
    case.run(On::Swarm, "--timeout=10 ./app").exits(124).says("--timeout");
    assert_eq!(case.result("CTX/partial"), "so far\n");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_second_ctrl_c_leaves_at_once_and_says_how_to_finish() {
    let case = Case::new();
    case.script("trap 'echo not yet' TERM; echo working | tee partial; while :; do sleep 0.1; done");
    let running = case.run(On::Swarm, "./app").spawn().says("working");
    // The master waits for this worker's files, so the run cannot end before the second signal.
    let (node, worker) = case.container("worker1");
    docker(node, &format!("pause {worker}"));
    let left = running.signal(SIGINT).says("not yet").signal(SIGINT).exits(130).stderr();
    docker(node, &format!("unpause {worker}"));
    assert!(!case.result_path("").exists());
    case.sh(left.split("finish it with: ").nth(1).unwrap());
    assert_eq!(case.result("CTX/partial"), "working\n");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_killed_client_leaves_a_run_that_times_out_and_waits_for_collection() {
    let case = Case::new();
    case.script(PATIENT);
    for on in [On::FarSwarm, On::Plain] {
        assert_eq!(
            case.run(on, "--w=2 --timeout=10s ./app").spawn().says("working").signal(SIGKILL).code(),
            None
        );
        assert_eq!(case.sh("ls -A | grep -c runcompss-docker- || true"), "0");
        eventually("master and workers to end by themselves", || case.running_containers() == 0);
        eventually("ps to show the end", || listed(&case, on)[0]["exit_code"] == 124);
        let attached =
            case.manage(on, &format!("attach {}", listed(&case, on)[0]["run"].as_str().unwrap())).exits(124);
        assert_eq!(
            (attached.never_said("was lost").stdout(), case.result("CTX/checkpoint")),
            ("working".into(), "saved\n".into())
        );
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_detached_run_is_listed_read_and_attached_from_another_machine() {
    let (case, elsewhere) = (Case::new(), Case::offline());
    case.script(&format!("echo first; {GATE}; echo second | tee made.txt; exit 7"));
    for on in [On::Swarm, On::FarSwarm, On::Plain] {
        let id = case.run(on, "--w=2 --detach ./app").ok().stdout();
        eventually("ps to show it running", || listed(&case, on)[0]["state"] == "running");
        let row = &listed(&case, on)[0];
        assert_eq!(
            (&row["run"], &row["workers"], row["started"].as_str().unwrap().len()),
            (&id.as_str().into(), &2.into(), 20)
        );
        case.manage(on, "ps").ok().says(&format!("{id}  running"));

        let following = case.manage(on, &format!("logs --follow {}", &id[..6])).spawn().says("first");
        assert_eq!(case.manage(on, &format!("logs {id}")).ok().stdout(), "first");
        case.open_gate();
        assert_eq!(following.exits(0).stdout(), "first\nsecond");

        let results = elsewhere.path(format!("{on:?}"));
        let attached =
            case.manage(on, &format!("attach {} --results-dir={}", &id[..6], results.display())).exits(7);
        assert_eq!(attached.stdout(), "first\nsecond");
        assert_eq!(case.read(results.join(&case.name).join("made.txt")), "second\n");
        assert!(case.read(results.join(&case.name).join("resources.xml")).contains("worker2"));
        assert!(case.read(results.join("docker-compose.yml")).contains(&id));
        case.manage(on, &format!("attach {id}")).exits(125).says("there is no run");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn stop_ends_a_run_and_collects_it() {
    let case = Case::new();
    case.script(PATIENT);
    for on in [On::Swarm, On::FarSwarm, On::Plain] {
        let id = case.run(on, "--detach ./app").ok().stdout();
        let following = case.manage(on, &format!("logs -f {id}")).spawn().says("working");
        case.manage(on, &format!("stop {id}")).ok().never_said("was lost");
        following.exits(0);
        assert_eq!(
            (case.result("CTX/checkpoint"), case.run_json()["exit_code"].clone()),
            ("saved\n".into(), 143.into())
        );
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_client_that_started_a_run_learns_that_another_stopped_it() {
    let case = Case::new();
    case.script(PATIENT);
    for on in [On::Swarm, On::FarSwarm] {
        let first = case.run(on, "--keep ./app").spawn().says("working");
        let id = listed(&case, on)[0]["run"].as_str().unwrap().to_owned();
        case.manage(on, &format!("stop {id} --keep --results-dir=second")).ok();
        first.exits(143).says("the run was stopped").never_said("was lost");
        case.manage(on, &format!("stop {id}")).ok();
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn two_clients_that_race_to_collect_both_tell_the_truth() {
    let case = Case::new();
    case.script(PATIENT);
    let first = case.run(On::Swarm, "./app").spawn().says("working");
    let id = listed(&case, On::Swarm)[0]["run"].as_str().unwrap().to_owned();
    case.manage(On::Swarm, &format!("stop {id}")).ok().never_said("still on the cluster");
    first.exits(143).never_said("still on the cluster");
    assert_eq!(case.result("CTX/checkpoint"), "saved\n");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_client_that_sleeps_past_the_start_timeout_still_gets_its_results() {
    let case = Case::new();
    case.script(&format!("{GATE}; echo done | tee made"));
    let began = std::time::Instant::now();
    let starting = case.run(On::Swarm, "--start-timeout=30 ./app").env("RUST_LOG", "debug").spawn();
    eventually("both services", || {
        starting.stderr().split("/services/create").nth(2).is_some_and(|after| after.contains("/tasks"))
    });
    let asleep = starting.signal(SIGSTOP);
    eventually("the run to start", || listed(&case, On::Swarm)[0]["state"] == "running");
    case.open_gate();
    eventually("the run to end", || {
        listed(&case, On::Swarm)[0]["state"] == "ended" && began.elapsed().as_secs() > 40
    });
    eventually("the workers to go with no client's help", || case.running_containers() == 0);
    asleep.signal(SIGCONT).exits(0).never_said("was lost");
    assert_eq!(case.result("CTX/made"), "done\n");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_that_is_interrupted_before_it_starts_is_not_kept() {
    let case = Case::new();
    case.push_with_slow_workers("sleep 1000");
    case.run(On::FarSwarm, "--keep ./app").spawn().says("has not joined yet").signal(SIGINT).exits(130);
    case.assert_clean();
}
