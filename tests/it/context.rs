//! A context as people really have it: in use, with links, and with things that were never meant for an image.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn a_run_can_log_into_its_own_context() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\necho ran");
    let run = format!(
        "RUST_LOG=debug runcompss-docker --build --w=1 --s={MANAGER} --c=. --i={} ./app",
        case.image()
    );
    assert_eq!(case.sh(&format!("cd t*; {run} >run.log 2>&1; grep -x ran run.log")), "ran");
}

#[test]
#[ignore = "needs the lab"]
fn files_that_grow_shrink_and_vanish_never_fail_a_build_nor_spoil_the_next() {
    let (case, is_done) = (Case::new(), AtomicBool::new(false));
    let names = ["large", "small", "source.py", "folder/brief"];
    // The registry can refuse a manifest while another client mounts the same base layer, so those are mounted first.
    case.add("small", "").push();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for round in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                case.add("large", vec![round as u8; (1 + round % 5) << 20]);
                names[1..].iter().for_each(|name| _ = case.add(name, "x".repeat(round % 900)));
                std::fs::remove_dir_all(case.context().join("folder")).unwrap();
            }
        });
        let builds =
            [(); 6].map(|()| case.gen_image("").spawn()).map(|mut build| (build.code(), build.stderr()));
        is_done.store(true, Ordering::Relaxed);
        assert!(builds.iter().all(|(code, _)| *code == Some(0)), "{builds:#?}");
    });
    // Layers are reused by their fingerprints, so one that disagreed with its bytes would show here.
    let image = case.gen_image("").ok().stdout();
    let sums = format!("cd {}; sha256sum *", case.context().display());
    assert_eq!(
        lab::docker_on(4, &format!("run --rm --network=none {image} sh -c")).arg(&sums).ok().stdout(),
        case.sh(&sums)
    );
}

#[test]
#[ignore = "needs the lab"]
fn links_that_will_dangle_and_private_things_are_named_and_still_go_in() {
    let case = Case::new();
    case.add(".env", "A=1")
        .add(".env.example", "A=")
        .add(".aws/credentials", "")
        .add(".git/HEAD", "")
        .add("env/pyvenv.cfg", "")
        .add("env/lib/.env", "");
    case.add("ca.pem", "-----BEGIN CERTIFICATE-----")
        .add(".dockerignore", "raw")
        .add("raw/x", "")
        .write("shared/x", "");
    case.sh("cd t*; ssh-keygen -q -t ed25519 -N '' -f 'deploy[1]'; ln -s ../shared data; ln -s raw/x ignored
             ln -s ca.pem fine; ln -s /usr/bin/env system; ln -s /no/such mount; ln -s $PWD/../shared env/python");
    let said = case.gen_image("--quiet").ok();
    let warnings = said.stderr().split_once("warning: ").unwrap().1.to_owned();
    insta::assert_snapshot!(warnings);
    let test = format!("cd {}; test -e .env -a -e .git/HEAD -a -L data", case.context().display());
    lab::docker_on(4, &format!("run --rm --network=none {} sh -c", said.stdout())).arg(test).ok();

    let lines = warnings.split_once(".dockerignore:\n").unwrap().1;
    case.add(".dockerignore", lines).gen_image("").ok().never_said("whoever can pull");
}
