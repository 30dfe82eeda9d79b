//! What depends on the runtime's behaviour, on an image with real COMPSs: `tests/run --real=IMAGE`.
//! Each case builds with one command and runs with the other, on the three-node Swarm.

mod causes;
mod packages;
mod sizing;

use std::io::Write;

use nix::sys::signal::Signal::SIGINT;

use crate::support::*;

const REAL: &str = "10.77.0.1:5000/real";

/// `source` is a folder of the repository.
fn built_from(source: &str, prepare: impl FnOnce(&Case)) -> Case {
    let case = Case::new();
    case.sh(&format!("cp -r {ROOT}/{source}/. {}", case.name));
    prepare(&case);
    case.gen_image(&format!("--image-base={REAL}")).ok();
    case
}

fn compile(case: &Case) {
    let build = case.command(&format!("{}/build", case.context().display()), "");
    build.env("DOCKER_HOST", lab::socket(4)).env("DOCKER_TLS_VERIFY", "").env("COMPSS_IMAGE_BASE", REAL).ok();
}

fn python() -> Case {
    built_from("tests/it/conformance", |_| {})
}

/// Those of `packages.txt` and of the examples.
fn downloaded_wheels() -> String {
    format!("{}/wheels", std::env::var("WORK").expect("tests/run downloads the wheels"))
}

/// The example's script compiles whatever is in src/, into primes.jar.
fn java() -> Case {
    built_from("tests/it/conformance", |case| {
        case.sh(&format!("cd {}; mkdir src; mv probe src; cp {ROOT}/examples/primes/build .", case.name));
        compile(case);
    })
}

/// Waits for the runtime's new JVM to listen on worker1's port, 23001.
fn open_gate_once_taken_up(case: &Case) {
    let (node, id) = case.container("worker1");
    let listens = format!("exec {id} grep -qE ':59D9 0+:0000 0A' /proc/net/tcp /proc/net/tcp6");
    eventually("a new JVM", || lab::docker_on(node, &listens).spawn().code() == Some(0));
    case.open_gate();
}

fn run_java(case: &Case, words: &str) -> Cmd {
    case.run(On::Swarm, "--classpath=primes.jar").words(words)
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_wordcount_example_runs_quietly_and_gives_its_graph_and_monitor() {
    let case = built_from("examples/wordcount", |_| {});
    let said = case.run(On::Swarm, "--w=2 -g -m wordcount.py").ok().says("48 words in 4 files");
    said.says("complete_graph.svg").never_said("warning:").never_said("note:").never_said("cause:");
    assert!(case.result("CTX/counts.txt").starts_with("8 the\n"));
    let monitor = |file| case.result(&format!("debug/.COMPSs/wordcount.py_01/monitor/{file}"));
    assert_eq!(monitor("complete_graph.dot").matches("shape=circle").count(), 7);
    assert!(monitor("COMPSs_state.xml").contains("worker2"));
    case.assert_clean();
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_matmul_example_runs_on_a_plain_engine_too() {
    let case = built_from("examples/matmul", |_| {});
    for on in [On::Swarm, On::Plain] {
        case.run(on, "--w=2 matmul.py 2 4").ok().says("the 8x8 product is correct (8 tasks)");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_java_example_runs() {
    let case = built_from("examples/primes", compile);
    run_java(&case, "--w=2 primes.Primes").ok().says("78498 primes below 1000000").never_said("note:");
    assert_eq!(case.result("CTX/counts.txt").lines().count(), 8);
    assert_eq!(case.result("debug/tasks.log").matches(" out: sieved ").count(), 8);
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_c_example_runs_and_its_usual_mistakes_are_named() {
    if lab::docker_on(4, &format!("run --rm --network=none {REAL} test -d /opt/COMPSs/Bindings/c"))
        .spawn()
        .code()
        == Some(1)
    {
        // Past the test harness, which hides what a passing test prints.
        return std::io::stderr()
            .write_all(b"NOT RUN: the C example, since the image has no C binding.\n")
            .unwrap();
    }
    let case = built_from("examples/collatz", compile);
    case.run(On::Swarm, "--w=2 --lang=c master/collatz")
        .ok()
        .says("837799 takes 524 steps")
        .never_said("warning:");
    assert_eq!(case.result("debug/tasks.log").matches(" out: searched ").count(), 4);
    case.run(On::Swarm, "--lang=c collatz 1")
        .exits(127)
        .blames(&["collatz was not found", "master/collatz?"]);
    case.sh("rm -r t*[0-9]/worker");
    case.send(&format!("--image-base={REAL} --lang=c master/collatz"))
        .exits(1)
        .blames(&["no worker/worker_c"]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn an_exit_code_comes_back_and_errors_that_were_survived_are_not_blamed() {
    let case = python();
    case.run(On::Swarm, "probe.py exit").exits(42).never_said("cause:");
    assert_eq!(case.result("CTX/made.txt"), "worker1");
    run_java(&java(), "probe.Main exit").exits(42).never_said("cause:");
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_failing_python_task_shows_its_own_error() {
    let case = python();
    let said = case.run(On::Swarm, "probe.py task").exits(1);
    let page = case.result("debug/report.html");
    assert!(page.contains("Cause: </b>a task failed") && page.contains("<b>task 1 failed</b>"));
    assert!(case.result("debug/tasks.log").contains("ValueError: bad sample 7"));
    said.blames(&[
        "a task failed: probe.analyse (2 tasks",
        "in analyse",
        "in check",
        "ValueError: bad sample 7",
    ]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_failing_python_main_program_shows_its_own_error() {
    let case = python();
    let said = case.run(On::Swarm, "probe.py main").exits(1);
    said.blames(&["the main program failed", "in main_main", "in check", "ValueError: bad sample 9"]);
    case.run(On::Swarm, "prob.py")
        .exits(1)
        .blames(&["prob.py is not in the context", "did you mean probe.py?"]);
    case.add("broken.py", "x = 1\nif x\n    pass\n").gen_image(&format!("--image-base={REAL}")).ok();
    case.run(On::Swarm, "broken.py").exits(1).blames(&["broken.py\", line 2", "if x", "SyntaxError"]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_failing_java_task_or_main_program_shows_its_own_error() {
    let case = java();
    let error = "java.lang.IllegalStateException: bad sample";
    run_java(&case, "probe.Main task").exits(1).blames(&[
        "a task failed: run (1 task",
        error,
        "Tasks.check(",
        "Tasks.run(",
    ]);
    run_java(&case, "probe.Main main").exits(1).blames(&[
        "the main program failed",
        error,
        "Tasks.check(",
        "Main.main(",
    ]);
    run_java(&case, "probe.Nope").exits(1).blames(&["the class probe.Nope was not found"]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_task_that_is_killed_is_blamed_on_memory_only_if_that_was_seen() {
    let case = python();
    let evaluate = |code| case.run(On::Swarm, "--c-memory=1 probe.py evaluate").arg(code).exits(1);
    evaluate("len(bytearray(2<<30).replace(b'\\0',b'x'))")
        .blames(&["probe.evaluate", "worker1 ran out of memory"]);
    evaluate("crash()").blames(&["its process died"]).never_said("memory");
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_constraint_that_fits_no_worker_is_shown() {
    let said = python().run(On::Swarm, "--c-cpu-units=1 probe.py blocked").exits(1);
    said.blames(&["each has 1 CPU and", "computing_units=\"64\""]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_java_task_gets_the_workers_memory_and_any_file_name() {
    let case = java();
    run_java(&case, "--c-memory=4 probe.Main heap name").ok().says("gives 2048 MB").says("gives 3 bytes");
    run_java(&case, "--c-memory=0.5 probe.Main heap")
        .exits(1)
        .blames(&["the Java heap is full", "Tasks.run("]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_python_task_has_shared_memory() {
    python().run(On::Swarm, "probe.py evaluate fill_shared_memory()").ok().says("gives 209715200");
}

#[test]
#[ignore = "needs real COMPSs"]
fn mpi_tasks_run_on_one_worker_and_across_nodes() {
    let case = python();
    case.run(On::Swarm, "--c-cpu-units=2 --timeout=150 probe.py mpi_function").ok().says("ranks [2, 2]");
    case.run(On::Swarm, "--w=4 --c-cpu-units=1 --timeout=150 probe.py mpi_program").ok();
    assert_eq!(case.result("CTX/hosts.txt"), "worker1 worker2 worker3 worker4\n");
}

#[test]
#[ignore = "needs real COMPSs"]
fn sigint_stops_the_runtime_and_brings_back_what_there_is() {
    let case = python();
    let running = case.run(On::Swarm, "probe.py forever").spawn().says("working");
    running.signal(SIGINT).exits(130).never_said("cause:").never_said("was lost");
    assert_eq!(case.result("CTX/partial.txt"), "worker1");
    case.assert_clean();
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_killed_worker_is_replaced_and_the_runtime_gives_it_tasks() {
    let case = python();
    for (on, workers) in [(On::Swarm, 2), (On::Plain, 1)] {
        let words = format!("--w={workers} --c-cpu-units=1 probe.py until worker1");
        let running = case.run(on, &words).spawn().says("working");
        case.kill("worker1");
        let running = running.says("worker1 is back");
        open_gate_once_taken_up(&case);
        running.exits(0);
        assert_eq!(case.run_json()["lost_workers"][0]["returned"], true);
    }
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_jvm_that_is_killed_for_memory_is_started_again_in_the_same_worker() {
    let case = python();
    let running = case.run(On::Swarm, "--c-memory=1 probe.py until worker1").spawn().says("working");
    let (node, id) = case.container("worker1");
    let starve = "for p in /proc/[0-9]*; do [ $(cat $p/comm) != java ] || echo 1000 >$p/oom_score_adj; done; tail /dev/zero";
    lab::docker_on(node, &format!("exec {id} bash -c")).arg(starve).exits(137);
    let running = running.says("ran out of memory");
    open_gate_once_taken_up(&case);
    running.exits(0).never_said("was lost");
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_worker_that_the_start_did_not_wait_for_is_given_tasks() {
    let case = python();
    case.write("gzip", before_agent(&format!("[ $(hostname) = worker1 ] || {GATE}")));
    case.write("late.yml", "services: {worker: {volumes: ['./gzip:/usr/local/bin/gzip']}}");
    let words = "--w=2 --min-workers=1 --c-cpu-units=1 --compose-override=late.yml probe.py until worker2";
    let running = case.run(On::Swarm, words).spawn().says("first on ['worker1']");
    let (node, id) = case.container("worker2");
    docker(node, &format!("exec {id} touch /tmp/go"));
    case.open_gate();
    running.exits(0).says("has joined");
}

#[test]
#[ignore = "needs real COMPSs"]
fn files_that_tasks_write_in_the_context_come_back() {
    let case = python();
    case.run(On::Swarm, "--w=2 --c-cpu-units=1 probe.py parts").ok().never_said("warning:");
    assert_eq!(
        case.sh("cd *-results/t*; ls part*.txt | wc -l; grep -h . part*.txt | sort -u"),
        "12\nworker1\nworker2"
    );
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_example_with_requirements_runs_with_and_without_a_registry() {
    let case = Case::new();
    case.sh(&format!("cp -r {ROOT}/examples/zeta/. {}", case.name));
    let run = |words: &str| {
        let flags = format!("--w=2 --image-base={REAL} {words} zeta.py 4");
        case.send(&flags).env("PIP_NO_INDEX", "1").env("PIP_FIND_LINKS", downloaded_wheels())
    };
    let flag = format!("--requirements={}/requirements.txt", case.name);
    for route in [String::new(), format!("--build --i={}", case.image())] {
        run(&format!("{flag} {route}"))
            .ok()
            .says("found 4 zeros; the first is at 1/2 + 14.134725i")
            .never_said("warning:");
        assert_eq!(case.result("CTX/zeros.txt").lines().count(), 4);
    }
    let bytecode = "find /opt/COMPSs/Bindings/python -name 'task.*.opt-1.pyc' -print -quit";
    assert_ne!(docker(4, &format!("run --rm --network=none {} {bytecode}", case.image())), "");
    run("").exits(1).blames(&["mpmath is not in the image", "--requirements="]);
    case.assert_clean();
}

#[test]
#[ignore = "needs real COMPSs"]
fn the_example_project_runs_from_its_file_on_every_route() {
    let case = Case::new();
    case.sh(&format!(
        "cp -r {ROOT}/examples/genes/. .; sed -i 's|ssh://me@manager|{MANAGER}|; s/= 16/= 3/' *.toml"
    ));
    let with_registry = format!("--profile=cluster --build --i={}", case.image());
    for (route, workers) in [("--profile=cluster", 3), (&with_registry, 3), ("", 2)] {
        let run = case.rcd(&format!("--image-base={REAL} {route} search.py GATTACA"));
        let run = run
            .env("DOCKER_HOST", lab::socket(4))
            .env("PIP_NO_INDEX", "1")
            .env("PIP_FIND_LINKS", downloaded_wheels());
        run.ok()
            .says("GATTACA occurs 10 times in 4 samples")
            .says(&format!("{workers} workers"))
            .never_said("warning:");
        assert!(case.read("app-results/app/counts.txt").contains("west"));
        assert_eq!(case.read("app-results/debug/requirements.lock"), "tabulate==0.9.0\n");
    }
    let without = |key: &str| {
        case.sh(&format!("grep -v '^{key}' {ROOT}/examples/genes/*.toml >runcompss-docker.toml"));
        case.write("app/first.py", "open('../data/west.fasta')");
        case.manage(On::Swarm, &format!("--image-base={REAL} --w=1"))
            .env("PIP_NO_INDEX", "1")
            .env("PIP_FIND_LINKS", downloaded_wheels())
    };
    without("data").arg("first.py").exits(1).blames(&["outside the context", "--data="]);
    // With the program in the context, the hint would name that copy.
    case.sh("rm -r app/tools");
    without("setup").arg("search.py").exits(1).blames(&["count-motif", "--setup=FILE"]);
}

#[test]
#[ignore = "needs real COMPSs"]
fn with_no_registry_a_replaced_worker_gets_the_context_and_tasks() {
    let case = Case::new();
    case.sh(&format!("cp -r {ROOT}/tests/it/conformance/. {}", case.name));
    let running = case.send(&format!("--image-base={REAL} --c-cpu-units=1 probe.py until worker1")).spawn();
    let running = running.says("working");
    case.kill("worker1");
    let running = running.says("worker1 is back");
    open_gate_once_taken_up(&case);
    running.exits(0);
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_run_can_be_watched_entered_fetched_and_resumed_from_its_checkpoints() {
    let case = python();
    let checkpoints = format!(
        "--checkpoint=es.bsc.compss.checkpoint.policies.CheckpointPolicyFinishedTasks \
         --checkpoint_params=finished.tasks:1 --checkpoint_folder={}/saved/",
        case.context().display()
    );
    let id = case.run(On::Swarm, &format!("--w=2 --detach -m {checkpoints} probe.py steps 8")).ok().stdout();
    let manage = |words: &str| case.manage(On::Swarm, &format!("{words} {id}"));
    let watching = manage("attach --task-output --results-dir=last")
        .spawn()
        .says("out: step 3")
        .says("Tasks: 4 of 4 done");
    manage("exec --worker=2").words("-- sh -c 'hostname; test -e probe.py'").ok().says("worker2");
    case.manage(On::Swarm, "ps").ok().says(" 4/4");
    let monitor = manage("monitor").spawn().says("Serving");
    let page = case.browse(&monitor.stdout(), 1);
    for text in [
        "4 of 4 done",
        "<code>probe.step</code>",
        "8 GB",
        "<polyline",
        "<rect",
        "out: step 3",
        "TaskScheduler",
    ] {
        assert!(page.contains(text), "{text} is not in {page}");
    }
    eventually("the last checkpoint", || {
        manage("fetch").ok();
        case.sh("cat *-results/t*/saved/*.cp | grep -c FINISHED || true") == "4"
    });
    case.open_gate();
    watching.exits(0).says("total 28");
    let steps =
        |file: &str| case.sh(&format!("sed -n 's/^worker. job[0-9]* out: step //p' {file} | sort | xargs"));
    assert_eq!(steps("last/debug/tasks.log"), "0 1 2 3 4 5 6 7");
    assert_eq!(case.read("last/debug/report.html").matches("<title>probe.step</title>").count(), 8);

    case.sh(&format!("cp -r *-results/t*/saved {}", case.name));
    case.send(&format!("--image-base={REAL} --env=RESUMED=1 {checkpoints} probe.py steps 8"))
        .ok()
        .says("these variables differ: RESUMED. COMPSs reuses")
        .says("total 28");
    assert_eq!(steps("*-results/debug/tasks.log"), "4 5 6 7");
}
