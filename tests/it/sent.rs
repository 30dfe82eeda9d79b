//! Runs on a Swarm with no registry: the nodes have only the base, and the context is sent.

use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, OnceLock};

use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};

use crate::support::*;

/// Prints everything about the working directory that an image keeps, but for the times.
const SURVEY: &str = "find . -path ./out -prune -o -printf '%p %y %m %l %u\\n' -type f -printf '%n\\n' -exec cksum {} \\; | sort | cksum";

#[test]
#[ignore = "needs the lab"]
fn every_container_has_the_files_that_an_image_would_hold_and_their_changes_come_back() {
    let case = Case::new();
    let app = "#!/bin/bash\nfor w in worker1 worker2; do ssh $w \"cd $PWD; ./survey; echo >out/\\$HOSTNAME\"; done; ./survey";
    case.add("app", app).add("survey", format!("#!/bin/sh\n{SURVEY}")).add("out/old", "");
    case.add(".dockerignore", "*.tmp")
        .add("left.tmp", "")
        .add("a b/ñ\n.py", "x")
        .add("data.bin", noise("d", 9 << 20));
    case.sh("cd t*; ln data.bin twin; ln -s data.bin link; mkdir -m 1770 empty; chmod 640 'a b'/*");
    let image = case.gen_image("").ok().stdout();
    let in_image = lab::docker_on(
        4,
        &format!("run --rm --network=none -w {} {image} ./survey", case.context().display()),
    );
    let expected = in_image.ok().stdout();

    let said = case.send("--w=2 ./app").ok().never_said("warning");
    assert_eq!(said.stdout(), [&expected[..]; 3].join("\n"));
    assert_eq!(case.sh("ls *-results/t*/out"), "old\nworker1\nworker2");
    assert!(case.run_json()["image"].as_str().unwrap().starts_with(&format!("{BASE}@sha256:")));
    assert!(case.result("CTX/Dockerfile").contains(&format!("FROM {BASE}@sha256:")));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_rerun_sends_only_what_changed_and_a_damaged_copy_is_never_used() {
    let case = Case::new();
    let mut data = noise("data", 12 << 20);
    case.add("app", "#!/bin/sh\necho one").add("data.bin", &data);
    let (proxy, passed) = servers::counting(&lab::socket(1));
    let agent = agent_upload(&case);
    // Each run must find the copies that the earlier ones left on the worker's node.
    case.write("n2.yml", "services: {worker: {deploy: {placement: {constraints: [node.hostname == n2]}}}}");
    let run = |code| {
        let words = format!("--w=1 --c={} --s={proxy} --compose-override=n2.yml ./app", case.name);
        let before = passed();
        (case.rcd(&words).env("DOCKER_TLS_VERIFY", "").exits(code), passed() - before - agent)
    };
    // The counts include the polls, of which a slow start has more.
    assert!((12 << 20..16 << 20).contains(&run(0).1));
    case.add("app", "#!/bin/sh\necho two; ssh worker1 cksum $PWD/data.bin");
    let (said, bytes) = run(0);
    assert!(said.stdout().starts_with("two") && bytes < 4 << 20, "{bytes}");

    let volume = docker(1, &format!("volume inspect -f {{{{.Mountpoint}}}} {}", case.caches(1)[0]));
    case.sh(&format!("echo rot | dd of=$(ls {volume}/*-1-0/3 | head -1) conv=notrunc seek=9"));
    run(0).0.says("two"); // the nodes have their own copies
    // Other tests share the caches, so only the entries that this run used lose their completion markers.
    let markers = format!("{}/n[12]/data/volumes/*node-cache/_data/entries/*/marker", lab::dir().display());
    case.sh(&format!("grep -ls {} {markers} | xargs rm", case.run_json()["run"]));
    run(125).0.says("is damaged").never_said("two");
    data.splice(5..5, *b"more");
    case.add("data.bin", &data);
    assert_eq!(run(0).0.stdout(), format!("two\n{}", case.sh("cksum $PWD/t*[0-9]/data.bin")));
}

#[test]
#[ignore = "needs the lab"]
fn a_replaced_worker_gets_the_context_with_no_client_and_nothing_is_written_into_a_mount() {
    let case = Case::new();
    let app = format!(
        "#!/bin/bash\n{GATE}\nuntil ssh worker1 \"cd $PWD; cat input; ls 'd[a]ta'\" 2>/dev/null; do sleep 0.2; done"
    );
    case.add("app", app).add("input", "first\n").add("d[a]ta/mine", "").write("shared/theirs", "");
    let mount = format!("{{type: bind, source: ./shared, target: '{}/d[a]ta'}}", case.context().display());
    case.write("mount.yml", format!("services: {{worker: {{volumes: [{mount}]}}}}"));
    let id = case.send("--detach --compose-override=mount.yml ./app").ok().stdout();
    case.add("input", "edited since\n").kill("worker1");
    eventually("the replacement", || case.running_containers() == 2);
    case.open_gate();
    assert_eq!(case.manage(On::Swarm, &format!("attach {id}")).ok().stdout(), "first\ntheirs");
    assert_eq!((case.sh("ls shared"), case.result("CTX/input")), ("theirs".into(), "first\n".into()));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_worker_that_cannot_unpack_the_context_is_never_ready() {
    let case = Case::new();
    // The second name of this file cannot be made where a mount hides the first.
    case.add("app", "#!/bin/sh\necho ran").add("hidden/file", "").sh("cd t*; ln hidden/file twin");
    case.write("full.yml", format!("services: {{worker: {{tmpfs: {}/hidden}}}}", case.context().display()));
    let said = case.send("--compose-override=full.yml ./app").exits(125);
    assert_eq!(said.says("could not unpack the context").says("make room").stdout(), "");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn an_upload_survives_a_broken_connection_and_a_signal_leaves_no_run() {
    use std::sync::atomic::{AtomicU32, Ordering};
    static UPLOADS: AtomicU32 = AtomicU32::new(0);
    let case = Case::new();
    case.add("app", "#!/bin/sh\necho ran").add("data.bin", noise("broken", 9 << 20));
    let proxy = servers::meddling("127.0.0.1", &lab::socket(1), |line| {
        match line.starts_with("PUT").then(|| UPLOADS.fetch_add(1, Ordering::Relaxed)) {
            Some(0 | 1) => std::thread::park(),
            Some(2) => return Some("reset"),
            _ => {}
        }
        None
    });
    let run = || case.rcd(&format!("--w=1 --c={} --s={proxy} ./app", case.name)).env("DOCKER_TLS_VERIFY", "");
    let until_upload = |number| {
        let running = run().spawn();
        eventually("the upload", || UPLOADS.load(Ordering::Relaxed) == number);
        running
    };
    until_upload(1).signal(SIGINT).exits(130);
    case.assert_clean();

    until_upload(2).signal(SIGKILL).code();
    let id =
        docker(1, &format!("ps -af name={}- --format '{{{{.Label \"runcompss-docker.run\"}}}}'", case.name));
    case.manage(On::Swarm, "ps").ok().says(&format!("{id}  starting"));
    case.manage(On::Swarm, &format!("prune {id}")).exits(125).says("is sending its context");
    case.manage(On::Swarm, &format!("prune --force {id}")).ok();
    assert_eq!(run().ok().stdout(), "ran");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_caches_are_bounded_and_prune_drops_all_that_no_run_uses() {
    let case = Case::alone();
    let all = || docker(1, "volume ls -qf label=runcompss-docker.cache=context").lines().count();
    case.manage(On::Swarm, "prune --force").ok();
    for old in 0..9 {
        docker(
            1,
            &format!(
                "volume create --label runcompss-docker.cache=context runcompss-docker-context-old{old}"
            ),
        );
    }
    docker(1, "volume create --label runcompss-docker.cache=packages runcompss-docker-packages-old");
    case.add("app", format!("#!/bin/sh\n{GATE}"));
    let id = case.send("--detach ./app").ok().stdout();
    assert_eq!(docker(1, "volume ls -qf name=context-old").lines().count(), 7);
    case.manage(On::Swarm, "prune").ok().says("Dropped runcompss-docker-context-");
    assert_eq!(
        docker(1, "volume ls -qf label=runcompss-docker.cache"),
        case.caches(1).concat() + "\nruncompss-docker-node-cache"
    );
    case.open_gate();
    case.manage(On::Swarm, &format!("attach {id}")).ok();
    case.manage(On::Swarm, "prune").ok();
    assert_eq!(all(), 0);
}

#[test]
#[ignore = "needs the lab"]
fn a_late_worker_serves_no_login_before_it_has_the_context() {
    let case = Case::new();
    let app = "#!/bin/bash\nuntil said=$(ssh -q worker2 cat $PWD/input 2>&1); (($? != 255)); do sleep 0.2; done; echo $said";
    case.add("app", app).add("input", "whole");
    case.write("gzip", before_agent("[ $(hostname) = worker1 ] || sleep 6"));
    case.write("slow.yml", "services: {worker: {volumes: ['./gzip:/usr/local/bin/gzip']}}");
    assert_eq!(case.send("--w=2 --min-workers=1 --compose-override=slow.yml ./app").ok().stdout(), "whole");
}

#[test]
#[ignore = "needs the lab"]
fn with_no_image_name_files_keep_their_times() {
    const TIMES: &str = "find input table.py twin.py link deep -printf '%p %T@\\n' | sort";
    let case = Case::new();
    case.add("app", "#!/bin/sh\n./times; ssh worker1 \"cd $PWD; ./times\"")
        .add("times", format!("#!/bin/sh\n{TIMES}"));
    case.add("input", "new").add("table.py", "old").add(&format!("deep/{}", "long".repeat(40)), "");
    let expected = case.sh(&format!(
        "cd t*; ln table.py twin.py; ln -s input link; touch -d @1700000000.25 table.py; touch -d @1700000000.5 input
         touch -d tomorrow deep/*; {TIMES}"
    ));
    let on_one_engine = case.manage(On::Plain, &format!("--w=1 --c={} ./app", case.name));
    for run in [case.send("./app"), on_one_engine] {
        assert_eq!(run.ok().never_said("warning").stdout(), format!("{expected}\n{expected}"));
        assert_eq!(case.result_path("CTX/input").metadata().unwrap().mtime(), 1_700_000_000);
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_directory_that_is_moved_comes_back_under_its_new_name() {
    let case = Case::new();
    let moves = "mv inbox done; mv a swap; mv b a; mv swap b; mv d current";
    case.add("c/whose", "c").add("d/whose", "d");
    case.add("app", format!("#!/bin/sh\nmv c current; ssh worker1 \"cd $PWD; {moves}\""));
    case.add("inbox/one", "1").add("inbox/x y/two", "2").add("a/whose", "a").add("b/whose", "b");
    case.sh("cd t*; mkdir inbox/empty; ln -s one inbox/link");
    case.send("./app").ok().says("disagree on 1 file: current/whose");
    assert_eq!(
        ["CTX", "debug/workers/worker1"].map(|it| case.result(&format!("{it}/current/whose"))),
        ["c", "d"]
    );
    assert_eq!(
        case.sh("cd *-results/t*; cat done/{one,'x y'/two,link} {a,b}/whose; ls -d done/empty"),
        "121badone/empty"
    );
}

#[test]
#[ignore = "needs the lab"]
fn a_signal_while_the_engine_makes_a_container_leaves_none() {
    let case = Case::alone();
    const SLOW_ENGINE: std::time::Duration = std::time::Duration::from_secs(1);
    case.add("app", "#!/bin/sh").write("r.txt", "");
    let all = || {
        ["ps -aqf status=created", "volume ls -qf label=runcompss-docker.cache=packages"]
            .map(|it| docker(1, it))
    };
    // The first container is the sender, or else pip's. Packages from an earlier run must stay.
    for (words, is_rerun) in
        [("./app", false), ("--requirements=r.txt ./app", false), ("--requirements=r.txt ./app", true)]
    {
        if is_rerun {
            case.send(words).ok();
        }
        let before = all();
        let ((asked, has_asked), signalled) = (std::sync::mpsc::channel(), Arc::new(OnceLock::new()));
        let awaited = signalled.clone();
        let proxy = servers::meddling("127.0.0.1", &lab::socket(1), move |line| {
            if line.contains("/containers/create") {
                _ = asked.send(());
                awaited.wait();
                std::thread::sleep(SLOW_ENGINE);
            }
            None
        });
        let run = case.rcd(&format!("--w=1 --c={} --s={proxy} {words}", case.name));
        let running = run.env("DOCKER_TLS_VERIFY", "").spawn();
        eventually("the request", || has_asked.try_recv().is_ok());
        let running = running.signal(SIGTERM);
        signalled.set(()).unwrap();
        running.exits(143);
        std::thread::sleep(SLOW_ENGINE); // by now the engine has had the request, whether we waited or not
        assert_eq!(all(), before, "{words}");
    }
}
