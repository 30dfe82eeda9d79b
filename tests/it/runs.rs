//! The main job: an application runs, and its results come back.

use serde_json::Value;

use crate::support::*;

fn argv(case: &Case) -> Vec<String> {
    serde_json::from_str(&case.result("debug/.COMPSs/app_01/argv.json")).unwrap()
}

#[test]
#[ignore = "needs the lab"]
fn without_a_manager_or_an_image_it_builds_and_runs_on_the_local_engine() {
    let case = Case::new();
    case.sh(&format!("cp {ROOT}/examples/matmul/matmul.py {}", case.name));
    let said = case.manage(On::Plain, &format!("--w=2 --c={}", case.name)).words("matmul.py 2 4").ok();
    let said = said.says("2 of 2 workers ready on n4, each with ").never_said("note:").never_said("warning:");
    assert_eq!(said.stdout(), "the 8x8 product is correct (8 tasks)");
    assert!(case.result("CTX/Dockerfile").contains(&format!("FROM {BASE}")));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn an_exit_code_and_the_results_of_a_failure_come_back() {
    let case = Case::new();
    case.add("project.xml", "mine").script("echo half > partial.txt; exit 42");
    for on in [On::Swarm, On::FarSwarm, On::Plain] {
        case.run(on, "./app").exits(42).never_said("cause:");
        assert_eq!(case.result("CTX/partial.txt"), "half\n");
        assert_eq!(case.result("CTX/project.xml"), "mine");
        assert!(case.result("CTX/runcompss-docker.project.xml").contains("worker1"));
        assert_eq!(case.run_json()["exit_code"], 42);
    }
    assert_eq!(case.sh("ls -d *-results*").lines().count(), 3, "earlier results move aside");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_runtimes_ports_cannot_be_taken_by_chance() {
    let case = Case::new();
    case.script(
        r#"range=/proc/sys/net/ipv4/ip_local_port_range
           cut -f1 $range >lowest; ssh worker1 cut -f1 $range >>lowest
           sed -En 's|.*<M..Port>(.*)<.*|\1|p' /runcompss-docker/resources.xml >ports"#,
    );
    let numbers = |text: &str| -> Vec<u16> { text.lines().map(|line| line.parse().unwrap()).collect() };
    for on in [On::Swarm, On::Plain] {
        case.run(on, "./app").ok();
        let master = argv(&case).iter().find_map(|word| word.strip_prefix("--master_port=").map(numbers));
        let ports = [numbers(&case.result("CTX/ports")), master.unwrap_or_default()].concat();
        let lowest = numbers(&case.result("CTX/lowest"));
        assert!(ports.iter().max() < lowest.iter().min(), "{ports:?} must lie below {lowest:?}");
        assert_eq!((ports.len(), lowest.len()), (3, 2));
    }
}

#[test]
#[ignore = "needs the lab"]
fn awkward_arguments_reach_runcompss_unchanged() {
    let case = Case::new();
    let words = [
        "$HOME",
        "${X}",
        "a b",
        "",
        "{{.x}}",
        "a=b",
        "'",
        "\"",
        "line\nbreak",
        "*",
        "no",
        "1_000",
        "--w=9",
        "\\",
        "é",
        "$(id)",
    ];
    case.script("true");
    for on in [On::Swarm, On::Plain] {
        case.run(on, "'--new_option={{ $x }}' ./app").args(words).ok();
        assert_eq!(argv(&case)[6..], [&["--new_option={{ $x }}", "./app"], &words[..]].concat());
        // Docker's own reading of the saved file, which it prints with `$` doubled or not by version.
        let read =
            docker(1, &format!("stack config -c {}", case.result_path("docker-compose.yml").display()));
        let read: Value = serde_yaml::from_str(&read).unwrap();
        let command = read["services"]["master"]["command"].as_array().unwrap();
        let saved: Vec<_> =
            command[9..].iter().map(|word| word.as_str().unwrap().replace("$$", "$")).collect();
        assert_eq!(saved, words);
    }
}

#[test]
#[ignore = "needs the lab"]
fn output_is_live_and_byte_for_byte() {
    let case = Case::new();
    let (out, err) = (
        [vec![b'x'; 40 << 10], b"\n1 x exit 0 ended\n".to_vec(), noise("out", 2 << 20)].concat(),
        noise("err", 1 << 20),
    );
    case.add("out", &out)
        .add("err", &err)
        .script(&format!("cat out; printf 'no newline yet'; {GATE}; cat err >/dev/stderr & cat out; wait"));
    for on in [On::Swarm, On::FarSwarm, On::Plain] {
        let running = case.run(on, "--quiet --c-cpu-units=1 ./app").spawn().says("no newline yet");
        case.open_gate();
        let ended = running.exits(0);
        let banner = b"[stand-in] this is a stand-in for runcompss, not COMPSs\n";
        assert!(ended.stdout_bytes() == [&out[..], b"no newline yet", &out].concat(), "stdout on {on:?}");
        assert!(ended.stderr_bytes() == [banner, &err[..]].concat(), "stderr on {on:?}");
        assert!(std::fs::read(case.result_path("application_log.out")).unwrap() == ended.stdout_bytes());
        assert!(std::fs::read(case.result_path("application_log.err")).unwrap() == ended.stderr_bytes());
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_closed_pipe_or_a_stray_daemon_does_not_hold_up_the_run() {
    let case = Case::new();
    case.script("setsid sleep 1000 & setpriv --reuid nobody sleep 1000 & seq 200000; echo done > done.txt");
    let line =
        format!("set -o pipefail; runcompss-docker --w=1 --s={MANAGER} --i={} ./app | head -1", case.image());
    assert_eq!(case.sh(&line), "1");
    assert_eq!(
        (case.result("CTX/done.txt"), case.result("application_log.out").lines().count()),
        ("done\n".into(), 200_000)
    );
}

#[test]
#[ignore = "needs the lab"]
fn a_stray_daemon_cannot_change_the_results_as_they_are_read() {
    let case = Case::new();
    // The two directories are read one after the other, and a live daemon would count on in between.
    case.add("count", "while :; do echo >> here; echo >> ~/.COMPSs/there; done");
    case.script("setsid bash count &>/dev/null & until [ -s ~/.COMPSs/there ]; do sleep 0.1; done");
    case.run(On::Swarm, "./app").ok();
    let (here, there) = (case.result("CTX/here").len(), case.result("debug/.COMPSs/there").len());
    assert!(here.abs_diff(there) <= 1, "{here} and {there}");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_plain_engine_starts_more_workers_than_it_is_asked_for_at_once() {
    let case = Case::new();
    case.script("for n in $(seq 17); do ssh worker$n hostname; done");
    let expected: Vec<_> = (1..=17).map(|n| format!("worker{n}")).collect();
    assert_eq!(case.run(On::Plain, "--w=17 ./app").ok().stdout(), expected.join("\n"));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn more_workers_cost_the_manager_no_more_calls_and_connections_are_reused() {
    let case = Case::new();
    case.script("true");
    let changes = [1, 5].map(|workers| {
        let trace =
            case.run(On::Swarm, &format!("--w={workers} ./app")).env("RUST_LOG", "debug").ok().stderr();
        let count = |text| trace.rsplit("deploying it again").next().unwrap().matches(text).count();
        assert!(2 * count("engine connection") < count("engine request"), "{trace}");
        count("method=POST")
    });
    assert!(changes[0] == changes[1] && changes[0] <= 12, "{changes:?}");
}

#[test]
#[ignore = "needs the lab"]
fn an_image_from_a_plain_dockerfile_runs() {
    let case = Case::new();
    case.write("base/app", "#!/bin/sh\necho from a Dockerfile");
    let image = case.base("COPY app /work/job/app\nRUN passwd -l root\nUSER nobody\nENTRYPOINT [\"false\"]\nHEALTHCHECK CMD false");
    case.run(On::Swarm, &format!("--i={image} ./app")).exits(2).says("no label").says("add --c");
    assert_eq!(
        case.run(On::Swarm, &format!("--i={image} --c=/work/job ./app")).ok().stdout(),
        "from a Dockerfile"
    );
    assert!(case.read("job-results/job/Dockerfile").contains(&image));
}

#[test]
#[ignore = "needs the lab"]
fn the_dry_runs_files_deploy_by_hand() {
    let case = Case::new();
    case.script("echo by hand; ssh worker2 \"hostname >$PWD/made.txt\"");
    case.run(On::Swarm, &format!("--dry-run --w=2 --c-cpu-units=1 --c={} ./app", case.name)).ok();
    let (stack, socket) = (format!("compss-{}-hand", case.name), lab::socket(1));
    case.sh(&format!(
        "cd *-compose; ssh-keygen -q -t ed25519 -N '' -f ssh_key; unset DOCKER_TLS_VERIFY
         docker -H {socket} stack deploy --with-registry-auth -c docker-compose.yml {stack}"
    ));
    eventually("every task to complete", || {
        docker(1, &format!("stack ps {stack}")).matches("Complete").count() == 3
    });
    assert_eq!(docker(1, &format!("service logs --raw {stack}_master")), "by hand");
    let master = |node| docker(node, &format!("ps -aqf name={stack}_master"));
    let node = (1..=3).find(|node| !master(*node).is_empty()).unwrap();
    docker(
        node,
        &format!("cp {}:/runcompss-docker-results/workers {}", master(node), case.path("got").display()),
    );
    assert_eq!(case.sh("tar -xOf got/worker2.tar"), "worker2");
    lab::remove_stack(&stack);
}

#[test]
#[ignore = "needs the lab"]
fn the_same_application_runs_twice_at_once() {
    let case = Case::new();
    case.script("echo $1 > who.txt");
    let runs = ["one", "two"].map(|who| case.run(On::Swarm, "./app").arg(who).spawn());
    _ = runs.map(|run| run.exits(0));
    assert_eq!(case.sh("cat *-results/*/who.txt *-results.1/*/who.txt | sort | xargs"), "one two");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_tag_that_was_pushed_again_runs_its_new_content_everywhere() {
    let case = Case::new();
    for version in ["old", "new"] {
        case.add("version", version)
            .add("app", "#!/bin/bash\ncat version; for w in 1 2; do ssh worker$w cat $PWD/version; done");
        let said = case.run(On::Swarm, &format!("--build --c={} --w=2 ./app", case.name)).ok();
        assert_eq!(said.stdout(), version.repeat(3));
        assert_eq!(case.run(On::Plain, "--w=2 ./app").ok().stdout(), version.repeat(3));
    }
}

#[test]
#[ignore = "needs the lab"]
fn any_context_name_makes_valid_objects_and_keeps_its_results_folder() {
    let case = Case::new();
    for name in ["my_app.v2", &"long".repeat(20), "análisis-ñ", "数据", "debug"] {
        case.write(format!("{name}/app"), "#!/bin/sh\necho ok > ok.txt");
        case.run(On::Swarm, &format!("--build --c={name} ./app")).ok();
        assert_eq!(
            case.read(format!("{name}-results/{}/ok.txt", name.replace("debug", "debug-context"))),
            "ok\n"
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn files_keep_their_kind_and_names_in_both_directions() {
    let case = Case::new();
    let make = r#"mkdir -p "$1" && cd "$1"; mkdir empty; long=$(printf 'n%.0s' {1..200}); mkdir $long; echo deep > $long/$long
                  echo latin > $'caf\xe9'; echo run > tool; chmod 750 tool; ln -s tool link; ln -s /etc/passwd out; ln -s $long/$long far"#;
    case.add("make", make).sh(&format!("bash {0}/make {0}/in", case.name));
    case.script("bash make out; ln out/tool out/hard; mkfifo pipe");
    let list = |dir: &str| {
        case.sh(&format!(
            "cd {dir}; find . -mindepth 1 ! -name hard -printf '%p %y %m %l\\n' | sort | cat -v"
        ))
    };
    for on in [On::Swarm, On::FarSwarm] {
        case.run(on, "./app").ok();
        assert_eq!(list("*-results/t*/in"), list(&format!("{}/in", case.name)));
        assert_eq!(list("*-results/t*/out"), list(&format!("{}/in", case.name)));
        assert_eq!(case.result("CTX/out/hard"), "run\n");
    }
}

#[test]
#[ignore = "needs the lab"]
fn logs_come_back_from_wherever_the_options_put_them() {
    let case = Case::new();
    case.script("true");
    for (on, option, place) in [
        (On::Swarm, "--base_log_dir=/var/x", "app_01/"),
        (On::FarSwarm, "--log_dir=relative", "app_01/"),
        (On::Plain, "'--specific_log_dir=/var/my logs'", ""),
        (On::Plain, "--env=HOME=/srv", "app_01/"),
    ] {
        case.run(on, &format!("{option} ./app")).ok();
        assert_eq!(case.result(&format!("debug/.COMPSs/{place}resources.log")), "worker1\n", "{option}");
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_failed_task_is_explained_from_its_log() {
    let case = Case::new();
    let program = "from pycompss.api.api import compss_wait_on\nfrom pycompss.api.task import task\n\
                   @task(returns=1)\ndef fail():\n    raise ValueError('no such sample')\n\
                   if __name__ == '__main__':\n    compss_wait_on(fail())\n";
    case.add("app.py", program).push();
    let texts =
        ["a task failed: app.fail", "jobs/job1_NEW.err", "line 5, in fail", "| ValueError: no such sample"];
    case.run(On::Swarm, "app.py").exits(1).blames(&texts);
}

#[test]
#[ignore = "needs the lab"]
fn a_terminal_gets_a_live_display_and_no_color_is_honoured() {
    let case = Case::new();
    case.script("echo the output");
    let line =
        format!("stty cols 80 rows 24; runcompss-docker --w=1 --s={MANAGER} --i={} -g ./app", case.image());
    let in_terminal = || case.command("script", "-qe /dev/null -c").arg(&line).env("TERM", "xterm");
    in_terminal().ok().says("  0 of 1 workers ready").says("\x1b[32m").says("complete_graph.svg");
    in_terminal()
        .env("NO_COLOR", "1")
        .ok()
        .says("0 of 1 workers ready")
        .never_said("\x1b[32m")
        .never_said("\x1b[36m");
    case.run(On::Swarm, "./app").ok().never_said("\x1b").never_said("\r");
}

#[test]
#[ignore = "needs the lab"]
fn the_ci_pipelines_script_builds_runs_and_collects() {
    let case = Case::alone();
    let (registry, pem) =
        (registry::Registry::private(&case), |name| case.read(lab::dir().join("certs").join(name)));
    let script = case
        .command(&format!("{ROOT}/examples/ci/run.sh"), &format!("{ROOT}/examples/wordcount wordcount.py"));
    (script.env("DOCKER_CERT_PATH", "").env("DOCKER_TLS_VERIFY", "").env("SWARM_MANAGER", MANAGER))
        .env("SWARM_CA", pem("ca.pem"))
        .env("SWARM_CERT", pem("cert.pem"))
        .env("SWARM_KEY", pem("key.pem"))
        .env("IMAGE", format!("{}/john/app", registry.host))
        .env("COMPSS_INSECURE_REGISTRIES", format!("{REGISTRY},{}", registry.host))
        .env("REGISTRY_USER", "john")
        .env("REGISTRY_PASSWORD", registry::PASSWORD)
        .ok()
        .says("48 words");
    assert!(case.read("results/wordcount/counts.txt").starts_with("8 the\n"));
    for pipeline in ["github-actions.yml", "gitlab-ci.yml"] {
        let parsed: Value =
            serde_yaml::from_str(&case.read(format!("{ROOT}/examples/ci/{pipeline}"))).unwrap();
        assert!(parsed.to_string().contains("ci/run.sh app wordcount.py"));
        assert!(
            parsed.to_string().contains("RUNCOMPSS_DOCKER_WHEEL") && !parsed.to_string().contains("cargo")
        );
    }
}
