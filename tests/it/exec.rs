//! `exec` and `fetch`, on a run that goes on.

use nix::sys::signal::Signal::SIGINT;

use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn exec_passes_words_streams_and_the_code_to_any_container() {
    let case = Case::new();
    case.script(GATE).write("input", noise("input", 3 << 20));
    let (context, odd) = (case.context().display().to_string(), "a 'b' \"c\" $HOME `id` *\n~;ñ");
    for on in [On::Swarm, On::Plain] {
        let id = case.run(on, "--w=2 --detach --env=COLOUR=blue --env=line=false ./app").ok().stdout();
        for (flag, name) in [("", "master"), ("--worker=2", "worker2")] {
            let exec = |words: &str| {
                case.manage(on, &format!("exec --quiet {flag} {id}")).words(&format!("-- {words}"))
            };
            let said = exec(r#"sh -c 'echo $(hostname) $PWD $COLOUR $#; printf %s "$1" >&2; exit 7' -"#)
                .args([odd, ""])
                .exits(7);
            assert_eq!((said.stdout(), said.stderr()), (format!("{name} {context} blue 2"), odd.into()));
            exec("no-such-command").exits(127);
            exec("sh -c 'kill -KILL $$'").exits(137);
            let host = if on == On::Plain { lab::socket(4) } else { MANAGER.into() };
            case.sh(&format!("runcompss-docker exec --s={host} {flag} {id} -- cat <input | cmp - input"));
            exec("sh -c 'echo asleep; exec sleep 987'").spawn().says("asleep").signal(SIGINT).exits(130);
            eventually("the command to go", || {
                exec("sh -c '! grep -qa sleep.98[7] /proc/[0-9]*/cmdline'").spawn().code() == Some(0)
            });
        }
        case.manage(on, &format!("exec --worker=3 {id}")).exits(2).says("has 2 workers");
        if on == On::Swarm {
            // `cat` itself says that it waits: a Ctrl-C between two commands of a shell may reach neither.
            let steps = [
                "await:# ",
                "type:stty size; until [ \"$(stty size)\" = '30 100' ]; do sleep 0.1; done; cat <(echo res''ized $TERM) -\n",
                "await:24 80",
                "resize:30 100",
                "await:resized xterm",
                "type:\x03",
                "await:# ",
                "type:exit 5\n",
            ];
            ["", "--worker=1"]
                .iter()
                .for_each(|flag| _ = case.on_terminal(&steps, &format!("exec {flag} {id}")).exits(5));
        }
        case.open_gate();
        case.manage(on, &format!("logs -f {id}")).ok();
        eventually("the master to end", || case.running_containers() == 0);
        let is_refused = || case.manage(on, &format!("exec {id}")).exits(125).stderr().contains("has ended");
        eventually("the end to be listed", is_refused);
        case.manage(on, &format!("attach {id}")).ok();
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn fetch_brings_the_files_so_far_and_then_only_what_has_changed() {
    let case = Case::new();
    case.add("input", noise("input", 4 << 20)).add("edited", "old").script(&format!(
        r#"head -c 4M /dev/urandom >saved; echo one >step; echo master >both; ln -s saved latest; echo begun
           ssh worker1 "cd $PWD; mkdir part; head -c 4M /dev/urandom >part/1; echo new >edited; echo worker >both; sleep 999 &>/dev/null &"
           echo first; {GATE}; rm /tmp/go; echo two >step; echo second; {GATE}; ssh worker1 'grep -qa sleep.99[9] /proc/*/cmdline' && exit 4"#
    ));
    let id = case.run(On::Swarm, "--detach ./app").ok().stdout();
    let logs = case.manage(On::Swarm, &format!("logs -f {id}")).spawn().says("first");
    let (proxy, passed) = servers::counting(&lab::socket(1));
    let fetch = || {
        let before = passed();
        (
            case.rcd(&format!("fetch --s={proxy} {id}")).env("DOCKER_TLS_VERIFY", "").ok(),
            (passed() - before) >> 20,
        )
    };
    let files = |folder: &str| {
        case.sh(&format!("cd {}-{folder}; cat t*/{{step,edited,both}} debug/workers/*/both; cksum t*/{{latest,part/1,input}}", case.name))
    };

    let (said, megabytes) = fetch();
    assert_eq!((said.says("disagree on 1 file").stdout(), megabytes), (String::new(), 8));
    let first = files("results");
    assert!(first.starts_with("one\nnew\nmaster\nworker\n") && case.run_json()["exit_code"].is_null());
    assert_eq!(case.result("application_log.out"), "begun\nfirst\n");
    assert!(
        case.result("debug/report.html").contains(">running<")
            && case.result_path("debug/.COMPSs/app_01/argv.json").exists()
    );

    case.open_gate();
    let logs = logs.says("second");
    assert_eq!(fetch().1, 0);
    assert_eq!((files("results"), files("results.1")), (first.replacen("one", "two", 1), first.clone()));

    case.open_gate();
    logs.exits(0);
    fetch().0.says("has ended with exit code 4");
    case.manage(On::Swarm, &format!("attach {id}")).exits(4);
    assert_eq!(files("results"), first.replacen("one", "two", 1));
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn fetch_names_a_file_that_is_being_written_and_never_pushes_the_last_results_aside() {
    let case = Case::new();
    case.script(&format!(
        "head -c 20M /dev/urandom >saved; while :; do echo >>saved; done & echo begun; {GATE}"
    ));
    let running = case.run(On::Plain, "--keep ./app").spawn().says("begun");
    let id = running.stderr().split_once("Run ").unwrap().1[..12].to_owned();
    eventually("a write to fall in the read", || {
        case.sh("rm -rf *-results");
        case.manage(On::Plain, &format!("fetch {id}")).ok().stderr().contains("may not be whole: saved.")
    });
    case.open_gate();
    running.exits(0);
    case.manage(On::Plain, &format!("fetch {id}")).ok().says("its results are in");
    assert_eq!((case.sh("ls -d *-results* | wc -l"), &case.run_json()["exit_code"]), ("2".into(), &0.into()));
    case.manage(On::Plain, &format!("prune {id}")).ok();
}
