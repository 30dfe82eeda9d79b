//! A run's size: what it used, and making it larger. The conformance suite has growth and `--quick-stop` on real
//! COMPSs.

use crate::support::lab::{PODMAN, ROOTLESS};
use crate::support::*;

/// The stand-in has no JVM. So its JDK's `java` does what the runtime would do with a new worker: it logs in there, and
/// starts a process that listens.
const JDK: &str = r#"#!/bin/bash
[[ $0 == */java ]] || exit 0
[[ ! -e /tmp/refuse ]] || { echo "not this version"; exit 1; }
for worker in ${7//,/ }; do
  [[ $(grep -l $worker /runcompss-docker/*.xml | xargs) == "$5 $6" ]] || exit 1
  { until ssh $worker "setsid -f python3 -m http.server 23001 &>/dev/null"; do sleep 0.2; done; } &>/dev/null &
done"#;

fn base_with_jdk(case: &Case) -> String {
    for program in ["java", "javac", "jar"] {
        case.write(format!("base/jdk/bin/{program}"), JDK);
    }
    case.base("COPY jdk /opt/jdk\nENV JAVA_HOME=/opt/jdk")
}

fn logged_cpu_milliseconds((node, master): &(u8, String), container: &str) -> u64 {
    let log = docker(*node, &format!("logs {master}"));
    let samples = log.lines().filter_map(|line| line.split_once(r#" v {"usage":"#)?.1.strip_suffix('}'));
    let samples = samples.flat_map(|it| serde_json::from_str::<Vec<(String, [u64; 3])>>(it).unwrap());
    samples.filter(|(name, _)| name == container).map(|(_, [_, cpu, _])| cpu).sum()
}

/// A manager that still lists every worker as starting, as Swarm does for a moment after a worker has joined.
fn lagging_manager() -> String {
    let address = servers::serve("127.0.0.1", |client| {
        let head = servers::read_head(&client)?;
        let Some(path) = head.split(' ').nth(1).filter(|path| path.contains("/tasks?")) else {
            return servers::pass_on(client, &head, &lab::socket(1));
        };
        let socket = lab::socket(1).replace("unix://", "");
        let mut curl = std::process::Command::new("curl");
        let listed =
            curl.args(["-sg", "--unix-socket", &socket, &format!("http://engine{path}")]).output()?;
        let mut tasks: Vec<serde_json::Value> = serde_json::from_slice(&listed.stdout)?;
        for task in tasks.iter_mut().filter(|task| task["Spec"]["ContainerSpec"]["Hostname"] != "master") {
            task["Status"]["State"] = "starting".into();
        }
        servers::respond(&client, "200 OK", &serde_json::to_string(&tasks)?)
    });
    address.to_string()
}

#[test]
fn flags_that_cannot_work_are_refused() {
    let case = Case::offline();
    let run = |words: &str| case.rcd(&format!("--dry-run --i=a/b --c=/app {words} App"));
    run("--w=3 --max-workers=2").exits(2).says("cannot shrink");
    run("--w=1 --max-workers=2 --resources=mine.xml").exits(2).says("through the generated resources.xml");
    run("--w=1 --quick-stop --project=mine.xml").exits(2).says("through the generated project.xml");
    case.rcd("scale abc many").exits(2).says("'many' as the number of workers");
}

#[test]
#[ignore = "needs the lab"]
fn usage_is_recorded_without_the_cache_also_for_a_detached_run_and_a_lost_worker() {
    let case = Case::new();
    case.script(&format!(
        r#"ssh worker1 'python3 -c "import time; held = b\"x\" * (170 << 20); time.sleep(1000)" &>/dev/null &'
           ssh worker2 'head -c 190M /dev/zero >/var/tmp/cached; python3 -c "import time
while time.process_time() < 1.5: pass"'; echo used; {GATE}"#
    ));
    for on in [On::FarSwarm, On::Plain] {
        let id = case.run(on, "--w=2 --c-memory=200m --c-cpu-units=1 --detach --quick-stop ./app").ok();
        let id = id.says("--quick-stop does nothing on this runtime: it has no class MirrorMonitor").stdout();
        let attached =
            case.manage(on, &format!("attach {id}")).spawn().says("used").says("near its memory limit");
        let master = case.container("master");
        eventually("worker2's CPU time to be logged", || logged_cpu_milliseconds(&master, "worker2") >= 1500);
        case.kill("worker2");
        let attached = attached.says("worker2 is back");
        case.open_gate();
        let said = attached.exits(0).says("of 200 MB, and").says("raise --c-memory").stderr();
        assert_eq!(said.matches("is near its memory limit").count(), 1, "{said}");
        let usage = &case.run_json()["usage"];
        let [master, first, second] =
            ["master", "worker1", "worker2"].map(|name| usage[name]["peak_memory"].as_u64().unwrap());
        assert!(master > 0 && (170..=200).contains(&(first >> 20)) && second >> 20 < 100, "{usage}");
        assert!(usage["worker2"]["cpu_seconds"].as_f64() >= Some(1.5), "{usage}");
        assert_eq!(case.result("debug/report.html").matches("class=\"limit\"").count(), 2);
    }
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn an_engine_without_cgroups_says_so_and_an_image_without_a_jdk_cannot_grow() {
    let case = Case::with_engine(ROOTLESS);
    case.script(&format!("echo working; {GATE}"));
    let running =
        case.run(On::Plain, &format!("--max-workers=2 --name={} ./app", case.name)).spawn().says("working");
    case.manage(On::Plain, &format!("scale {} 2", case.name))
        .exits(125)
        .says("worker2: the image has no JDK");
    case.open_gate();
    let said =
        running.exits(0).says("the run cannot grow").says("worker2 was not added").never_said("has joined");
    said.says("not measured, since this engine gives containers no cgroups");
    assert_eq!(
        (&case.run_json()["usage"], &case.run_json()["workers"]),
        (&serde_json::Value::Null, &1.into())
    );
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_run_grows_on_each_back_end_and_keeps_the_workers_that_it_has() {
    let mut case = Case::new();
    let script = format!(
        r#"echo working; {GATE}; for n in 1 2 3; do ssh worker$n "cat $PWD/input >$PWD/from$n"; done"#
    );
    case.add("input", "given").add("app", format!("#!/bin/bash\n{script}"));
    let base = base_with_jdk(&case);
    for (on, engine) in [(On::Swarm, 4), (On::Plain, 4), (On::Plain, PODMAN)] {
        case.use_engine(engine);
        let words = format!("--w=1 --max-workers=4 --name={0} --c={0} --image-base={base}", case.name);
        let running = case.manage(on, &words).arg("./app").spawn().says("working");
        let manage = |words: &str| case.manage(on, &words.replace("RUN", &case.name));
        let first = case.container("worker1");
        manage("scale RUN 5").exits(2).says("at most 4 workers");
        let scale = |workers| match on {
            On::Plain => manage(&format!("scale RUN {workers}")),
            _ => case
                .rcd(&format!("scale --s={} {} {workers}", lagging_manager(), case.name))
                .env("DOCKER_TLS_VERIFY", ""),
        };
        scale(3).ok().says("has 3 workers").never_said("warning");
        scale(2).exits(2).says("cannot shrink: COMPSs would lose the data");
        manage("exec RUN").words("-- touch /tmp/refuse").ok();
        manage("scale RUN 4").exits(125).says("worker4: not this version");
        let row =
            || manage("ps").ok().stdout().lines().find(|row| row.contains(&case.name)).unwrap().to_owned();
        eventually("ps to count three", || {
            row().split_whitespace().collect::<Vec<_>>()[1..3] == ["running", "3"]
        });
        manage("exec --worker=3 RUN").words("-- hostname").ok().says("worker3");
        assert_eq!(case.container("worker1"), first);
        case.open_gate();
        let said = running.exits(0).stderr();
        assert_eq!((said.matches("has joined").count(), said.matches("warning").count()), (2, 1), "{said}");
        assert_eq!((case.result("CTX/from3"), &case.run_json()["workers"]), ("given".into(), &3.into()));
        assert!(
            case.run_json()["usage"]["worker3"].is_object()
                && case.result("debug/report.html").contains("3 workers")
        );
        case.assert_clean();
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_queued_run_grows_only_into_free_room() {
    let case = Case::alone();
    case.add("app", format!("#!/bin/bash\n{GATE}")).gen_image("--image-base").arg(base_with_jdk(&case)).ok();
    let cpus = docker(4, "info -f {{.NCPU}}");
    let start = |words: &str| {
        case.run(On::Swarm, &format!("--queue --detach --c-cpu-units={cpus} {words} ./app")).ok()
    };
    start("--name=grows --max-workers=3");
    start("--name=other");
    let manage = |words: &str| case.manage(On::Swarm, words);
    manage("scale grows 3").exits(125).says("grows only into free room").says("room for 1 more worker");
    manage("scale grows 2").ok();
    case.open_gate();
    manage("collect").ok().says("2 of 2 runs succeeded");
    case.assert_clean();
}
