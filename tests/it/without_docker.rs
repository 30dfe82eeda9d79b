//! The real binaries against a fake engine and a fake registry, with no root and no Docker.

use base64::prelude::{BASE64_STANDARD, Engine as _};

use crate::support::fake_engine::{FakeEngine, State};
use crate::support::fake_registry::FakeRegistry;
use crate::support::*;

const RUN: &str = "--w=2 --i=john/app --c=/app ./app";

/// Its application prints the numbers up to 9, writes `made`, and exits 7.
fn engine(case: &Case) -> FakeEngine {
    case.write("master/app/made", noise("made", 5000)).write("master/logs/runtime.log", "logged");
    let start = [
        r#"1 v {"ready":{"worker":"worker1","task":null}}"#,
        r#"2 v {"ready":{"worker":"worker2","task":null}}"#,
        r#"3 v {"started":{"log_dir":"/logs"}}"#,
    ];
    let output = (1..=9).map(|number| format!("{number} o {}", BASE64_STANDARD.encode(number.to_string())));
    let end = [
        r#"4 v "ending""#,
        r#"5 v {"usage":[["worker1",[2000,500,1048576]]]}"#,
        r#"6 v {"exit":{"code":7,"why":"ended"}}"#,
        r#"7 v "end""#,
    ];
    let mut state = State::default();
    state.log = start.map(String::from).into_iter().chain(output).chain(end.map(String::from)).collect();
    state.root = case.path("master");
    FakeEngine::start(state)
}

fn on(engine: &FakeEngine, command: Cmd) -> Cmd {
    command.env("DOCKER_HOST", &engine.address)
}

fn assert_collected(case: &Case, engine: &FakeEngine, folder: &str) {
    assert!(std::fs::read(case.path(folder).join("app/made")).unwrap() == noise("made", 5000));
    let files = ["application_log.out", "debug/.COMPSs/runtime.log"];
    assert_eq!(files.map(|name| case.read(format!("{folder}/{name}"))), ["123456789", "logged"]);
    assert_eq!(engine.state().objects.len(), 0);
}

#[test]
fn a_run_gives_its_output_code_and_files_and_leaves_nothing() {
    let case = Case::offline();
    let engine = engine(&case);
    let said =
        on(&engine, case.rcd(RUN)).exits(7).says("2 of 2 workers ready").says("workers up to 1 MB of 8 GB");
    assert_eq!(said.never_said("warning").stdout(), "123456789");
    assert_collected(&case, &engine, "app-results");
    assert!(case.read("app-results/run.json").contains(r#""cpu_seconds": 0.5"#));
}

#[test]
fn a_log_that_keeps_breaking_and_replaying_loses_and_doubles_nothing() {
    let case = Case::offline();
    let engine = engine(&case);
    engine.state().breaks_logs = true;
    assert_eq!(on(&engine, case.rcd(RUN)).exits(7).stdout(), "123456789");
    assert_collected(&case, &engine, "app-results");
}

#[test]
fn an_image_that_is_removed_while_podman_lists_them_disturbs_no_run() {
    let case = Case::offline();
    let engine = engine(&case);
    engine.state().failing_image_listings = 2;
    on(&engine, case.rcd(RUN)).exits(7).never_said("warning").never_said("error");
    assert_eq!(engine.state().failing_image_listings, 0);
    assert_collected(&case, &engine, "app-results");
}

#[test]
fn a_transfer_that_keeps_breaking_keeps_the_run_for_collect() {
    let case = Case::offline();
    let engine = engine(&case);
    engine.state().breaks_archives = true;
    let run = on(&engine, case.rcd(&format!("--name=kept --results-dir=chosen {RUN}")));
    run.exits(125).says("the transfer keeps breaking").says("runcompss-docker attach");
    assert!(!case.path("chosen").exists());
    on(&engine, case.rcd("prune")).ok().says("(kept) holds results that nobody has collected");
    engine.state().breaks_archives = false;
    on(&engine, case.rcd("collect")).exits(7).says("kept  failed (7)  chosen");
    assert_collected(&case, &engine, "chosen");
}

#[test]
fn a_deployment_that_fails_half_way_is_removed() {
    let case = Case::offline();
    let engine = engine(&case);
    engine.state().refuses_workers = true;
    on(&engine, case.rcd(RUN)).exits(125).says("cannot create worker").says("no space left on device");
    assert!(engine.state().objects.is_empty() && !case.path("app-results").exists());
}

fn push(case: &Case, registry: &FakeRegistry) -> Cmd {
    case.gen_image(&format!("--i={0}/app --image-base={0}/base", registry.address))
}

#[test]
fn a_push_holds_the_context_and_an_edit_uploads_only_its_layer() {
    let (case, registry) = (Case::offline(), FakeRegistry::start());
    case.add("main.py", "1")
        .add("data/big.bin", noise("big", 1 << 20))
        .add(".dockerignore", "*.tmp")
        .add("a.tmp", "");
    let first = push(&case, &registry).ok().stdout();
    assert_eq!(Vec::from_iter(registry.files("app").keys()), [".dockerignore", "big.bin", "main.py"]);
    assert!(registry.files("app")["big.bin"] == noise("big", 1 << 20));

    registry.state().uploads.clear();
    assert_eq!(push(&case, &registry).ok().stdout(), first);
    assert_eq!(registry.state().uploads, [0; 0]);
    case.add("main.py", "2");
    assert_ne!(push(&case, &registry).ok().stdout(), first);
    assert_eq!(registry.files("app")["main.py"], b"2");
    assert!(registry.state().uploads.iter().sum::<usize>() < 10_000);
}

#[test]
fn a_busy_registry_is_tried_again_and_a_refused_push_leaves_the_old_image() {
    let (case, registry) = (Case::offline(), FakeRegistry::start());
    registry.state().refusals = vec!["503 Busy", "429 Slow Down"];
    push(case.add("main.py", "1"), &registry).ok();
    registry.state().refusals = vec!["400 Bad Request"];
    push(case.add("main.py", "2"), &registry).exits(125);
    assert_eq!(registry.files("app")["main.py"], b"1");
}
