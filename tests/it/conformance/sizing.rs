//! Growing a live run, and `--quick-stop`.

use super::{java, python, run_java};
use crate::support::*;

#[test]
#[ignore = "needs real COMPSs"]
fn new_workers_take_tasks_on_both_back_ends() {
    let case = python();
    for on in [On::Swarm, On::Plain] {
        let words = format!("--w=1 --max-workers=50 --c-cpu-units=1 --name={} probe.py grows 3", case.name);
        let running = case.run(on, &words).spawn().says("used worker1");
        case.manage(on, &format!("scale {} 2", case.name)).ok();
        let running = running.says("used worker2");
        case.manage(on, &format!("scale {} 3", case.name)).ok();
        running.exits(0).says("used worker3").never_said("warning:").never_said("ERRMGR");
        let run = case.run_json();
        assert!(run["workers"] == 3 && run["usage"]["worker3"]["cpu_seconds"].as_f64() > Some(0.5), "{run}");
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_java_application_grows_too() {
    let case = java();
    let words = format!("--max-workers=2 --c-cpu-units=1 --name={} probe.Main grows", case.name);
    let running = run_java(&case, &words).spawn().says("used worker1");
    case.manage(On::Swarm, &format!("scale {} 2", case.name)).ok();
    running.exits(0).says("used worker2").never_said("ERRMGR");
}

#[test]
#[ignore = "needs real COMPSs"]
fn a_run_that_never_grows_says_nothing_of_absent_workers_and_quick_stop_changes_only_their_class() {
    let case = python();
    let name = &case.name;
    let words =
        format!("--w=2 --max-workers=50 --c-cpu-units=1 --quick-stop --name={name} probe.py grows 2 gate");
    let running = case.run(On::Swarm, &words).spawn().says("used worker1").says("used worker2");
    let exec = |flags: &str| case.manage(On::Swarm, &format!("exec {flags} {name}")).words("-- sh -c");
    exec("").arg("test ! -e /runcompss-docker-agent/classes").ok();
    let show = r#"path=$(cat $(grep -lx java /proc/[0-9]*/comm | sed s/comm/cmdline/) | tr '\0' '\n' | grep -m1 -A1 -x -e -classpath -e -cp | tail -1)
                  javap -p -constants -cp "$path" es.bsc.compss.executor.external.piped.MirrorMonitor"#;
    exec("--worker=2").arg(show).ok().says("MONITORING_PERIOD = 250l");
    case.open_gate();
    running.exits(0).never_said("warning:").never_said("note:").never_said("ERRMGR").never_said("worker3");
}
