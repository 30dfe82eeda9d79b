//! Every file comes back, as if the application had run on one machine.

use std::os::unix::fs::MetadataExt;

use nix::sys::signal::Signal::SIGINT;

use crate::support::lab::Change;
use crate::support::*;

/// In a script: `on N COMMAND` runs in the context of a worker.
const ON: &str = r#"on() { ssh worker$1 "cd $PWD; $2"; }"#;

fn files(case: &Case, folder: &str) -> String {
    let path = case.result_path(folder);
    case.sh(&format!(
        "cd {}; grep -r '' --exclude=app --exclude=Dockerfile --exclude=*.xml | sort | xargs",
        path.display()
    ))
}

#[test]
#[ignore = "needs the lab"]
fn the_workers_files_are_merged_and_disagreements_are_kept_aside() {
    let case = Case::new();
    case.sh("ln -s in/kept $(echo t*)/latest");
    case.add("in/deep/edited", "old\n").add("in/deleted", "old\n").add("in/kept", "old\n").script(&format!(
        "{ON}; rm in/deleted; echo master >both; echo master >kind
         on 1 'echo 1 >in/deep/edited; mkdir -p out/empty; echo 1 >out/part1; touch -d 1990-01-01 out/part1; ln -s part1 out/link'
         on 2 'ln -sfn out/part2 latest; mkdir out kind; echo 2 >out/part2; echo 2 >kind/file'
         for w in 1 2; do on $w \"echo $w | tee both >theirs; echo same >same; mkdir __pycache__; echo $w >__pycache__/m\"; done
         exit 3"
    ));
    for on in [On::Swarm, On::FarSwarm, On::Plain] {
        let said = case
            .run(on, "--w=2 ./app")
            .exits(3)
            .says("disagree on 3 files: both, kind/file, theirs")
            .stderr();
        assert_eq!(said.matches("warning").count(), 1, "{said}");
        assert_eq!(
            files(&case, "CTX"),
            "both:master in/deep/edited:1 in/kept:old kind:master out/part1:1 out/part2:2 same:same theirs:1"
        );
        assert_eq!(
            files(&case, "debug/workers"),
            "worker1/both:1 worker2/both:2 worker2/kind/file:2 worker2/theirs:2"
        );
        assert!(case.result_path("CTX/out/empty").is_dir() && case.result("CTX/out/link") == "1\n");
        assert_eq!(case.result("CTX/latest"), "2\n");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_workers_files_come_back_after_a_stop_a_timeout_and_with_no_client() {
    let case = Case::new();
    case.script(&format!("{ON}; on 1 'echo made >made; while :; do echo >>busy; done >/dev/null 2>&1 &'; echo working; sleep 1000"));
    case.run(On::FarSwarm, "./app").spawn().says("working").signal(SIGINT).exits(130).never_said("warning");
    assert_eq!(case.result("CTX/made"), "made\n");
    let id = case.run(On::Plain, "--detach --timeout=15 ./app").ok().stdout();
    eventually("the run to end", || case.running_containers() == 0);
    case.manage(On::Plain, &format!("attach {id} --results-dir=later")).exits(124);
    assert_eq!(case.sh("cat later/*/made"), "made");
}

#[test]
#[ignore = "needs the lab"]
fn each_kind_of_mount_in_the_context_gives_what_was_written_there() {
    let case = Case::new();
    case.write("input/big", noise("big", 8 << 20))
        .write("shared/old", "old\n")
        .write("theirs/old", "old\n")
        .script(&format!(
        "{ON}; echo master >'in memory/m'; echo master >shared/m; truncate -s 1G sparse; echo end >>sparse
         for w in 1 2; do on $w \"echo $w | tee 'in memory/w$w' shared/w$w >theirs/w$w\"; done
         on 1 'truncate -s 1G holes; head -c 3M /dev/urandom >theirs/once'"
    ));
    let (context, shared) = (case.context().display().to_string(), "type: bind, x-compss-shared: true");
    let both = format!(
        "tmpfs: '{context}/in memory', volumes: ['./input:{context}/data:ro', {{{shared}, source: ./shared, target: {context}/shared}}"
    );
    case.write("site.yml", format!("services:\n master: {{{both}]}}\n worker: {{{both}, {{{shared}, source: ./theirs, target: {context}/theirs}}]}}"));
    for on in [On::Swarm, On::FarSwarm] {
        let (proxy, received) = servers::counting(&lab::socket(1));
        let run = case
            .run(on, &format!("--w=2 --compose-override=site.yml --s={proxy} ./app"))
            .env("DOCKER_TLS_VERIFY", "");
        run.ok()
            .says(&format!("note: read-only mounts are left out of the results: {context}/data"))
            .never_said("warning");
        let size = |name: &str| {
            std::fs::metadata(case.result_path(name)).map(|it| (it.len() >> 30, it.blocks() >> 11)).ok()
        };
        assert_eq!(
            ["sparse", "holes", "data/big"].map(|name| size(&format!("CTX/{name}"))),
            [Some((1, 0)), Some((1, 0)), None]
        );
        // A log is read again from its last second. The count includes the agent.
        let is_once = on == On::FarSwarm || received() < 6 << 20;
        assert!(is_once, "the shared volume was read twice, or the input once: {}", received());
        case.sh("cd *-results/t*; rm sparse holes theirs/once");
        assert_eq!(
            files(&case, "CTX"),
            "in memory/m:master in memory/w1:1 in memory/w2:2 shared/m:master shared/old:old shared/w1:1 shared/w2:2 \
             theirs/w1:1 theirs/w2:2"
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn nothing_is_lost_under_a_read_only_mount_in_an_empty_file_or_to_a_talkative_shell() {
    let case = Case::new();
    let base = case.base("RUN echo 'printf Welcome' >/root/.bashrc");
    case.add(
        "app",
        format!("#!/bin/bash\n{ON}; touch flags/DONE; on 1 'echo 1 >\"i[n]/out/w\"'; echo m >again/m"),
    );
    case.write("in/out/.keep", "")
        .write("in/input", "")
        .write("twice/.keep", "")
        .gen_image("--image-base")
        .arg(base)
        .ok();
    let mounts = "{tmpfs: ['CTX/flags', 'CTX/i[n]/out'], volumes: ['./in:CTX/i[n]:ro', './twice:CTX/again', './twice:CTX/ro:ro']}";
    let mounts = mounts.replace("CTX", &case.context().display().to_string());
    case.write("site.yml", format!("services: {{master: {mounts}, worker: {mounts}}}"));
    case.run(On::Plain, "--compose-override=site.yml ./app").ok().never_said("warning");
    assert_eq!(
        case.sh("cd *-results/t*; find */ -type f | sort | xargs"),
        "again/.keep again/m flags/DONE i[n]/out/w"
    );
}

#[test]
#[ignore = "needs the lab"]
fn input_that_did_not_change_is_copied_from_here_where_it_is_provably_the_same() {
    let case = Case::new();
    case.add("data/big", noise("big", 8 << 20)).add("edited here", "as it ran").add("edited there", "12345");
    case.sh("cd t*; touch -d 2020-02-02 data/big; for n in 1 2 3 4 5; do ln data/big data/name$n; done");
    case.add("app", "#!/bin/sh\nprintf 54321 >'edited there'; stat -c %h data/big")
        .gen_image("")
        .ok()
        .says(", 8 MB sent");
    let inode = |path: std::path::PathBuf| std::fs::metadata(path).unwrap().ino();
    let is_whole = || {
        assert!(std::fs::read(case.result_path("CTX/data/name5")).unwrap() == noise("big", 8 << 20));
        assert_eq!(inode(case.result_path("CTX/data/big")), inode(case.result_path("CTX/data/name5")));
        assert_eq!([case.result("CTX/edited here"), case.result("CTX/edited there")], ["as it ran", "54321"]);
    };
    // The megabytes that have passed, and whether the client has waited for the rest of the log.
    let received_by = |on| {
        let (proxy, received) = servers::counting(&lab::socket(1));
        let run = case.run(on, &format!("--s={proxy} ./app")).env("DOCKER_TLS_VERIFY", "");
        let said = run.env("RUST_LOG", "debug").ok();
        assert_eq!(said.stdout(), "6");
        is_whole();
        ((received() - agent_upload(&case)) >> 20, said.stderr().contains("reading the rest of the log"))
    };
    // The log flows whether it is read or not, so a slow client is sent some of the rest.
    assert!(!received_by(On::FarSwarm).1);
    case.add("edited here", "edited on");
    assert!(received_by(On::Swarm).0 < 4);
    assert_eq!(case.sh("date -I -r *-results/t*/data/big"), "2020-02-02");
    assert_ne!(inode(case.result_path("CTX/data/big")), inode(case.context().join("data/big")));

    case.sh(&format!("rm -r {}/data", case.name));
    let received = [On::Swarm, On::FarSwarm].map(received_by);
    // Six copies would be 48 MB. A log is in base64, and is read again from its last second once the master has ended.
    assert!(matches!(received, [(8..16, false), (8..40, true)]), "{received:?}");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn names_that_a_disk_refuses_or_cannot_tell_apart_come_back() {
    let case = Case::new();
    case.script(&format!("{ON}; echo A >A.npy; echo a >a.npy; mkdir D d; echo D >D/x; echo d >d/x; ln d/x d/y; on 1 'echo w >a.NPY'
        echo latin >D/$(printf 'caf\\351')"));
    case.sh("truncate -s 32M image; mkfs.exfat image; mkdir disk");
    let (image, disk) = (case.path("image").display().to_string(), case.path("disk").display().to_string());
    let _mounted =
        Change::new(&format!("mount -t exfat-fuse -o loop {image} {disk}"), &format!("umount {disk}"));
    case.run(On::Plain, "--results-dir=disk/results ./app")
        .ok()
        .says("warning: this disk ignores the case")
        .says("a~2.npy")
        .says("this disk refuses some paths");
    assert_eq!(case.sh("cat disk/results/t*/renamed-*-caf_"), "latin");
    assert_eq!(
        case.sh("cd disk/results/t*; grep '' [aA][.~]* [dD]*/* | sort | xargs"),
        "A.npy:A D/x:D a~2.npy:a a~3.NPY:w d~2/x:d d~2/y:d"
    );
}

#[test]
#[ignore = "needs the lab"]
fn the_results_are_on_the_disk_before_the_run_is_removed() {
    let case = Case::new();
    case.script("for n in $(seq $1); do echo >made$n; done");
    for (files, call) in [(1, "/made1>"), (1000, "syncfs(")] {
        let strace =
            "-f -y -s 30 -o trace -e trace=fsync,syncfs,rename,renameat,renameat2,write,writev,sendto";
        let run = case.command(
            "strace",
            &format!("{strace} runcompss-docker --w=1 --i={} ./app {files}", case.image()),
        );
        run.env("DOCKER_HOST", lab::socket(4)).ok();
        let trace = case.read("trace");
        let flushes: Vec<_> = trace
            .split("DELETE /")
            .next()
            .unwrap()
            .lines()
            .filter(|it| it.contains("sync") && !it.contains("resumed>"))
            .collect();
        assert!(flushes.iter().any(|line| line.contains(call)), "{flushes:#?}");
        assert!(
            flushes.last().unwrap().contains(&format!("{}>", case.path("").components().as_path().display()))
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_disk_that_fails_its_flush_keeps_the_run() {
    let case = Case::new();
    case.add("input", "as it was").script("echo kept >made");
    let failing = "-f -o trace -e trace=fsync,syncfs -e inject=fsync,syncfs:error=EIO";
    case.command("strace", &format!("{failing} runcompss-docker --w=1 --i={} ./app", case.image()))
        .env("DOCKER_HOST", lab::socket(4))
        .exits(125)
        .says("cannot write the results to the disk");
    assert!(!case.result_path("").exists());
    let id = crate::lifecycle::listed(&case, On::Plain)[0]["run"].as_str().unwrap().to_owned();
    case.manage(On::Plain, &format!("attach {id}")).ok();
    assert_eq!([case.result("CTX/made"), case.result("CTX/input")], ["kept\n", "as it was"]);
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_worker_that_dies_or_stalls_at_the_end_costs_nothing_else_and_is_kept() {
    let case = Case::new();
    // The first worker's agent is stopped just before the end.
    case.script(&format!(
        "{ON}; echo master >m; for w in 1 2 3; do on $w \"echo $w >w$w\"; done; echo written; {GATE}"
    ));
    let freeze = |on, words: &str| {
        let run = case.run(on, &format!("--w=3 --results-dir={words} ./app"));
        let running = if on == On::Plain { run.with_timeouts_of(15) } else { run }.spawn().says("written");
        let (node, worker) = case.container("worker1");
        docker(node, &format!("exec {worker} bash -c 'kill -STOP $(</proc/1/task/1/children)'"));
        case.open_gate();
        (running, node, worker)
    };
    let (stalls, ..) = freeze(On::Plain, "stalls");
    let (dies, node, worker) = freeze(On::Swarm, "dies");
    let master = case.container("master").1;
    eventually("the master to gather", || docker(1, &format!("logs {master}")).contains("gathering"));
    docker(node, &format!("kill {worker}"));
    let dies = dies.exits(125).says("worker1 on n");
    assert_eq!(case.sh("cd dies/t*; cat m w*"), "master\n2\n3");

    let stalls = stalls
        .exits(125)
        .says("some files could not be collected (the application exited 0)")
        .says("worker1 on n4");
    assert_eq!(case.sh("cd stalls/t*; cat m w*"), "master\n2\n3");
    let worker = docker(4, &format!("ps -aq --filter name=compss-{}-.*_worker1", case.name));
    docker(4, &format!("cp {worker}:{}/w1 {}", case.context().display(), case.path("rescued").display()));
    assert_eq!(case.read("rescued"), "1\n");
    eventually("both runs to end", || {
        [On::Swarm, On::Plain].iter().all(|on| crate::lifecycle::listed(&case, *on)[0]["state"] == "ended")
    });
    for (said, host) in [(dies, "unix:///no/engine".into()), (stalls, lab::socket(4))] {
        let cure = said.stderr().split("To remove the run: ").nth(1).unwrap().to_owned();
        case.command("bash", "-c").arg(cure).env("DOCKER_HOST", host).ok();
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_master_with_no_room_for_the_workers_files_holds_them_until_there_is() {
    let case = Case::new();
    // The lab's nodes share the machine's disk, so the master is given a small one for what it gathers.
    let small = "/runcompss-docker-results/files";
    case.script(&format!(
        "{ON}; on 1 'echo made >made'; mkdir -p {small}; mount -t tmpfs -o size=100k tmpfs {small}"
    ));
    case.write("site.yml", "services: {master: {cap_add: [SYS_ADMIN]}}");
    let said = case
        .run(On::Swarm, "--compose-override=site.yml ./app")
        .exits(125)
        .says("the disk of master on n1 has 92 KB free")
        .says("make room")
        .stderr();
    let run = said.split("finish it with: runcompss-docker attach").nth(1).unwrap();
    case.rcd(&format!("exec {run} -- touch late")).exits(125).says("the run has ended");
    docker(1, &format!("exec {} umount {small}", case.container("master").1));
    case.sh(said.split("finish it with: ").nth(1).unwrap());
    assert_eq!(case.result("CTX/made"), "made\n");

    let said = case.run(On::FarSwarm, "--compose-override=site.yml ./app").exits(125).stderr();
    let stop = said.split("finish it with: runcompss-docker attach").nth(1).unwrap();
    let said =
        case.rcd(&format!("stop {stop}")).exits(125).says("some files could not be collected").stderr();
    eventually("the run to end", || crate::lifecycle::listed(&case, On::Swarm)[0]["state"] == "ended");
    case.sh(said.split("To remove the run: ").nth(1).unwrap());
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_path_that_is_too_long_here_comes_back_under_another_name() {
    let case = Case::new();
    let deep = "#!/bin/bash -e\nwhile ((${#PWD} < 3850)); do mkdir $1$(printf %0200d 0); cd ${1}0*; done
                echo $1 >$(printf %0$((4089 - ${#PWD}))d 0)";
    case.add("deep", deep).script(&format!("{ON}; echo made >made; ./deep m; on 1 './deep w'"));
    for on in [On::Swarm, On::FarSwarm] {
        case.run(on, "./app").ok().says("warning: this disk refuses some paths");
        let found =
            case.sh(&format!("cd {}; cat made renamed-* | sort | xargs", case.result_path("CTX").display()));
        assert_eq!(found, "m made w");
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_workers_modes_links_and_new_directories_are_in_place() {
    let case = Case::new();
    for name in ["tool", "linked", "kind", "edited", "old/file"] {
        case.add(name, "old\n");
    }
    case.sh("cd t*; mkdir -m 700 opened shared; chmod 775 old");
    case.script(&format!(
        "{ON}; chmod 755 opened; on 1 'echo >opened/file; touch tool; chmod 600 edited; ln linked twin; mkdir -m 700 own; echo 1 >own/file; chmod 750 old'
         on 2 'chmod 755 shared; chmod 711 tool; touch linked; echo 2 >edited; rm kind; mkdir -p kind/deep; echo 2 >kind/deep/file'"
    ));
    case.run(On::Plain, "--w=2 ./app").ok().never_said("warning");
    let look = "stat -c %a tool own old opened shared; stat -c %h linked; cat edited kind/deep/file";
    assert_eq!(
        case.sh(&format!("cd {}; ({look}) | xargs", case.result_path("CTX").display())),
        "711 700 750 755 755 2 2 2"
    );
}
