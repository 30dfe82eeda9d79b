//! A run is closed to everyone else, and gives nothing away.

use crate::support::*;

#[test]
#[ignore = "needs the lab"]
fn only_the_runs_own_key_opens_its_workers() {
    let case = Case::new();
    case.script(
        "ssh worker1 echo own key
         /usr/bin/ssh -F none -o StrictHostKeyChecking=no -o BatchMode=yes -i /root/.ssh/id_rsa worker1 echo shipped key 2>&1 | tail -1
         sha256sum < /runcompss-docker/ssh_key > key.sum",
    );
    let mut keys = Vec::new();
    for on in [On::Swarm, On::Plain] {
        // sshd lists every method that it would take, and passwords are not among them.
        assert_eq!(
            case.run(on, "./app").ok().stdout(),
            "own key\nroot@worker1: Permission denied (publickey)."
        );
        keys.push(case.result("CTX/key.sum"));
    }
    assert_ne!(keys[0], keys[1]);
}

#[test]
#[ignore = "needs the lab"]
fn two_runs_cannot_reach_each_other() {
    let case = Case::new();
    case.script(
        r#"[ $# = 0 ] && ssh worker1 hostname -I && echo listed && sleep 1000
           probe() { timeout $1 bash -c "</dev/tcp/$2/22" && echo open || echo closed; }
           probe 60 $(ssh worker1 hostname -i); for ip; do probe 2 $ip; done"#,
    );
    for on in [On::Swarm, On::Plain] {
        let first = case.run(on, "./app").spawn().says("listed");
        let (node, worker) = case.container("worker1");
        assert_eq!(docker(node, &format!("port {worker}")), "");
        let theirs = first.stdout().replace("listed", "");
        let expected = format!("open{}", "\nclosed".repeat(theirs.split_whitespace().count()));
        assert_eq!(case.run(on, &format!("./app {theirs}")).ok().stdout(), expected);
        first.signal(nix::sys::signal::SIGINT).exits(130);
    }
}

#[test]
#[ignore = "needs the lab"]
fn no_key_login_or_env_value_reaches_the_results_the_traces_or_the_services() {
    let case = Case::new();
    let registry = registry::Registry::private(&case);
    registry.log_in(&case, registry::PASSWORD);
    case.add("app", format!("#!/bin/sh\necho working; {GATE}")).add(".env", "B=hunter3");
    let words =
        format!("--build --c={0} {1} --env=A=hunter2 --env-file={0}/.env ./app", case.name, registry.flags());
    let running = case.run(On::Swarm, &words).env("RUST_LOG", "trace").spawn().says("working");
    let services = docker(1, &format!("service ls -q --filter name=compss-{}-", case.name));
    let inspected = docker(1, &format!("service inspect {services}"));
    case.open_gate();
    let all = [
        inspected,
        running.exits(0).says("engine request").stderr(),
        case.sh("find *-results -type f -exec cat {} +"),
    ]
    .concat();
    // The last two are the key's and the login's base64.
    for secret in ["hunter", "s3cret", "PRIVATE KEY", "LS0tLS1CRUdJTiBPUEVOU1NI", "am9objpz"] {
        assert!(!all.contains(secret), "{secret}");
    }
}
