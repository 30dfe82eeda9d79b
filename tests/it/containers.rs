//! What an application finds inside its containers.

use crate::support::*;

/// Runs the command in the master and then in a worker.
fn on_both(command: &str) -> String {
    format!("cat >/tmp/look <<'END'\n{command}\nEND\nbash /tmp/look; ssh worker1 bash </tmp/look")
}

#[test]
#[ignore = "needs the lab"]
fn the_defaults_suit_scientific_programs_and_give_way_to_the_image_and_the_user() {
    let case = Case::new();
    case.script(&on_both(
        "echo $LANG $OMPI_ALLOW_RUN_AS_ROOT $(df -m --output=size /dev/shm | tail -1) $OMP_NUM_THREADS",
    ));
    for on in [On::Swarm, On::Plain] {
        assert_eq!(
            case.run(on, "--c-memory=1 --c-cpu-units=1 ./app").ok().stdout(),
            "C.UTF-8 1 512\nC.UTF-8 1 512 1"
        );
    }
    case.gen_image("--image-base").arg(case.base("ENV LANG=C OMP_NUM_THREADS=7")).ok();
    case.write("site.yml", "services: {worker: {shm_size: 100m}}");
    let said = case
        .run(On::Swarm, "--c-memory=1 --env=OMPI_ALLOW_RUN_AS_ROOT=0 --compose-override=site.yml ./app")
        .ok();
    assert_eq!(said.stdout(), "C 0 512 7\nC 0 100 7");
}

#[test]
#[ignore = "needs the lab"]
fn the_limit_on_open_files_is_settled_unless_an_override_sets_one() {
    let case = Case::new();
    case.script(&on_both("echo $(ulimit -Sn) $(ulimit -Hn)"));
    case.write("site.yml", "services: {worker: {ulimits: {nofile: {soft: 100, hard: 4096}}}}");
    let said = case.run(On::Plain, "--compose-override=site.yml ./app").ok().stdout();
    let limits: Vec<u64> = said.split_whitespace().map(|number| number.parse().unwrap()).collect();
    assert_eq!(limits, [limits[1].min(65_536), limits[1].min(524_288), 100, 4096]);
}

/// Like COMPSs 4.0's images, this one has no OpenSSH, and sets COMPSs up in a profile.
#[test]
#[ignore = "needs the lab"]
fn an_image_needs_no_openssh_find_tar_or_working_resolver() {
    let case = Case::new();
    let base = case.base(
        "RUN echo 'export COMPSS_HOME=/from/profile PATH=$PATH:/opt/COMPSs/Runtime/scripts/user; echo Hello' >/etc/profile.d/compss.sh \
         && echo 'hosts: no_such_library files dns' >/etc/nsswitch.conf && rm -r /etc/ssh /usr/sbin/sshd \
         && cd /usr/bin && rm ssh* scp find xargs tar grep getent\nENV COMPSS_HOME=",
    );
    let script = r#"echo $COMPSS_HOME; ssh worker1 "ssh worker2 'echo \$COMPSS_HOME \$HOSTNAME | tee $PWD/made'"
                    bash -lc 'ssh worker1 hostname' | tail -1; ssh example.invalid true 2>&1 || echo $?"#;
    case.add("app", format!("#!/bin/bash\n{script}")).gen_image("--image-base").arg(&base).ok();
    for run in [case.run(On::FarSwarm, "--w=2 ./app"), case.send(&format!("--w=2 --image-base={base} ./app"))]
    {
        let said = run.ok().never_said("warning").stdout();
        assert!(
            said.starts_with("/from/profile\n/from/profile worker2\nworker1\nssh: this image has no OpenSSH"),
            "{said}"
        );
        assert!(said.ends_with("255") && case.result("CTX/made") == "/from/profile worker2\n");
    }
}

#[test]
#[ignore = "needs the lab"]
fn scp_and_the_images_own_ssh_reach_the_workers_with_the_runs_variables() {
    let case = Case::new();
    let base = case.base("RUN passwd -l root && echo 'export FROM_BASHRC=1 COLOUR=red' >>/root/.bashrc && echo SITE=2 >>/etc/environment");
    let script = r#"scp -q app worker1:/tmp/copy && ssh worker1 scp -q /tmp/copy worker2:/tmp && scp -qO worker2:/tmp/copy . && cmp app copy
                    for ssh in ssh /usr/bin/ssh; do $ssh worker1 'echo $COLOUR $FROM_BASHRC $SITE $PWD'; done"#;
    case.add("app", format!("#!/bin/bash -e\n{script}")).gen_image("--image-base").arg(base).ok();
    assert_eq!(
        case.run(On::Swarm, "--w=2 --env=COLOUR=blue ./app").ok().stdout(),
        "blue 1 2 /root\nblue 1 2 /root"
    );
    assert!(case.result_path("CTX/copy").exists());
}

#[test]
#[ignore = "needs the lab"]
fn a_master_at_its_limit_of_processes_loses_no_output() {
    let case = Case::new();
    let program = "import os, time\ntry:\n    while os.fork(): pass\n    time.sleep(1000)\nexcept BlockingIOError:\n    \
                   for n in range(400): print(n, flush=True); time.sleep(0.01)\nopen('made', 'w').write('it')";
    case.add("full", program).script("exec python3 full");
    case.write("few.yml", "services: {master: {deploy: {resources: {limits: {pids: 40}}}}}");
    let said = case.run(On::Plain, "--compose-override=few.yml ./app").ok().stdout();
    assert_eq!(
        (said, case.result("CTX/made")),
        ((0..400).map(|n| n.to_string()).collect::<Vec<_>>().join("\n"), "it".into())
    );
}

#[test]
#[ignore = "needs the lab"]
fn the_usual_compose_keys_are_deployed() {
    let case = Case::new();
    case.add("vars.env", "TOKEN='hunter2 {{.x}}'\nWINS=file\n").add(
        "app",
        "#!/bin/bash\nssh worker1 'getent hosts db.site | xargs; grep -o site.test /etc/resolv.conf
         cat /proc/sys/net/core/somaxconn; echo $(stat -f -c %T /scratch) $(stat -c %a /scratch)
         nice -n -1 nice; echo ${#TOKEN} $WINS'; ls vars.env 2>/dev/null",
    );
    case.add(
        "site.yml",
        format!(
            "services:
               worker:
                 extra_hosts: ['db.site:10.77.0.99']
                 dns: {HUB}
                 dns_search: site.test
                 sysctls: [net.core.somaxconn=777]
                 cap_add: [SYS_NICE]
                 tmpfs: /scratch:size=10m,mode=700
                 env_file: [vars.env, {{path: absent.env, required: false}}]
                 environment: {{WINS: override}}"
        ),
    );
    for on in [On::Swarm, On::Plain] {
        let words = format!("--build --c={0} --compose-override={0}/site.yml ./app", case.name);
        let said = case.run(on, &words).exits(2).says("vars.env may hold credentials");
        assert_eq!(said.stdout(), "10.77.0.99 db.site\nsite.test\n777\ntmpfs 700\n-1\n14 override");
        assert_eq!(case.sh("grep -rl hunter2 *-results || true"), "");
        docker(1, &format!("stack config -c {}", case.result_path("docker-compose.yml").display()));
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_skipped_entrypoint_and_a_mistyped_application_are_named_before_the_run() {
    let case = Case::new();
    let base = case.base("ENTRYPOINT [\"conda\", \"run\"]");
    case.add("analysis.py", "");
    let said =
        case.run(On::Swarm, &format!("--build --c={} --image-base={base} analisys.py", case.name)).exits(1);
    let stderr = said.blames(&["analisys.py is not in the context", "did you mean analysis.py?"]).stderr();
    let before = stderr.split_once("workers ready").unwrap().0;
    assert!(before.contains("note: the image's ENTRYPOINT is not run: conda run"), "{before}");
    assert!(before.contains("warning: analisys.py is not in the context") && before.contains("analysis.py?"));
}

#[test]
#[ignore = "needs the lab"]
fn asserts_count_in_the_main_program_and_in_tasks_of_the_python_that_the_run_names() {
    let case = Case::new();
    let app = "from pycompss.api.api import compss_wait_on\nfrom pycompss.api.task import task\n\
               @task(returns=1)\ndef check(): assert 0.1 == 42, 'in a task'\n\
               if __name__ == '__main__':\n print(__debug__, flush=True)\n compss_wait_on(check())";
    case.add("app.py", app).push();
    let run = |on, words: &str| case.run(on, "--python_interpreter=python3.11").words(words);
    assert_eq!(run(On::Plain, "app.py").ok().says("add --asserts").stdout(), "False");
    for on in [On::Swarm, On::Plain] {
        assert_eq!(
            run(on, "--asserts app.py").exits(1).blames(&["AssertionError: in a task"]).stdout(),
            "True"
        );
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_tmpfs_runs_no_program_and_a_bind_needs_its_source_on_the_node() {
    let case = Case::new();
    case.script("cp /bin/true /scratch; /scratch/true")
        .write("tmpfs.yml", "services: {master: {tmpfs: /scratch}}")
        .write("bind.yml", "services: {worker: {volumes: ['/no/such/data:/data']}}");
    case.run(On::Swarm, "--compose-override=tmpfs.yml ./app").exits(126);
    for on in [On::Swarm, On::Plain] {
        let said = case.run(on, "--compose-override=bind.yml ./app").exits(125);
        said.says("/no/such/data").says("a path on each node").never_said("doctor");
    }
    case.assert_clean();
}
