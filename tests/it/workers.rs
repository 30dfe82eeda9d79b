//! Workers that come late, are lost, and come back.

use serde_json::json;

use crate::support::*;

/// After the gate, it runs tasks until each of the named workers has had one.
pub const USES_WORKERS: &str = "import os, socket, sys, time
from pycompss.api.api import compss_wait_on
from pycompss.api.task import task
@task(returns=1)
def host():
    return socket.gethostname()
if __name__ == '__main__':
    print('working', flush=True)
    while not os.path.exists('/tmp/go'):
        time.sleep(0.1)
    missing = set(sys.argv[1:])
    while missing:
        missing.discard(compss_wait_on(host()))
        time.sleep(0.1)
";

#[test]
#[ignore = "needs the lab"]
fn a_killed_worker_comes_back_and_is_given_tasks() {
    let case = Case::new();
    case.add("app.py", USES_WORKERS).push();
    for on in [On::Swarm, On::Plain] {
        let running = case.run(on, "--w=2 app.py worker2").spawn().says("working");
        let node = format!("n{}", case.container("worker2").0);
        case.kill("worker2");
        let running = running.says(&format!("warning: worker2 on {node} was lost: ")).says("worker2 is back");
        let new_node = format!("n{}", case.container("worker2").0);
        case.open_gate();
        running.exits(0);
        let mut lost = case.run_json()["lost_workers"].clone();
        lost[0]["reason"].take();
        let expected = json!({"worker": "worker2", "node": node, "reason": null, "returned": true, "returned_on": new_node});
        assert_eq!(lost, json!([expected]));
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_worker_comes_back_with_no_client_and_still_ends_with_its_master() {
    let case = Case::new();
    case.add("app.py", USES_WORKERS).push();
    for on in [On::FarSwarm, On::Plain] {
        let id = case.run(on, "--detach app.py worker1").ok().stdout();
        case.crash("worker1");
        case.open_gate();
        eventually("the run to end", || crate::lifecycle::listed(&case, on)[0]["state"] == "ended");
        eventually("the worker to follow", || case.running_containers() == 0);
        case.manage(on, &format!("attach {id}")).ok().says("was lost: it was killed").says("worker1 is back");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_worker_is_replaced_three_times_and_then_the_run_ends_with_its_partial_results() {
    let case = Case::new();
    case.add("app.py", format!("open('partial', 'w').write('so far')\n{USES_WORKERS}")).push();
    for on in [On::FarSwarm, On::Plain] {
        let running = case.run(on, "app.py").spawn().says("working");
        for returns in 0..=3 {
            eventually("the worker's return", || {
                running.stderr().matches("worker1 is back").count() == returns
            });
            case.kill("worker1");
        }
        running.exits(125).says("error: all workers were lost");
        assert_eq!(case.result("CTX/partial"), "so far");
        let lost = case.run_json()["lost_workers"].as_array().unwrap().clone();
        assert_eq!(lost.iter().map(|loss| &loss["returned"]).collect::<Vec<_>>(), [true, true, true, false]);
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_run_whose_runtime_takes_no_worker_up_again_ends_with_its_partial_results() {
    let case = Case::new();
    // The second application fails by itself as its worker goes.
    case.script(
        "echo working | tee partial; if [ $1 = hangs ]; then sleep 1000; else ssh worker1 sleep 1000; fi",
    );
    let hangs = case.run(On::Swarm, "--detach ./app hangs").with_timeouts_of(10).ok().stdout();
    let following = case.manage(On::Swarm, &format!("logs -f {hangs}")).spawn().says("working");
    case.kill("worker1");
    following.exits(0);
    case.manage(On::Swarm, &format!("attach {hangs}"))
        .exits(125)
        .says("all workers were lost")
        .says("did not use it");
    assert_eq!(case.result("CTX/partial"), "working\n");

    let running = case.run(On::Plain, "./app fails").spawn().says("working");
    case.kill("worker1");
    running.exits(125).says("all workers were lost");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_worker_whose_runtime_process_is_killed_for_memory_stays() {
    let case = Case::new();
    // The kernel is pointed at the runtime's process first.
    let starve = "ssh worker1 'for p in /proc/[0-9]*; do grep -qs \"in/[w]orker.py\" $p/cmdline && echo 1000 >$p/oom_score_adj; done
                  tail /dev/zero'; touch /tmp/go";
    case.add("starve", starve).add(
        "app.py",
        format!("import os, sys\nsys.argv[1:] == ['worker1'] and os.system('bash starve')\n{USES_WORKERS}"),
    );
    let said = case.push().run(On::Swarm, "--c-memory=96m app.py worker1").ok();
    said.says("ran out of memory").never_said("was lost");
    assert_eq!(case.run_json()["lost_workers"], json!([]));
}

#[test]
#[ignore = "needs the lab"]
fn a_tasks_own_server_is_not_taken_for_the_runtimes_process() {
    let case = Case::new();
    // The kernel is pointed at the runtime's process, which this application does not start again.
    case.script(&format!(
        r#"ssh worker1 'setsid python3 -m http.server 8000 &>/dev/null & until (: </dev/tcp/localhost/8000) 2>/dev/null; do sleep 0.1; done
               for p in /proc/[0-9]*; do grep -qs "in/[w]orker.py" $p/cmdline && echo 1000 >$p/oom_score_adj; done; tail /dev/zero'
           {GATE}; exit 1"#
    ));
    let running = case.run(On::Plain, "--c-memory=96m ./app").spawn().says("ran out of memory");
    let master = case.container("master").1;
    eventually("the master to know", || {
        docker(4, &format!("logs {master}")).contains(r#"{"idle":"worker1"}"#)
    });
    case.open_gate();
    running.exits(125).says("all workers were lost").says("hint: raise --c-memory");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_whose_last_process_was_lost_to_memory_names_the_cure() {
    let case = Case::new();
    // A runtime that starts no process again.
    let base = case.base("RUN printf '#!/bin/sh\\nexec ./app' >/opt/COMPSs/Runtime/scripts/user/runcompss");
    case.add("app", format!("#!/bin/sh\nssh worker1 tail /dev/zero; {GATE}; exit 1"));
    case.gen_image(&format!("--image-base={base}")).ok();
    let running = case.run(On::Plain, "--c-memory=96m ./app").spawn().says("ran out of memory");
    let master = case.container("master").1;
    eventually("the master to know", || {
        docker(4, &format!("logs {master}")).contains(r#"{"idle":"worker1"}"#)
    });
    case.open_gate();
    running.exits(125).says("hint: raise --c-memory");
}

#[test]
#[ignore = "needs the lab"]
fn workers_whose_process_cannot_start_count_as_lost() {
    let case = Case::new();
    case.script("for w in 1 2; do echo \"[START_CMD_ERROR]: Could not start the NIO worker in resource worker$w\" >&2; done; sleep 1000");
    let id = case.run(On::Swarm, "--w=2 --detach ./app").ok().stdout();
    eventually("the run to end with no client", || case.running_containers() == 0);
    case.manage(On::Swarm, &format!("attach {id}"))
        .exits(125)
        .says("all workers were lost")
        .says("cause: COMPSs could not start");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_late_worker_is_waited_for_and_one_that_never_comes_is_named() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\necho ran")
        .push_with_slow_workers("[ $(hostname) = worker1 ] || sleep $DELAY");
    case.write("late.yml", "services: {worker: {environment: {DELAY: $DELAY}}}");
    let run = |delay, words| {
        case.run(On::Swarm, "--w=2 --compose-override=late.yml").words(words).env("DELAY", delay).spawn()
    };
    let late = run("20", "./app").says("(has not joined yet)");
    let never = run("1000", "--start-timeout=30 --results-dir=never ./app").exits(125).stderr();
    assert!(never.split_once("did not start within 30s").unwrap().1.contains("worker2 on n"), "{never}");
    assert_eq!(late.exits(0).says("worker2 on n").stdout(), "ran");
    assert!(!case.path("never").exists());
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_application_starts_with_the_first_workers_and_the_others_join() {
    let case = Case::new();
    // The third gives a name that the master never finds.
    case.add("app.py", USES_WORKERS).push_with_slow_workers(&format!(
        "case $(hostname) in *2) {GATE} ;; *3) echo nobody >/etc/hostname ;; esac"
    ));
    let id = case
        .run(On::Swarm, "--w=3 --min-workers=1 --detach app.py worker2")
        .ok()
        .says("1 of 3 workers ready")
        .stdout();
    eventually("the other workers to run", || case.running_containers() == 4);
    let (node, worker) = case.container("worker2");
    docker(node, &format!("exec {worker} touch /tmp/go"));
    case.open_gate();
    eventually("worker3, which never joined, to end with the others", || case.running_containers() == 0);
    case.manage(On::Swarm, &format!("attach {id}"))
        .ok()
        .says("worker2 on n")
        .says("has joined")
        .never_said("warning");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_files_of_a_worker_whose_process_cannot_start_come_back() {
    let case = Case::new();
    case.script(&format!(
        "ssh worker1 \"echo made >$PWD/made\"
         echo '[START_CMD_ERROR]: Could not start the NIO worker in resource worker1' >&2; {GATE}"
    ));
    let running = case.run(On::Swarm, "--w=2 ./app").spawn().says("was lost: COMPSs could not start");
    case.open_gate();
    running.exits(0).never_said("are gone");
    assert_eq!(case.result("CTX/made"), "made\n");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_late_worker_serves_no_login_before_the_master_knows_of_it() {
    let case = Case::new();
    case.script("until ssh -q worker2 \"echo made >$PWD/made\"; do sleep 0.2; done");
    case.write("gzip", before_agent("[ $(hostname) = worker1 ] || sleep 6"));
    case.write("slow.yml", "services: {worker: {volumes: ['./gzip:/usr/local/bin/gzip']}}");
    case.run(On::Swarm, "--w=2 --min-workers=1 --compose-override=slow.yml ./app").ok();
    assert_eq!(case.result("CTX/made"), "made\n");
}

/// The real race cannot be brought about, so a missing directory's name puts Docker's words in its error.
#[test]
#[ignore = "needs the lab"]
fn a_master_that_docker_fails_to_start_by_its_own_race_is_deployed_twice_more() {
    let case = Case::new();
    case.script("true");
    case.write("m.yml", "services: {master: {volumes: ['/unable to remount dir as readonly:/data']}}");
    let said = case.run(On::Swarm, "--compose-override=m.yml ./app").exits(125).stderr();
    assert_eq!(said.matches("deploying it again").count(), 2, "{said}");
    case.assert_clean();
}
