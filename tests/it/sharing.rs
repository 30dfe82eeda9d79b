//! A cluster that several people use: names, owners, `collect`, the queue, and GitHub's summary.

use nix::sys::signal::Signal::SIGINT;
use serde_json::Value;

use crate::lifecycle::listed;
use crate::support::*;

fn by(owner: &str, command: Cmd) -> Cmd {
    command.env("COMPSS_RUN_OWNER", owner)
}

#[test]
fn a_wrong_name_or_queue_timeout_is_refused() {
    let case = Case::offline();
    let run = |words: &str| case.rcd(&format!("--dry-run --w=1 --i=a/b --c=/app {words}"));
    run("--name=-x --queue-timeout=5 App").exits(2).says("taken for a flag").says("add --queue");
    run(&format!("--name={} App", "x".repeat(65))).exits(2).says("at most 64 characters");
    run("--name='rate 0.1' --queue App --name=theirs").ok().never_said("warning");
}

#[test]
#[ignore = "needs the lab"]
fn each_user_collects_their_own_sweep_into_the_folders_it_was_started_with() {
    let case = Case::new();
    case.script("echo $1 >made; exit $2");
    let (ana, bob) = (&format!("ana-{}", case.name), &format!("bob-{}", case.name));
    let name = |word: &str| format!("{}-{word}", case.name);
    let start = |owner, word: &str, flags: &str, code| {
        let words = format!("--detach --name={} {flags} ./app {word} {code}", name(word));
        by(owner, case.run(On::Plain, &words)).ok().stdout()
    };
    let first = start(ana, "a", "--results-dir=sweep/a", 0);
    start(ana, "b", "", 3);
    start(ana, "c", "", 0);
    start(ana, "d", "--results-dir=taken", 0);
    let twin = start(bob, "a", "--results-dir=bobs", 0);
    let manage = |owner, words: &str| by(owner, case.manage(On::Plain, words));

    let mine: Vec<Value> = serde_json::from_str(&manage(ana, "ps --mine --json").ok().stdout()).unwrap();
    let row = mine.iter().find(|row| row["run"] == *first).unwrap();
    assert_eq!((mine.len(), &row["name"], &row["owner"]), (4, &name("a").into(), &ana[..].into()));
    assert_eq!((&row["arguments"][1], &row["context"]), (&"a".into(), &case.context().to_str().into()));
    manage(bob, "ps --mine").ok().says(bob).says("s  ").says("./app a 0").never_said(ana);
    manage(ana, &format!("logs {}", name("a")))
        .exits(2)
        .says(&first)
        .says(&format!("{twin} ({}, of {bob})", name("a")));

    case.write("taken/thesis.tex", "mine");
    let collect = case.command("env", "-C taken runcompss-docker collect").env("DOCKER_HOST", lab::socket(4));
    let said = by(ana, collect).exits(3).says("3 of 4 runs succeeded").says("holds other files");
    assert_eq!(said.stdout().lines().count(), 4);
    said.says(&format!("{first}  {}  succeeded (0)", name("a"))).says(&format!("{}  failed (3)", name("b")));
    let folders = ["sweep/a", "CTX-results-CTX-b", "CTX-results-CTX-c", "taken/CTX-results"];
    let made = folders.map(|folder| case.read(format!("{folder}/CTX/made").replace("CTX", &case.name)));
    assert_eq!((made.concat(), case.read("taken/thesis.tex")), ("a\nb\nc\nd\n".into(), "mine".into()));
    manage(ana, "collect").ok().says("has no run to collect");

    let words = format!("collect nobody {}", name("a"));
    manage(ana, &words)
        .exits(125)
        .says("there is no run 'nobody'")
        .says(&format!("run {twin} belongs to {bob}"));
    assert_eq!((&case.run_json()["owner"], &case.run_json()["name"]), (&bob[..].into(), &name("a").into()));
    assert!(!case.path("bobs").exists());
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn queued_runs_take_turns_for_the_room_that_another_run_leaves() {
    let case = Case::alone();
    case.script(&format!("date +%s%N >began; [ $1 = quick ] || {{ {GATE}; }}; date +%s%N >ended"));
    let cpus = docker(4, "info -f {{.NCPU}}");
    for (on, nodes) in [(On::Swarm, 3), (On::Plain, 1)] {
        let run = |name: &str, words: &str| {
            case.run(
                on,
                &format!("--c-cpu-units={cpus} --c-memory=1 --name={name} --results-dir={name} {words}"),
            )
        };
        let queue = |name: &str, workers| run(name, &format!("--queue --w={workers} ./app quick"));
        queue("huge", nodes + 1)
            .exits(125)
            .says("would wait for ever")
            .says(&format!("room for {nodes} of its"));

        run("holder", "--detach ./app waits").hearing_overcommitment().ok().never_said("warning");
        let first = queue("first", nodes)
            .spawn()
            .says(&format!("number 1 in the queue; the cluster has room for {} of", nodes - 1));
        let [stopped, interrupted, last] =
            [("stopped", 2), ("interrupted", 3), ("last", 4)].map(|(name, number)| {
                queue(name, 1).spawn().says(&format!("waits as number {number} in the queue"))
            });
        run("late", "--queue --queue-timeout=1 ./app quick").exits(124).says("--queue-timeout as number 5");
        let queued = || listed(&case, on).into_iter().filter(|run| run["state"] == "queued").count();
        case.manage(on, "prune").ok();
        assert_eq!(queued(), 4);
        case.manage(on, "logs first").exits(125).says("is still in the queue");
        by("other", case.manage(on, "stop stopped")).ok().says("belongs to").says("out of the queue");
        interrupted.signal(SIGINT).exits(130);
        stopped.exits(143).says("has left the queue");
        assert_eq!(queued(), 2);

        let said =
            run("rude", &format!("--w={nodes} --detach ./app waits")).hearing_overcommitment().ok().stderr();
        assert_eq!(said.matches("add --queue").count(), 1, "{said}");
        // Neither is collected before the queue has moved on.
        case.open_gate();
        for queued in [first, last] {
            queued.exits(0).says("queue ").never_said("warning");
        }
        case.manage(on, "collect holder rude").ok();
        let time = |name: &str, file: &str| case.read(format!("{name}/{}/{file}", case.name));
        assert!(
            time("holder", "ended") < time("first", "began")
                && time("first", "ended") < time("last", "began")
        );
        assert_eq!(case.read("first/docker-compose.yml").contains("reservations"), on == On::Swarm);
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_queued_run_waits_for_a_services_reservation_with_the_files_it_was_started_with() {
    let case = Case::alone();
    let (cpus, service) = (docker(4, "info -f {{.NCPU}}"), format!("compss-{}-theirs", case.name));
    docker(
        1,
        &format!(
            "service create -d --name {service} --mode global --reserve-cpu {cpus} --init {BASE} sleep 1000"
        ),
    );
    eventually("the service to run", || case.running_containers() == 3);
    case.add("app", format!("#!/bin/sh\necho early; {GATE}"));
    let waiting =
        case.send("--w=3 --queue --detach ./app").spawn().says("the cluster has room for 0 of its 3 workers");
    let waiting = waiting.says("because of other services' reservations");
    case.add("app", "#!/bin/sh\necho late");
    let [collect, interrupted] =
        [(); 2].map(|()| case.manage(On::Swarm, "collect").spawn().says("waiting for 1 run"));
    interrupted.signal(SIGINT).exits(130);
    docker(1, &format!("service rm {service}"));
    let id = waiting.exits(0).stdout();
    case.open_gate();
    collect.exits(0).says(&format!("{id}  -  succeeded"));
    assert_eq!(case.result("application_log.out"), "early\n");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn in_github_actions_a_failure_is_annotated_and_summed_up() {
    let case = Case::new();
    case.add("app.py", "def divide():\n    raise ValueError('<b>100%</b>')\n\ndivide()");
    let variables = [("GITHUB_ACTIONS", "true"), ("GITHUB_REPOSITORY", "lab/genes"), ("GITHUB_RUN_ID", "7")];
    let command = case.manage(On::Plain, &format!("--w=1 --c={} --name=<i> app.py", case.name));
    let command = variables.into_iter().fold(command, |command, (name, value)| command.env(name, value));
    let said = command
        .env("GITHUB_STEP_SUMMARY", case.path("summary"))
        .env("GITHUB_WORKSPACE", case.path(""))
        .exits(1);
    said.says(&format!("\n::error file={}/app.py,line=2,title=the main program failed::", case.name))
        .says("100%25");
    let summary = case.read("summary");
    for part in
        ["<code>&lt;i&gt;</code>", "failed with exit code 1", "ValueError: &lt;b&gt;100%", "Times: prepare"]
    {
        assert!(summary.contains(part), "{summary}");
    }
    assert_eq!(case.run_json()["owner"], "github:lab/genes#7");
}
