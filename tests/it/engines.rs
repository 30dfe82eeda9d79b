//! The engines that people have: Podman, a rootless Docker, and one whose processor is not the image's.

use nix::sys::signal::Signal::SIGINT;

use crate::support::lab::{PODMAN, ROOTLESS};
use crate::support::registry::{self, OCI_INDEX, PASSWORD, Registry};
use crate::support::*;

/// With no `--i`, as in the README's first example.
fn build_and_run(case: &Case, words: &str) -> Cmd {
    case.manage(On::Plain, &format!("--w=1 --c={} {words}", case.name))
}

#[test]
#[ignore = "needs the lab"]
fn podman_runs_the_first_example_and_leaves_nothing() {
    let case = Case::with_engine(PODMAN);
    case.sh(&format!("cp -r {ROOT}/examples/wordcount/. {}; mkdir -p run/podman", case.name));
    case.sh(&format!("ln -s {}/n{PODMAN}/sock run/podman/podman.sock", lab::dir().display()));
    // With no DOCKER_HOST, on a machine that has no Docker.
    let script = format!("mount -t tmpfs tmpfs /run; runcompss-docker --w=2 --c={} wordcount.py", case.name);
    let run = case.command("unshare", "--mount sh -ec").arg(script).env("DOCKER_HOST", "");
    let said =
        run.env("XDG_RUNTIME_DIR", case.path("run")).ok().says("ready on n5").says("48 words in 4 files");
    said.never_said("warning:").never_said("note:");
    assert!(case.result("CTX/counts.txt").starts_with("8 the\n"));
    assert!(case.result("docker-compose.yml").contains("limits"));
    case.gen_image("--no-push").env("DOCKER_HOST", lab::socket(PODMAN)).ok();
    case.run(On::Plain, "wordcount.py").ok().says("48 words"); // the image's label gives the context
    case.manage(On::Plain, "doctor").ok().says("connected to Podman").says("cannot look up an image");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn podman_gives_the_exit_code_every_byte_and_every_file_of_a_private_image() {
    let case = Case::with_engine(PODMAN);
    let registry = Registry::private(&case);
    registry.log_in(&case, PASSWORD);
    case.sh("mkdir -p .config/containers; mv .docker/config.json .config/containers/auth.json");
    let script = "#!/bin/sh\ncat noise; ssh worker1 \"hostname >$PWD/theirs\"; echo ours >ours; exit 42";
    case.add("noise", noise("podman", 2 << 20)).add("input/a", "a").add("app", script);
    case.gen_image(&registry.flags()).ok();
    case.sh("rm -r t*/input");
    let said = case.run(On::Plain, &registry.flags()).arg("./app").exits(42).never_said("warning:");
    assert!(said.stdout_bytes() == noise("podman", 2 << 20));
    assert_eq!(
        ["theirs", "ours", "input/a"].map(|it| case.result(&format!("CTX/{it}"))),
        ["worker1\n", "ours\n", "a"]
    );
    case.run(On::Plain, "./app").exits(125).says("cannot find the image").says("does not have it");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn podman_detaches_lets_us_in_replaces_a_worker_and_stops() {
    let case = Case::with_engine(PODMAN);
    case.add("app", "#!/bin/sh\necho working | tee partial; sleep 1000").write("none.txt", "");
    let id = build_and_run(&case, "--requirements=none.txt --detach ./app").ok().stdout();
    let manage = |words: &str| case.manage(On::Plain, &format!("{words} {id}"));
    let attached = manage("attach").spawn().says("working");
    assert_eq!(manage("exec --worker=1").words("-- sh -c 'hostname; exit 3'").exits(3).stdout(), "worker1");
    manage("fetch --results-dir=so-far").ok();
    assert_eq!(case.read(format!("so-far/{}/partial", case.name)), "working\n");
    case.crash("worker1");
    attached.says("worker1 is back").signal(SIGINT).exits(130);
    assert_eq!(case.result("CTX/partial"), "working\n");
    assert!(case.result("CTX/project.xml").contains("worker1"));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_rootless_engine_gets_no_limit_that_it_cannot_set() {
    let case = Case::with_engine(ROOTLESS);
    case.add(
        "app",
        format!("#!/bin/sh\nssh worker1 \"hostname >$PWD/theirs\"; echo working; {GATE}; exit 3"),
    );
    let running = build_and_run(&case, "--c-cpu-units=1 --c-memory=2 ./app").spawn().says("working");
    case.open_gate();
    running.exits(3).says("note: this engine cannot limit CPUs or memory").never_said("warning:");
    assert_eq!(case.result("CTX/theirs"), "worker1\n");
    assert!(!case.result("docker-compose.yml").contains("limits"));
    assert!(case.result("CTX/resources.xml").contains("<ComputingUnits>1<"));
    case.manage(On::Plain, "doctor").ok().says("rootless Docker").says("cannot limit CPUs").says("Delegate=");
    case.assert_clean();
}

/// Its programs are this machine's, so it runs as it would under an emulator.
#[test]
#[ignore = "needs the lab"]
fn one_engine_tries_an_image_for_another_processor() {
    let case = Case::new();
    let base = format!("--image-base={}", registry::multi_platform_base(&case, OCI_INDEX, &["s390x"]));
    case.add("app", "#!/bin/sh\necho ran");
    let note = "note: the image is for linux/s390x and the engine is linux/";
    assert_eq!(build_and_run(&case, &format!("{base} ./app")).ok().says(note).stdout(), "ran");
    case.gen_image(&base).ok();
    assert_eq!(case.run(On::Plain, "./app").ok().says(note).stdout(), "ran");
    case.run(On::Swarm, "./app").exits(125).says("a Swarm does not emulate other platforms");
}

#[test]
#[ignore = "needs the lab"]
fn a_build_in_the_engine_is_for_the_platform_that_was_named() {
    let case = Case::new();
    let base = registry::multi_platform_base(&case, OCI_INDEX, &["amd64", "arm64", "ppc64le"]);
    case.add("app", "#!/bin/sh\necho ran");
    // The second finds the base in the engine, for another platform.
    for platform in ["linux/amd64", "linux/ppc64le"] {
        let build = case.gen_image(&format!("--no-push --image-base={base} --platform={platform}"));
        build.env("DOCKER_HOST", lab::socket(4)).ok();
        assert_eq!(
            docker(4, &format!("inspect -f {{{{.Os}}}}/{{{{.Architecture}}}} {}", case.image())),
            platform
        );
    }
    case.run(On::Plain, "./app").ok().says("the image is for linux/ppc64le").says("ran");
}

#[test]
#[ignore = "needs the lab"]
fn an_engine_with_no_emulator_is_named_as_the_cause() {
    let case = Case::new();
    // The number in an ELF header that names the processor becomes one that none has.
    let patch = "for it in bash dash; do printf '\\377\\177' | dd of=$it bs=1 seek=18 conv=notrunc; done";
    let base =
        case.base(&format!("RUN cd /bin && cp bash dash /tmp && cd /tmp && {patch} && mv bash dash /bin"));
    let said = build_and_run(&case, &format!("--image-base={base} true")).exits(125);
    said.says("xec format error").says("the engine has no emulator for it");
    case.assert_clean();
}

/// Podman, like containerd's store, gives a digest to an image that no registry has.
#[test]
#[ignore = "needs the lab"]
fn a_name_means_what_was_built_in_the_engine_but_not_an_old_pull() {
    for node in [4, PODMAN] {
        let case = Case::with_engine(node);
        case.script("echo pulled");
        docker(node, &format!("pull -q {}", case.image()));
        assert_eq!(case.script("echo pushed").run(On::Plain, "./app").ok().stdout(), "pushed");

        let (context, image) = (case.context().display().to_string(), case.image());
        case.add("app", "#!/bin/sh\necho built")
            .add("Dockerfile", format!("FROM {image}\nCOPY app {context}"));
        docker(node, &format!("build -q -t {image} {context}"));
        assert_eq!(case.run(On::Plain, "./app").ok().says("that was built in this engine").stdout(), "built");
    }
}
