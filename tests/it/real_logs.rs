//! The summary after failures on real COMPSs, whose logs are not ours to ship. Each folder of
//! `COMPSS_REAL_RUNS` has `application_log.out`, `application_log.err` and the runtime's `logs/`.

use crate::support::*;

const REPLAY: &str = r#"[ ! -d $1/logs ] || cp -r $1/logs/. ~/.COMPSs
[ $1 != python-task-out-of-memory ] || { ssh worker1 'tail /dev/zero' 2>/dev/null; sleep 1; }
cat $1/application_log.out; cat $1/application_log.err >&2; exit 1"#;

#[test]
#[ignore = "needs the lab, and COMPSS_REAL_RUNS"]
fn each_failure_is_given_its_true_cause() {
    let (case, runs) = (Case::new(), std::env::var("COMPSS_REAL_RUNS").expect("COMPSS_REAL_RUNS is set"));
    case.sh(&format!("cp -r {runs}/. {}", case.name));
    case.add("app.py", "@constraint(computing_units=64)\n").script(REPLAY);
    let replay = |folder| {
        let said = case.run(On::Plain, "--c-memory=128m --c-cpu-units=1 ./app").arg(folder).exits(1);
        let summary = said.stderr().split_once("failed with exit code").unwrap().1.to_owned();
        assert!(!summary.contains("es.bsc") && !summary.contains("/opt/COMPSs"), "{summary}");
        said
    };
    for (folder, texts) in [
        ("python-task-raises", &["app.boom (1 task", "app.py\", line 8", "ValueError: bad sample 7"][..]),
        ("python-missing-file", &["nope.py is not in the context"]),
        ("python-missing-module", &["app.imp", "the Python module pandas is not in the image", "hint: "]),
        ("python-task-out-of-memory", &["app.hog", "worker1 ran out of memory", "--c-memory"]),
        ("python-blocked", &["constraints fit no worker: each has 1 CPU", "computing_units=64"]),
        ("java-heap", &["the Java heap is full", "probe.Tasks.run(Tasks.java:5)"]),
        ("java-missing-class", &["the class probe.Nope was not found"]),
    ] {
        replay(folder).blames(texts);
    }
    replay("python-good").never_said("cause:");
}
