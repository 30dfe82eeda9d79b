//! Input that would give a wrong result or a hang, and is named before the run starts.

use crate::support::*;

fn dry_run(case: &Case, words: &str) -> Cmd {
    case.rcd(&format!("--dry-run --w=2 --c={} {words}", case.name))
}

fn planned(case: &Case, file: &str) -> String {
    case.read(format!("{}-compose/{file}", case.name))
}

#[test]
fn an_assert_that_would_be_skipped_gets_one_note() {
    let case = Case::offline();
    case.add("check.py", "x = 1\nassert x\nassert x").add("plain.py", "# assert\n");
    assert_eq!(
        dry_run(&case, "check.py").ok().says("note: check.py:2").stderr().matches("--asserts").count(),
        1
    );
    for words in ["--asserts check.py", "-gd check.py", "--log_level=debug check.py", "plain.py"] {
        dry_run(&case, words).ok().never_said("note:");
    }
}

#[test]
fn our_flag_after_the_applications_name_stays_there_with_a_warning() {
    let case = Case::offline();
    let said = dry_run(&case, "app.py --c-memory=16 --env=TOKEN=hunter2 --size=3").ok();
    said.says("warning: the application receives --c-memory, --env, since").never_said("hunter2");
    assert!(planned(&case, "docker-compose.yml").contains("- 'app.py'\n    - '--c-memory=16'\n"));
    dry_run(&case, "-- app.py --timeout=5").ok().never_said("warning");
    for words in ["-v /data:/data app.py", "-verbose app.py", "-dh app.py", "--opts app.py"] {
        dry_run(&case, words).exits(2).says("exit 0 without running the application");
    }
    dry_run(&case, "--log-level=debug app.py").exits(2).says("did you mean --log_level?");
}

#[test]
fn the_cloud_flags_of_bscs_older_script_reach_the_xml() {
    let case = Case::offline();
    dry_run(&case, "--vm-creation-time=12 --min-vms=1 --max-vms=3 App").ok();
    let project = planned(&case, "project.xml");
    assert!(project.contains("<MinimumVMs>1<") && project.contains("<MaximumVMs>3<"), "{project}");
    assert!(planned(&case, "resources.xml").contains("<CreationTime>12<"));
    assert!(!planned(&case, "docker-compose.yml").contains("-vms"));
    dry_run(&case, "--min-vms=0 --max-vms=0 App").ok();
    dry_run(&case, "--min-vms=4 --max-vms=3 App").exits(2).says("the value of --c-elasticity or --max-vms");
}

#[test]
fn r_gets_no_java_heap_and_what_runcompss_cannot_run_is_refused() {
    let case = Case::offline();
    for (application, has_heap) in [("app.R", false), ("app.r", false), ("app.Run", true)] {
        dry_run(&case, application).ok();
        assert_eq!(planned(&case, "docker-compose.yml").contains("-Xmx"), has_heap, "{application}");
    }
    dry_run(&case, "a.ipynb").exits(2).says("jupyter nbconvert --to script a.ipynb");
    dry_run(&case, "app.jar").exits(2).says("--classpath=app.jar");
    dry_run(&case, "simple.cc").exits(2).says("compss_build_app");
    dry_run(&case, "python3 main.py").exits(2).says("leave out python3");
    dry_run(&case, "--lang=java com.acme.idl").ok();
}

#[test]
fn a_variable_that_is_not_expanded_is_named_by_file_and_line() {
    let case = Case::offline();
    case.write("vars", "ROOT=/secret\nOUT=${ROOT}/secret\nPRICE='$A'\n\nPATH=/secret/bin:$PATH\n");
    let said = dry_run(&case, "--env-file=vars --env=LIBS=/x:$LIBS --env=A=$ABC --env=D=~/x App").ok();
    said.says("as they are written: OUT at vars:2, PATH at vars:5, --env=LIBS, --env=D.")
        .never_said("secret");
    case.write("site.yml", "services: {worker: {env_file: vars}}");
    dry_run(&case, "--compose-override=site.yml App").ok().says("vars:2");
}

#[test]
fn xml_files_that_name_other_hosts_are_refused_with_the_names_that_they_need() {
    let case = Case::offline();
    let xml = |names: &[&str]| {
        let nodes: String =
            names.iter().map(|name| format!("<ComputeNode Name='{name}'></ComputeNode>")).collect();
        format!("\u{feff}<?xml version='1.0'?><Project><!-- <ComputeNode Name='old'/> -->{nodes}</Project>")
    };
    let with = |option: &str, names: &[&str]| {
        case.add("xml/own.xml", xml(names))
            .rcd(&format!("--w=2 --c={} --{option}=xml/own.xml App", case.name))
    };
    with("project", &["localhost"]).exits(2).says("does not have: localhost").says("worker1 and worker2");
    with("project", &["COMPSsWorker01"]).exits(2);
    with("project", &["worker1", "127.0.0.1"]).exits(2);
    with("resources", &["localhost"]).exits(2);
    // These get as far as the engine, which is not there.
    with("project", &["worker1", "worker3"]).exits(125).says("warning: --project").says("have: worker3.");
    with("project", &["worker2"]).exits(125).never_said("warning");
    with("resources", &["localhost", "worker1"]).exits(125).never_said("warning");
    case.add("wide.xml", xml(&["localhost"]).encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    dry_run(&case, "--project=wide.xml App").exits(2);
    dry_run(case.add("master-only.xml", xml(&[])), "--project=master-only.xml --resources=wide.xml App").ok();
    dry_run(&case, "--project=/opt/COMPSs/Runtime/configuration/xml/projects/default_project.xml App")
        .exits(2);
}

#[test]
fn a_folder_of_the_context_is_never_moved_aside_for_results() {
    let case = Case::offline();
    case.add("data/input.txt", "")
        .add("old/run.json", "")
        .add("old/application_log.out", "")
        .write("far/x", "");
    case.sh("ln -s t* alias; cd alias; mkdir empty; touch empty/.gitkeep; ln -s ../far linked");
    let with = |dir: &str| dry_run(&case, &format!("--results-dir={} App", dir.replace("CTX", &case.name)));
    for dir in ["CTX/data", "CTX/data/input.txt", "alias/data", "CTX/linked"] {
        with(dir).exits(2).says("it is part of the context");
    }
    for dir in ["CTX/new", "CTX/empty", "CTX/old", "far"] {
        with(dir).ok();
    }
}

#[test]
fn a_file_that_would_hang_us_or_fill_the_memory_is_refused() {
    let case = Case::offline();
    case.write("big.env", format!("BIG={}", "x".repeat(100_000)));
    let repeated =
        |key: &str, item: &str| format!("services: {{worker: {{{key}: [{}]}}}}", item.repeat(20_000));
    for text in [
        format!("services: {{worker: {{environment: {{A: '{}'}}}}}}", "${BIG}".repeat(40_000)),
        repeated("dns_search", "'$BIG',"),
        repeated("environment", "BIG,"),
        repeated("env_file", "big.env,"),
    ] {
        let command = dry_run(case.write("big.yml", text), "--compose-override=big.yml App");
        let said = command.env("BIG", "x".repeat(100_000)).exits(2).says("big.yml:1");
        assert!(said.says("passes the limit of 1 MiB").stderr().len() < 2 << 20);
    }

    case.sh("mkfifo pipe");
    for flag in ["env-file", "compose-override", "requirements"] {
        dry_run(&case, &format!("--{flag}=pipe App")).exits(2).says("nothing writes to it");
    }
    let piped = format!("runcompss-docker --dry-run --w=1 --c={} --env-file=pipe App", case.name);
    assert!(
        case.sh(&format!("exec 3<>pipe; echo 'A=$B' >&3; {{ exec 4<pipe 3>&-; {piped} 2>&1; }}"))
            .contains("A at pipe:1")
    );
    case.sh("cd t*[0-9]; mkfifo .dockerignore");
    case.gen_image("").exits(2).says(".dockerignore is not a regular file");
}

#[test]
#[ignore = "needs the lab"]
fn earlier_results_go_in_only_when_asked_for_and_a_moved_folder_is_named() {
    let case = Case::new();
    for file in ["run.json", "application_log.out", "application_log.err", "step1/table.csv"] {
        case.add(&format!("step1-results/{file}"), "").add(&format!("{}-results.1/{file}", case.name), "");
    }
    case.add("app", "#!/bin/sh\nfind . -type f -path './step*' | sort | xargs").write("mine/notes.txt", "");
    let said = case.add(".dockerignore", "!**/*.csv").send("--results-dir=mine ./app").ok();
    let said = said
        .says("note: the results of earlier runs are left out of the context: step1-results.")
        .says("!step1-results");
    assert_eq!(said.says("warning: /").says("mine held files that are not a run's results").stdout(), "");
    let said = case.add(".dockerignore", "!step1-results/step1").send("--results-dir=mine ./app").ok();
    assert_eq!(
        said.never_said("are left out").never_said("warning:").stdout(),
        "./step1-results/step1/table.csv"
    );
    assert_eq!(case.read("mine.1/notes.txt"), "");
    let image = case.add(".dockerignore", "!*-results").gen_image("").ok().stdout();
    let count =
        format!("run --rm --network=none {image} find {}/step1-results -type f", case.context().display());
    assert_eq!(docker(4, &count).lines().count(), 4);
}

#[test]
#[ignore = "needs the lab"]
fn a_run_that_would_reuse_anothers_checkpoints_says_how_it_differs() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\nmkdir -p saved; echo 1 >>saved/checkpoint.cp").add("data/in.log", "1");
    let run = |words: &str| {
        case.manage(On::Plain, &format!("--w=1 --c={} --checkpoint_folder=saved/ {words}", case.name))
    };
    let id = run("--env=MAX_TOKENS=1 --env=TOKEN=a --detach ./app 8 --api-key=a")
        .ok()
        .never_said("warning")
        .stdout();
    case.manage(On::Plain, &format!("attach {id}")).ok();
    case.sh(&format!("cp -r *-results/t*/saved {}", case.name));
    run("--env=MAX_TOKENS=1 --env=TOKEN=b ./app 8 --api-key=b").ok().never_said("warning");

    case.add("data/in.log", "2");
    let said =
        run("--env=MAX_TOKENS=2 ./app 9").ok().says(&format!("warning: this run differs from run {id}"));
    said.says("that ran `./app 8 --api-key=****`, and this runs `./app 9`; these variables differ: MAX_TOKENS; these files differ: data.");
    // The folder now holds results of both runs.
    let marker: serde_json::Value =
        serde_json::from_str(&case.result("CTX/saved/runcompss-docker.json")).unwrap();
    assert_eq!(
        [0, 1].map(|run| marker["saved_by"][run]["command"].clone()),
        ["./app 8 --api-key=****", "./app 9"]
    );
    case.sh("rm t*[0-9]/saved/*.json");
    run("./app 8").ok().says("have no record of the run that saved them");
}

#[test]
#[ignore = "needs the lab"]
fn a_context_that_is_reached_through_a_link_has_both_paths() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\nssh worker1 cat $1/input.txt").add("input.txt", "found").sh("ln -s . here");
    let run = |flags: &str| {
        case.sh(&format!(
            "cd here/{}; runcompss-docker --w=1 --s={MANAGER} --results-dir=../out {flags} 2>&1",
            case.name
        ))
    };
    for flags in ["--c=. $(pwd)/app $(pwd -P)", "--c=$(pwd) $(pwd -P)/app $(pwd)"] {
        let said = run(flags);
        assert!(said.contains("found") && !said.contains("warning"), "{said}");
    }
}
