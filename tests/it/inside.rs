//! What a run shows of its tasks: their output, its progress and its page. The applications here write the
//! runtime's files themselves, and the conformance suite shows that the runtime's are alike.

use nix::sys::signal::Signal::SIGINT;

use crate::support::*;

/// `job WORKER FILE COMMAND` adds to a job's file, and `state DONE` is the monitor's word on 16 tasks.
const RUNTIME: &str = r#"
job() { ssh $1 "d=/tmp/$1/0123/$1/jobs; mkdir -p \$d; { $3; } >>\$d/$2"; }
state() {
    mkdir -p ~/.COMPSs/app_01/monitor
    printf '%s\n' '<COMPSsState>' '<TotalCount>16</TotalCount>' "<Completed>$1</Completed>" '<Signature>app.<i>slow</Signature>' \
        '<Resource id="worker1">' '<Action>ExecutionAction (Task 4, CE name app.slow)</Action>' "${2-</COMPSsState>}" \
        >~/.COMPSs/app_01/monitor/COMPSs_state.xml
}
gate() { until [ -e /tmp/go ]; do sleep 0.1; done; rm /tmp/go; }
"#;

#[test]
#[ignore = "needs the lab"]
fn every_line_of_every_task_is_kept_once_and_shown_live() {
    let case = Case::new();
    case.script(&format!(
        r#"{RUNTIME} job worker1 job1_NEW.out "printf 'first\\nha'"; job worker2 job2_NEW.err 'seq 30000'; echo own; gate
           job worker1 job1_NEW.out "printf 'lf\\na\\0b\\n'"; job worker2 job3_RESUBMITTED.out 'printf "no end"'"#
    ));
    let numbers: Vec<_> = (1..=30_000).map(|number| format!("worker2 job2 err: {number}")).collect();
    let is_whole = |text: &str| {
        let of = |start: &str| text.lines().filter(|line| line.starts_with(start)).collect::<Vec<_>>();
        assert_eq!(
            of("worker1 job"),
            ["worker1 job1 out: first", "worker1 job1 out: half", "worker1 job1 out: a?b"]
        );
        assert_eq!(of("worker2 job3"), ["worker2 job3.resubmitted out: no end"]);
        assert!(of("worker2 job2") == numbers);
    };
    for on in [On::FarSwarm, On::Plain] {
        let running =
            case.run(on, "--w=2 --task-output ./app").spawn().says("job1 out: first").says("err: 30000");
        case.open_gate();
        let said = running.exits(0);
        assert_eq!(said.stdout_bytes(), b"own\n");
        [said.stderr(), case.result("debug/tasks.log")].iter().for_each(|text| is_whole(text));
    }
    let id = case.run(On::Swarm, "--w=2 --detach ./app").ok().stdout();
    case.open_gate();
    is_whole(&case.manage(On::Swarm, &format!("logs -f --task-output {id}")).ok().stderr());
    case.manage(On::Swarm, &format!("attach {id}")).ok().never_said("job1");
    is_whole(&case.result("debug/tasks.log"));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_flood_is_cut_a_lost_workers_lines_stay_and_a_scratch_disk_is_left_clean() {
    let case = Case::new();
    let home = "/scratch/01234567-0123-0123-0123-0123456789ab/worker2";
    let other = home.replace("01234567", "76543210");
    case.script(&format!(
        r#"{RUNTIME} job worker1 job1_NEW.out 'echo last words'; gate
           ssh worker2 /opt/persistent_worker.sh null {home}/ 23001 2>/dev/null; ssh worker2 'ls {other} '
           ssh worker2 "mkdir -p {home}/jobs && cd {home}/jobs && printf %01000000d\\\\n {{1..20}} >job2_NEW.out && echo next >job3_NEW.out"
           job worker1 job4_NEW.out 'echo again'; gate; ssh worker1 rm -r /tmp/worker1/0123"#
    ));
    case.write(format!(".{other}/jobs/theirs"), "")
        .write("site.yml", "services: {worker: {volumes: ['./scratch:/scratch']}}");
    let running = case
        .run(On::Swarm, "--w=2 --compose-override=site.yml --task-output ./app")
        .spawn()
        .says("last words");
    case.kill("worker1");
    let running = running.says("worker1 is back");
    case.open_gate();
    let running = running.says("job4 out: again");
    case.open_gate();
    running.exits(0);
    let log = case.result("debug/tasks.log");
    assert!(log.contains("job1 out: last words") && log.contains("job3 out: next") && log.len() >> 20 == 16);
    assert_eq!(log.matches("note: the rest of worker2 job2 out is left out").count(), 1);
    assert_eq!(case.sh("ls scratch"), other[9..45]);
}

#[test]
#[ignore = "needs the lab"]
fn progress_is_one_live_line_that_leaves_the_output_as_it_is() {
    let case = Case::new();
    case.script(&format!(
        "{RUNTIME} state 4; echo one; gate; printf 'two, '; state 99 ''; sleep 1.5; state 8; sleep 1.5; echo slowly; gate
         echo 'Job 2, running Task 2 on worker worker1, has failed.' >&2; gate; seq 3"
    ));
    let gate = format!("run:docker exec $(docker ps -qf name=compss-{}-.*_master) touch /tmp/go", case.name);
    let steps = [
        "await:Tasks: 4 of 16 done, 1 running, 0 failed; 1 of 1 workers busy",
        &gate,
        "await:8 of 16 done",
        &gate,
        "await:8 of 16 done, 1 running, 1 failed",
        &gate,
    ];
    let screen = case
        .on_terminal(&steps, &format!("--w=1 --i={} -m ./app", case.image()))
        .ok()
        .never_said("Tasks: ")
        .stdout();
    let lines: Vec<_> = screen
        .lines()
        .skip_while(|line| *line != "one")
        .filter(|line| !line.contains("stand-in"))
        .take(6)
        .collect();
    assert_eq!(
        lines,
        ["one", "two, slowly", "Job 2, running Task 2 on worker worker1, has failed.", "1", "2", "3"]
    );
}

#[test]
#[ignore = "needs the lab"]
fn a_pipe_and_ps_are_told_the_progress_wherever_the_master_is() {
    let case = Case::new();
    case.script(&format!(
        "{RUNTIME} job worker1 job7_NEW.out true; [ $1 = plain ] || state 4; gate; state 16"
    ));
    let running = case.run(On::Plain, "./app plain").spawn().says("Jobs started: 7\n");
    case.open_gate();
    running.exits(0);

    let running = case.run(On::FarSwarm, "-m --keep ./app -").spawn().says("Tasks: 4 of 16 done");
    let listed = || {
        let all: Vec<serde_json::Value> =
            serde_json::from_str(&case.manage(On::Swarm, "ps --json").ok().stdout()).unwrap();
        all.into_iter()
            .find(|run| run["image"].as_str().is_some_and(|it| it.starts_with(&format!("{}@", case.image()))))
            .unwrap()
    };
    let id = listed()["run"].as_str().unwrap().to_owned();
    eventually("ps to have the counts", || case.manage(On::Swarm, "ps").ok().stdout().contains(" 4/16"));
    for command in ["exec", "fetch", "monitor"] {
        case.manage(On::Swarm, &format!("{command} {id}"))
            .exits(125)
            .says("master on n2 is not on the manager")
            .says("hint:");
    }
    case.open_gate();
    running.exits(0);
    eventually("ps to have the last counts", || {
        listed()["tasks_done"] == 16 && listed()["tasks_total"] == 16
    });
    case.manage(On::Swarm, &format!("stop {id}")).ok();
}

#[test]
#[ignore = "needs the lab"]
fn the_monitor_serves_the_page_live_and_the_results_keep_it() {
    let case = Case::new();
    case.script(&format!(
        r#"{RUNTIME} state 4; job worker1 job1_NEW.out "echo '<img src=x onerror=console.log(1)>'"; gate; state 16; exit 3"#
    ));
    let id = case.run(On::Swarm, "--detach -m ./app").ok().stdout();
    let monitor = case.manage(On::Swarm, &format!("monitor {id}")).spawn().says("Serving");
    let address = monitor.stdout();
    let (origin, token) = address.trim_end_matches('/').rsplit_once('/').unwrap();
    assert!(origin.starts_with("http://127.0.0.1:") && token.len() == 32);
    assert_eq!(
        case.sh(&format!("curl -sw '%{{http_code}} ' {origin}/ {origin}/{}/", "0".repeat(32))),
        "404 404"
    );
    let shows = |texts: &[&str], page: &str| texts.iter().all(|text| page.contains(text));
    let live = ["running</span>", "4 of 16 done", "app.&lt;i&gt;slow", "app.slow 4", "&lt;img src=x"];
    eventually("the live page", || shows(&live, &case.sh(&format!("curl -s {address}"))));
    assert!(shows(&live, &case.browse(&address, 14)));

    case.open_gate();
    let monitor = monitor.says("has ended with exit code 3");
    let last = ["failed with exit code 3", "16 of 16 done", "&lt;img src=x"];
    assert!(shows(&last, &case.sh(&format!("curl -s {address}"))));
    monitor.signal(SIGINT).exits(130);
    case.manage(On::Swarm, &format!("attach {id}")).exits(3).says("debug/report.html");
    let page = case.browse(&format!("file://{}", case.result_path("debug/report.html").display()), 1);
    assert!(shows(&last, &page) && !page.contains("<script") && !page.contains("<img"));
    case.assert_clean();
}
