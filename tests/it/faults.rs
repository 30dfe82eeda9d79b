//! Real faults under a run that others can share the cluster with.

use crate::support::lab::{Change, unique_number};
use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn a_task_or_a_main_program_that_runs_out_of_memory_says_so() {
    let case = Case::new();
    let program = "import sys\nfrom pycompss.api.task import task\n@task()\ndef eat():\n    return b'x' * 2**30\n\
                   if __name__ == '__main__':\n    eat().result() if sys.argv[1] == 'task' else eat.__wrapped__()\n";
    case.add("app.py", program).add("brief", "#!/bin/sh\nssh worker1 tail /dev/zero; true").push();
    case.run(On::Plain, "--c-memory=96m ./brief").ok().says("ran out of memory");
    case.run(On::Swarm, "--c-memory=96m app.py task")
        .exits(1)
        .blames(&["app.eat", "worker1 ran out of memory"]);
    case.write("small.yml", "services: {master: {deploy: {resources: {limits: {memory: 96m}}}}}");
    case.run(On::Plain, "--compose-override=small.yml app.py main")
        .exits(137)
        .blames(&["the master ran out of memory"]);
}

#[test]
#[ignore = "needs the lab"]
fn a_killed_master_gives_125_and_what_it_had_written() {
    let case = Case::new();
    case.script("echo working | tee partial; sleep 1000");
    for on in [On::Swarm, On::Plain] {
        let running = case.run(on, "./app").spawn().says("working");
        case.kill("master");
        running.exits(125).says("was lost: it was killed");
        assert_eq!(case.result("CTX/partial"), "working\n");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_master_that_is_removed_gives_125_and_the_output_so_far() {
    let case = Case::new();
    case.script("echo working; sleep 1000");
    let running = case.run(On::Swarm, "./app").spawn().says("working");
    let id = crate::lifecycle::listed(&case, On::Swarm)[0]["run"].as_str().unwrap().to_owned();
    docker(1, &format!("service rm compss-{}-{id}_master", case.name));
    running.exits(125).says("it was removed");
    assert_eq!(case.result("application_log.out"), "working\n");
    for on in [On::Swarm, On::Plain] {
        let running = case.run(on, "./app").spawn().says("working");
        let (node, id) = case.container("master");
        docker(node, &format!("rm -f {id}"));
        running.exits(125).says("was lost");
        assert_eq!(case.result("application_log.out"), "working\n");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn what_an_image_lacks_is_said_in_those_words() {
    let case = Case::new();
    case.script("true");
    case.run(On::Swarm, "--c=/not/there ./app")
        .exits(125)
        .says("the image has no context directory /not/there");
    for (on, file, words) in [
        (On::Swarm, "/opt/COMPSs/Runtime/scripts/user/runcompss", "has no runcompss"),
        (On::Plain, "/usr/bin/sh", "has no sh"),
        (On::Swarm, "/usr/bin/bash", "has no bash"),
    ] {
        case.gen_image("--image-base").arg(case.base(&format!("RUN rm {file}"))).ok();
        case.run(on, "./app").exits(125).says(words).says("--image-base=compss/compss:3.4");
    }
    // What COMPSs 4.0 calls compss/compss:latest.
    let base = case.base(
        "RUN rm /usr/sbin/sshd /usr/bin/ssh /usr/bin/python3 && cd /opt/COMPSs/Runtime/adaptors && mv nio CommAgent",
    );
    let said = case.add("app.py", "").send(&format!("--image-base={base} app.py")).exits(125);
    said.says("no NIO adaptor").says("no Python").says("ends in -hpc").never_said("no bash");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn what_cannot_fit_is_refused_before_anything_is_made() {
    let case = Case::new();
    case.script("true").write(
        "nowhere.yml",
        "services: {worker: {deploy: {placement: {constraints: [node.labels.x == y]}}}}",
    );
    let refused = |on, words: &str| {
        case.run(on, words).arg("./app").env("RUST_LOG", "debug").exits(125).never_said("POST")
    };
    refused(On::Swarm, "--c-cpu-units=4096").says("no node can give the worker 4096 CPUs");
    refused(On::Plain, "--c-memory=9000").says("no node can give the worker 9000 GB");
    refused(On::Swarm, "--compose-override=nowhere.yml").says("node.labels.x == y");
    refused(On::Swarm, &format!("--i={REGISTRY}/no/such")).says("cannot find the image");
    refused(On::Swarm, "--results-dir=/proc/results").says("cannot write results in /proc");
    case.run(On::Swarm, "--dry-run --c=/x ./app").ok();
    case.run(On::Swarm, &format!("--build --no-push --c={} ./app", case.name))
        .exits(2)
        .says("to use a registry");
    case.write("far.yml", "services: {master: {deploy: {placement: {constraints: [node.hostname == n2]}}}}");
    let far = case.send("--compose-override=far.yml ./app").exits(125);
    far.says("the master must run on n1").says("add --build --i=");
    assert_eq!(case.caches(1), [""; 0]);
    case.gen_image("--image-base")
        .arg(registry::multi_platform_base(&case, registry::OCI_INDEX, &["s390x"]))
        .ok();
    refused(On::Swarm, "").says("the image is for linux/s390x, and the nodes' platform is linux/");
}

#[test]
#[ignore = "needs the lab"]
fn a_manager_that_is_away_for_30_seconds_loses_and_doubles_nothing() {
    let case = Case::new();
    case.script("for n in $(seq 400); do echo line $n; sleep 0.05; done; exit 3");
    // One client's packets vanish, and the other's connections are reset.
    let (dropped, reset) = (unique_number(), unique_number());
    let runs = [(On::Swarm, dropped), (On::FarSwarm, reset)]
        .map(|(on, group)| case.run(on, &format!("--results-dir={group} ./app")).group(group).spawn())
        .map(|running| running.says("line 5"));
    let faults = [(dropped, "drop"), (reset, "reject with tcp reset")]
        .map(|(group, action)| Change::firewall("hub", &format!("meta skgid {group} {action}")));
    std::thread::sleep(std::time::Duration::from_secs(30));
    drop(faults);
    for run in runs {
        assert_eq!(
            run.exits(3).stdout(),
            (1..=400).map(|n| format!("line {n}")).collect::<Vec<_>>().join("\n")
        );
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_manager_that_stays_away_gives_125_and_the_command_that_finishes_the_run() {
    let (case, group) = (Case::new(), unique_number());
    case.script(&format!("echo working; {GATE}; echo done > made"));
    let running = case.run(On::Swarm, "./app").with_timeouts_of(5).group(group).spawn().says("working");
    let _away = Change::firewall("hub", &format!("meta skgid {group} reject with tcp reset"));
    let said = running.exits(125).says("has not answered for 5 s").stderr();
    case.open_gate();
    case.sh(said.split("finish it with: ").nth(1).unwrap());
    assert_eq!(case.result("CTX/made"), "done\n");
}

#[test]
#[ignore = "needs the lab"]
fn a_full_disk_keeps_the_master_and_names_the_command_that_collects_it() {
    let case = Case::new();
    case.script("head -c 3000000 /dev/urandom > big; sha256sum big > sum")
        .write("disk/results/run.json", "earlier");
    let disk = case.path("disk").display().to_string();
    for on in [On::Swarm, On::FarSwarm] {
        let small =
            Change::new(&format!("mount -t tmpfs -o size=1m tmpfs {disk}"), &format!("umount {disk}"));
        case.write("disk/results/run.json", "earlier");
        let failed = case
            .run(on, "--results-dir=disk/results ./app")
            .exits(125)
            .says("No space left")
            .says("exited 0");
        assert_eq!(case.sh("cd disk; find . -mindepth 1 | sort | xargs"), "./results ./results/run.json");
        drop(small);
        case.sh(failed.stderr().split("finish it with: ").nth(1).unwrap());
        case.sh("cd disk/results/t*; sha256sum -c sum");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_transfer_that_keeps_breaking_keeps_the_master() {
    let (case, group) = (Case::new(), unique_number());
    case.script("head -c 60000000 /dev/zero > big");
    // Each of this client's connections is reset once it has received 10 MB.
    let _fault = Change::firewall(
        "hub",
        &format!("meta skgid {group} ct reply bytes > 10000000 reject with tcp reset"),
    );
    let failed = case.run(On::Swarm, "./app").group(group).exits(125).says("the transfer keeps breaking");
    assert!(!case.result_path("").exists());
    case.sh(failed.stderr().split("finish it with: ").nth(1).unwrap());
    assert_eq!(std::fs::metadata(case.result_path("CTX/big")).unwrap().len(), 60_000_000);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_master_that_is_being_removed_does_not_read_as_empty_results() {
    let case = Case::new();
    let id = case.script("echo kept > made").run(On::Plain, "--detach ./app").ok().stdout();
    // The engine's answers between dropping a container's files and forgetting it.
    let removing = servers::serve("127.0.0.1", |client| {
        let head = servers::read_head(&client)?;
        let line = head.lines().next().unwrap_or_default();
        if line.contains("/archive?") {
            servers::respond(&client, "404 Not Found", "")
        } else if line.contains("/containers/")
            && line.contains("/json")
            && !line.contains("/containers/json")
        {
            servers::respond(&client, "200 OK", r#"{"State": {"Status": "removing"}}"#)
        } else {
            servers::pass_on(client, &head, &lab::socket(4))
        }
    });
    case.rcd(&format!("attach {id} --s={removing}"))
        .env("DOCKER_TLS_VERIFY", "")
        .exits(125)
        .says("being removed");
    assert!(!case.result_path("").exists());
    case.manage(On::Plain, &format!("attach {id}")).ok();
    assert_eq!(case.result("CTX/made"), "kept\n");
}

#[test]
#[ignore = "needs the lab"]
fn a_line_that_docker_dropped_from_the_log_costs_only_that_line() {
    let case = Case::new();
    // A frame from far ahead is what the client sees after the engine failed to write some.
    case.script("echo kept > made; echo '9 o YWZ0ZXIK' > /proc/1/fd/1");
    assert_eq!(case.run(On::Plain, "./app").ok().says("some of the output is missing").stdout(), "after");
    assert_eq!(case.result("CTX/made"), "kept\n");
}
