//! Tests that need the cluster to themselves.

use crate::lifecycle::listed;
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};

use crate::support::lab::Change;
use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn an_example_is_built_pushed_and_run_with_a_container_on_each_node() {
    let case = Case::alone();
    case.sh(&format!("cp -r {ROOT}/examples/wordcount/. {}", case.name));
    let before = case.sh("find t* -printf '%p %T@ %C@\\n'");
    let pinned = case.gen_image("").ok().says("runcompss-docker --w=").stdout();
    let said = case.run(On::Swarm, &format!("--w=2 --c={} wordcount.py", case.context().display())).ok();

    assert_eq!(
        said.never_said("warning").never_said("cause:").stdout(),
        "48 words in 4 files; 'the' leads with 8"
    );
    let (run, log) = (case.run_json(), case.result("debug/.COMPSs/wordcount.py_01/runtime.log"));
    let mut nodes: Vec<_> =
        run["nodes"].as_object().unwrap().values().map(|node| node.as_str().unwrap()).collect();
    nodes.sort();
    assert_eq!(nodes, ["n1", "n2", "n3"]);
    assert!(log.contains("ran on worker1") && log.contains("ran on worker2"));
    assert_eq!((&run["format"], &run["exit_code"], &run["image"]), (&1.into(), &0.into(), &pinned.into()));
    assert!(run["phases"]["application"].as_f64().unwrap() > 0.0);
    insta::assert_snapshot!(
        case.sh("cd *-results; find . -mindepth 1 -maxdepth 2")
            .replace(&case.name, "CTX")
            .lines()
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect::<Vec<_>>()
            .join("\n")
    );
    assert_eq!(case.sh(&format!("find {} -printf '%p %T@ %C@\\n'", case.name)), before);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_swarm_of_one_node_builds_in_its_engine_and_keeps_results_with_no_task_history() {
    let case = Case::alone();
    let _alone = Change::swarm_of_one("--task-history-limit 0");
    case.add("app", "#!/bin/sh\necho ran | tee made");
    let id = case.manage(On::Plain, &format!("--w=2 --detach --c={} ./app", case.name)).ok().stdout();
    assert_eq!(docker(4, "service ls -q").lines().count(), 2);
    eventually("the run to end", || case.manage(On::Plain, "ps").ok().stdout().contains("ended (0)"));
    assert_eq!(case.manage(On::Plain, &format!("attach {id}")).ok().never_said("warning").stdout(), "ran");
    assert_eq!(case.result("CTX/made"), "ran\n");
    // An image that is removed under a container loses only its name, so these go by the label.
    let left = || docker(4, "images -aq --filter label=runcompss-docker.run") + &docker(4, "service ls -q");
    assert_eq!(left(), "");
    let run = || case.manage(On::Plain, &format!("--w=1 --c={} ./app", case.name));
    run().ok();
    assert_eq!(left(), "");
    case.add("app", "#!/bin/sh\nsleep 1000");
    run().env("RUST_LOG", "debug").spawn().says("/logs").signal(nix::sys::signal::SIGINT).exits(130);
    assert_eq!(left(), "");
}

#[test]
#[ignore = "needs the lab"]
fn results_come_through_a_drained_manager() {
    let case = Case::alone();
    case.script("head -c 5000000 /dev/urandom > big; sha256sum big | tee sum");
    let _drained = Change::node("n1", "--availability drain", "--availability active");
    let said = case.run(On::Swarm, "--w=2 ./app").ok();
    assert_eq!(said.stdout(), case.sh("cd *-results/t*; sha256sum big"));
    assert_ne!(case.run_json()["nodes"]["master"], "n1");
    case.manage(On::Swarm, "doctor").ok().says("it is drained").says("--availability active n1");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn draining_the_masters_node_ends_the_run_with_its_results_and_a_workers_moves_it() {
    let case = Case::alone();
    case.script("echo working | tee partial; sleep 1000");
    case.write("n3.yml", "services: {worker: {deploy: {placement: {constraints: [node.hostname == n3]}}}}");
    for (on, node) in [(On::Swarm, "n1"), (On::FarSwarm, "n2")] {
        let running = case.run(on, "--compose-override=n3.yml ./app").spawn().says("working");
        let _drained = Change::node(node, "--availability drain", "--availability active");
        running.exits(125).says(&format!("master on {node} was lost: its node was drained"));
        assert_eq!(case.result("CTX/partial"), "working\n");
    }
    case.add("app.py", crate::workers::USES_WORKERS).push();
    let running = case.run(On::Swarm, "app.py worker1").spawn().says("working");
    let node = format!("n{}", case.container("worker1").0);
    let _drained = Change::node(&node, "--availability drain", "--availability active");
    let running =
        running.says(&format!("worker1 on {node} was lost: its node was drained")).says("worker1 is back");
    case.open_gate();
    running.exits(0);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn prune_spares_live_runs_uncollected_results_and_other_peoples_objects() {
    let case = Case::alone();
    case.script("[ $1 = ends ] || sleep 1000");
    for (on, node) in [(On::Swarm, 1), (On::Plain, 4)] {
        let live = case.run(on, "--detach ./app goes-on").ok().stdout();
        let uncollected = case.run(on, "--detach ./app ends").ok().stdout();
        case.run(on, "--keep ./app ends").ok();
        let (kept, state) = (case.run_json()["run"].as_str().unwrap().to_owned(), |id: &str| {
            listed(&case, on)
                .into_iter()
                .find(|run| run["run"] == id)
                .map(|run| run["state"].as_str().unwrap().to_owned())
        });
        let lookalike = format!("compss-{}-{kept}_mine", case.name);
        docker(node, &format!("network create {lookalike}"));
        eventually("the run to end", || state(&uncollected).as_deref() == Some("ended"));
        assert_eq!(state(&kept).as_deref(), Some("collected"));

        case.manage(on, "prune").ok().says(&format!("attach {uncollected}"));
        assert_eq!(
            [state(&live), state(&uncollected), state(&kept)].map(|state| state.is_some()),
            [true, true, false]
        );
        case.manage(on, "attach ''").exits(2).says(&live).says(&uncollected);
        case.manage(on, &format!("prune --force {live}")).exits(125).says("is live");
        case.manage(on, "prune --force").ok();
        assert_eq!((state(&live).as_deref(), state(&uncollected)), (Some("running"), None));
        case.manage(on, &format!("stop {live}")).ok();
        docker(node, &format!("network rm {lookalike}"));
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_master_that_dies_on_another_node_is_kept_for_its_files() {
    let case = Case::alone();
    case.script("echo working | tee partial; sleep 1000");
    let running = case.run(On::FarSwarm, "./app").spawn().says("working");
    let (node, id) = case.container("master");
    case.kill("master");
    let said = running.exits(125).says("master on n2 was lost").says("docker cp").stderr();
    assert_eq!(case.result("application_log.out"), "working\n");
    docker(node, &format!("cp {id}:{}/partial {}", case.context().display(), case.path("rescued").display()));
    assert_eq!(case.sh(said.split("To remove the run: ").nth(1).unwrap()), case.run_json()["run"]);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn doctor_proves_each_node_and_names_a_blocked_overlay() {
    let case = Case::alone();
    case.script("true");
    let doctor = |words| case.manage(On::Swarm, &format!("doctor --i={} {words}", case.image()));
    let said = doctor("")
        .ok()
        .says("cert.pem is valid until")
        .says("a Swarm of 3 nodes")
        .says("node n3: linux/")
        .never_said("FAIL");
    assert_eq!(said.stdout().matches("and its worker reaches the master").count(), 3);
    case.manage(On::Plain, &format!("doctor --i={}", case.image()))
        .ok()
        .says("plain containers")
        .says("node n4 runs");

    let _blocked = Change::firewall("n3", "udp dport 4789 drop");
    doctor("--start-timeout=30").exits(125).says("on n3 (has not joined yet)").says("4789/udp");
    eventually("doctor's runs to go", || docker(1, "network ls -q --filter name=compss-run-").is_empty());
}

#[test]
#[ignore = "needs the lab"]
fn a_node_that_goes_down_costs_its_worker_or_its_master_and_never_hangs() {
    let case = Case::alone();
    case.script(&format!("echo working; {GATE}"));
    case.write(
        "spread.yml",
        "services: {worker: {deploy: {placement: {constraints: [node.role == worker]}}}}",
    );
    let keeps_a_worker = case
        .run(On::Swarm, "--w=2 --compose-override=spread.yml --results-dir=a ./app")
        .spawn()
        .says("working");
    let loses_its_master = case.run(On::FarSwarm, "--results-dir=b ./app").spawn().says("working");

    let down = Change::firewall("n2", "oif eth0 drop");
    loses_its_master.exits(125).says("master on n2 was lost: its node is down");
    assert_eq!(case.read("b/application_log.out"), "working\n");
    let running = keeps_a_worker.says("on n2 was lost: its node is down").says("is back on n3");
    case.open_gate();
    running.exits(0);
    case.manage(On::Swarm, "prune --force").ok();

    drop(down);
    let is_well =
        || case.manage(On::Swarm, &format!("doctor --i={} --start-timeout=15", case.image())).spawn();
    eventually("the node to work again", || {
        let mut doctor = is_well();
        doctor.code() == Some(0) && doctor.stdout().contains("node n2 runs")
    });
    // Swarm may now refuse to read that node's logs to their end, until the node reconnects again.
    let id = case.run(On::FarSwarm, "--detach ./app").ok().stdout();
    case.open_gate();
    eventually("the run to end", || listed(&case, On::Swarm)[0]["state"] == "ended");
    assert_eq!(case.manage(On::Swarm, &format!("attach {id}")).ok().stdout(), "working");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_restart_of_the_managers_dockerd_loses_neither_a_live_run_nor_an_ended_one() {
    let case = Case::alone();
    case.add("input", "as it was").script(
        r#"head -c 20M /dev/urandom >large; cksum large >sum; ssh worker1 "echo theirs >$PWD/theirs"; echo working
           [ $1 = ends ] && exit 7; [ $1 = stalls ] && ssh worker1 'kill -STOP $PPID' & sleep 1000"#,
    );
    case.write("away.yml", "services: {worker: {deploy: {placement: {constraints: [node.role == worker]}}}}");
    let run = |words: &str| case.run(On::Swarm, "--compose-override=away.yml").words(words);
    let volumes = || docker(1, "volume ls -qf label=runcompss-docker.run");
    // As when somebody has removed a keeper by hand.
    docker(1, "volume create --label runcompss-docker.run=0123456789ab");
    case.manage(On::Swarm, "prune --force 0123456789ab").ok();
    eventually("earlier runs' volumes to go", || volumes().is_empty());
    let ended = run("--detach ./app ends").ok().stdout();
    eventually("the first run to end", || case.running_containers() == 0);
    let stalls = run("--results-dir=stalls ./app stalls").spawn().says("working");
    let followed = run("--results-dir=followed ./app runs").spawn().says("working");
    eventually("each run to have its keeper", || docker(1, "ps -aqf name=_keeper").lines().count() == 3);
    let [stalls, followed] = [stalls, followed].map(|client| client.signal(SIGSTOP));
    case.command(&format!("{ROOT}/tests/lab/restart-engine"), "1")
        .env("LAB_DIR", lab::dir())
        .env("LAB", std::env::var("LAB").unwrap())
        .ok();
    // Docker does not always do so. The clients sleep meanwhile, or they would begin to read these containers.
    for master in docker(1, "ps -aqf name=_master").lines() {
        lab::docker_on(1, &format!("rm -f {master}")).spawn().code();
    }
    let [stalls, followed] = [stalls, followed].map(|client| client.signal(SIGCONT));

    let look = |folder: &str| {
        case.sh(&format!("cd {folder}/t*; cksum large | cmp - sum; cat ../*.out input; cat theirs || true"))
    };
    case.manage(On::Swarm, &format!("attach {ended} --results-dir=ended")).exits(7);
    assert_eq!(look("ended"), "working\nas it wastheirs");
    // The overlay network may have gone before the master had the worker's files.
    let said = followed.exits(125).says("when dockerd restarts").stderr();
    let cure = said.split("To remove the run: ").nth(1).filter(|_| said.contains("worker1 on n"));
    assert_eq!(
        look("followed"),
        if cure.is_some() { "working\nas it was" } else { "working\nas it wastheirs" }
    );
    cure.map(|cure| case.sh(cure));
    let said = stalls.exits(125).says("when dockerd restarts").says("worker1 on n").stderr();
    assert_eq!(look("stalls"), "working\nas it was");
    case.sh(said.split("To remove the run: ").nth(1).unwrap());
    case.assert_clean();
    eventually("the masters' volumes to go", || volumes().is_empty());
    eventually("the nodes to be back", || {
        docker(1, "node ls --format {{.Status}}") == ["Ready"; 3].join("\n")
    });
}
