//! What earlier releases left on a cluster. These texts are never edited: a new format gets a new test.

use crate::support::*;

const RECORD_1: &str = r#"{"format":1,"run":"bda10bdd5871","image":"john/old@sha256:9eb71bf4c66407b7fcbece6624e72eb5ac3c60d43d21a7c8de711895e6f1789e","context":"/work/old","workers":1,"arguments":["./app"],"started":"2026-12-20T05:39:12Z","start_timeout":600,"delivery":"archive"}"#;
const LOG_1: &str = "1 x waiting\n2 x ready worker1\n3 x start /root/.COMPSs\n1 o b3V0Cg==\n1 e ZXJyCg==\n4 x exit 7 ended\n5 x end";

const RECORD_2: &str = r#"{"format":2,"run":"c2a07be5d113","image":"john/old@sha256:9eb71bf4c66407b7fcbece6624e72eb5ac3c60d43d21a7c8de711895e6f1789e","context":"/work/old","workers":1,"worker_size":{"nano_cpus":2000000000,"memory":"8G"},"min_workers":null,"replacements":3,"arguments":["./app"],"started":"2026-12-20T05:39:12Z","start_timeout":600,"delivery":"archive"}"#;
const LOG_2: &str = "1 x waiting\n2 x ready worker1\n3 x start /root/.COMPSs\n1 o b3V0Cg==\n4 x unlinked worker1\n5 x ready worker1\n6 x serving worker1\n1 e ZXJyCg==\n7 x ending\n8 x gathering\n9 x exit 7 ended\n10 x end";
const GATHERED_2: &str = r#"echo input >in; out=/runcompss-docker-results; mkdir -p $out/{changed,workers}; ln made $out/changed
    echo theirs >part; tar -cf $out/workers/worker1.tar part; rm part; echo 0123456789abcdef0123456789abcdef0 >$out/sums
    printf '%s\0\0' 'd 755 946684800 4096 2 50:1 ' 'f 644 946684800 6 1 50:2 in' 'c 644 1797800000 5 1 50:3 made' >$out/list"#;

/// Leaves an ended master on the plain engine, and then lists it, reads it and collects it.
fn list_read_and_collect(run: &str, record: &str, log: &str, more: &str) -> Case {
    let case = Case::new();
    let labels = [&format!("run={run}"), "role=master", &format!("record={record}")];
    let script =
        format!("mkdir ~/.COMPSs; echo kept | tee made > ~/.COMPSs/log; {more}\necho \"$0\"; exit 7");
    lab::docker_on(4, &format!("run --name compss-old-{run}_master --network none --workdir /work/old"))
        .args(labels.map(|label| format!("--label=runcompss-docker.{label}")))
        .args([BASE, "bash", "-c", &script, log])
        .exits(7);
    // `docker run` can return before the engine's list has the end.
    eventually("the master to be listed as ended", || {
        docker(4, &format!("ps -q --filter name={run}")).is_empty()
    });
    let table = case.manage(On::Plain, "ps").ok().stdout();
    let row = table.lines().find(|row| row.starts_with(run)).unwrap();
    assert_eq!(
        row.split_whitespace().collect::<Vec<_>>()[1..8],
        ["ended", "(7)", "1", "2026-12-20T05:39:12Z", "john/old", "-", "-"]
    );

    assert_eq!(case.manage(On::Plain, &format!("logs {run}")).ok().stdout(), "out");
    assert_eq!(case.manage(On::Plain, &format!("attach {run}")).exits(7).stdout(), "out");
    let files = ["old/made", "debug/.COMPSs/log", "application_log.err"];
    assert_eq!(files.map(|name| case.read(format!("old-results/{name}"))), ["kept\n", "kept\n", "err\n"]);
    assert_eq!(docker(4, &format!("ps -aq --filter name={run}")), "");
    case
}

#[test]
#[ignore = "needs the lab"]
fn a_run_in_format_1_is_listed_and_collected() {
    list_read_and_collect("bda10bdd5871", RECORD_1, LOG_1, "");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_in_format_2_is_listed_and_collected() {
    let case = list_read_and_collect("c2a07be5d113", RECORD_2, LOG_2, GATHERED_2);
    assert_eq!(
        case.sh("cat old-results/old/{in,part}; grep -c 'returned.: true' old-results/run.json"),
        "input\ntheirs\n1"
    );
}

/// The script of that release, on containers that are made as its client made them.
#[test]
#[ignore = "needs the lab, and the repository's history"]
fn a_live_run_in_format_2_takes_exec_fetch_monitor_and_stop() {
    let (case, run) = (Case::new(), "c2a07be5d114");
    case.write("files/runcompss", r#"#!/bin/bash
        mkdir -p ~/.COMPSs; echo logged >~/.COMPSs/log; echo mine >made; ssh worker1 "echo theirs >$PWD/part"; echo working; sleep 1000"#);
    case.write("record", RECORD_2.replace("c2a07be5d113", run)).sh(&format!(
        r#"show() {{ for part; do git -c safe.directory='*' -C {ROOT} show ce511bd:docker/launch/$part; done; }}
           {{ show common.sh; echo "readonly RCD_SUMS_PROGRAM='$(show sums.py)'"
              show {{files,worker,frames,links,supply,presence,gather,tasks,progress,visit,master,main}}.sh; }} >files/launch.sh
           ssh-keygen -q -t ed25519 -N '' -f files/ssh_key
           export DOCKER_HOST={} DOCKER_TLS_VERIFY=
           stack=compss-old-{run} label=--label=runcompss-docker
           docker network create $label.run={run} ${{stack}}_default
           start() {{
             docker run -d --init --name ${{stack}}_$1 -h $1 --network ${{stack}}_default --network-alias $1 -w /work/old $label.run={run} \
               -v $PWD/files:/runcompss-docker -v $PWD/files/runcompss:/opt/COMPSs/stand-in/runcompss "${{@:2}}"
           }}
           start master $label.role=master "$label.record=$(<record)" {BASE} \
             bash /runcompss-docker/launch.sh --one-by-one master /work/old 1 600 0 archive '~/.COMPSs'
           start worker1 $label.role=worker --network-alias compss-workers {BASE} bash /runcompss-docker/launch.sh worker /work/old 600"#,
        lab::socket(4)
    ));
    let rcd = |words: &str| case.manage(On::Plain, &words.replace("RUN", run));
    let logs = rcd("logs -f RUN").spawn().says("working");
    assert_eq!(
        rcd("exec --worker=1 RUN -- sh -c 'cat part; echo more >>part; exit 3'").exits(3).stdout(),
        "theirs"
    );
    let look =
        || case.sh("cd old-results; cat old/{made,part} debug/.COMPSs/log application_log.out | xargs");
    rcd("fetch RUN").ok().never_said("warning");
    assert_eq!(look(), "mine theirs more logged working");
    let monitor = rcd("monitor RUN").spawn().says("Serving the page");
    assert!(case.sh(&format!("curl -s {}", monitor.stdout())).contains(">running<"));
    rcd("stop RUN").ok().never_said("warning");
    logs.exits(0);
    assert_eq!(look(), "mine theirs more logged working");
    assert!(case.read("old-results/run.json").contains(r#""exit_code": 143"#));
    assert_eq!(docker(4, &format!("ps -aq --filter name={run}")), "");
}

const LOG_3: &str = r#"1 v "tick"
2 v {"ready":{"worker":"worker1","task":null}}
3 v {"started":{"log_dir":"/root/.COMPSs"}}
1 o b3V0Cg==
4 v {"lost":"worker1"}
5 v {"ready":{"worker":"worker1","task":null}}
6 v {"serving":"worker1"}
1 t B3dvcmtlcjECAAxqb2IxX05FVy5vdXQABXRhc2sKAwE=
7 v {"progress":{"known":2,"done":1,"running":1,"busy_workers":1}}
1 e ZXJyCg==
8 v "ending"
9 v "gathering"
10 v {"exit":{"code":7,"why":"ended"}}
11 v "end""#;
/// The manifest has the directory, `in` with its hash, `made`, and a link.
const GATHERED_3: &str = r#"echo input >in; out=/runcompss-docker-results/files; mkdir -p $out/workers; tar -cf $out/context.tar made; rm made
    echo theirs >part; tar -cf $out/workers/worker1.tar part; rm part
    printf '\x08\0\0\0\x01\0\0\0\xed\x03\x07\0\x1c\0\0\0\x01\x02in\x01\x010123456789abcdef\0\0\xa4\x03\x07\x06' >$out/context.manifest
    printf '\x0e\0\0\0\x01\x04made\x01\0\0\x01\xa4\x03\x07\x05\x0f\0\0\0\x01\x04link\x02\x02in\x01\xff\x03\x07\0\x01\0\0\0\0' >>$out/context.manifest"#;

#[test]
#[ignore = "needs the lab"]
fn a_run_in_format_3_is_listed_and_collected() {
    let record = RECORD_2.replace("c2a07be5d113", "f3a07be5d113").replace(r#""format":2"#, r#""format":3"#);
    let case = list_read_and_collect("f3a07be5d113", &record, LOG_3, GATHERED_3);
    assert_eq!(
        case.sh("cd old-results; cat old/{link,part} debug/tasks.log; grep -c 'returned.: true' run.json"),
        "input\ntheirs\nworker1 job1 out: task\n1"
    );
}

const SAVED_BY: &str = r#"{"saved_by":[{"run":"26b9075b2345","command":"./app 8","command_hash":"177431b9c798","variables":{"SAME":"d63b","SEED":"813e"},"files":{"app":"281aa33ac563","data":"cf8d8ff6f060"},"image":null,"base":"10.77.0.1:5000/base","packages":"af1349b9f5f9"}]}"#;

/// The hashes are part of the format: if one changed, every folder would seem to come from a different run.
#[test]
#[ignore = "needs the lab"]
fn a_checkpoint_folders_record_is_read_with_its_hashes() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\n").add("data/in", "1").add("saved/checkpoint.cp", "1");
    case.add("saved/runcompss-docker.json", SAVED_BY);
    let words =
        format!("--w=1 --c={} --checkpoint_folder=saved --env=SAME=1 --env=SEED=3 ./app 8", case.name);
    let said = case.manage(On::Plain, &words).ok();
    said.says("run 26b9075b2345, which saved checkpoints in saved: these variables differ: SEED. COMPSs");
}
