//! Environment values, overrides and the ready-made templates.

use crate::support::*;

fn template(name: &str) -> String {
    format!("--compose-override={ROOT}/compose-templates/{name}.yml")
}

#[test]
#[ignore = "needs the lab"]
fn the_environment_reaches_the_main_program_and_its_tasks() {
    let case = Case::new();
    let program = "import json, os, sys\nfrom pycompss.api.api import compss_wait_on\nfrom pycompss.api.task import task\n\
                   @task(returns=1)\ndef there(names):\n    return [os.environ.get(name) for name in names]\n\
                   if __name__ == '__main__':\n    names = sys.argv[1:]\n    \
                   print(json.dumps([[os.environ.get(name) for name in names], compss_wait_on(there(names))]))\n";
    let awkward = "$HOME a b {{.x}} a=b ' \" \\ `id`\nsecond line\n";
    case.add("app.py", program)
        .gen_image("--image-base")
        .arg(case.base("ENV IMAGE='from the image' WINS=image"))
        .ok();
    case.write(
        "vars",
        "\u{feff}export FILE=\"from a file\"\r\nWINS=file\r\nEMPTY=\r\nUID=7\r\njava.opt=x\r\n",
    );
    let site = serde_json::json!({ "environment": { "SITE": awkward.replace('$', "$$"), "WINS": "site" } });
    case.write("site.yml", format!("services: {{master: {site}, worker: {site}}}"));
    for on in [On::Swarm, On::Plain] {
        let run = case
            .run(on, "--env=WINS=flag --env-file=vars --env SHELLS --compose-override=site.yml")
            .env("SHELLS", "mine");
        let said = run
            .arg(format!("--env=FLAG={awkward}"))
            .words("app.py IMAGE FILE EMPTY UID java.opt SHELLS FLAG SITE WINS")
            .ok();
        let expected = ["from the image", "from a file", "", "7", "x", "mine", awkward, awkward, "flag"];
        assert_eq!(serde_json::from_str::<[[String; 9]; 2]>(&said.stdout()).unwrap(), [expected; 2]);
    }
}

#[test]
#[ignore = "needs the lab"]
fn an_override_is_deployed_and_compss_is_told() {
    let case = Case::new();
    case.script(&format!(
        "ssh worker1 'ulimit -n; cat /data/in; touch /data/x 2>/dev/null || echo read-only; stat -f -c %T /scratch'; echo shown; {GATE}"
    ));
    case.write("{{data}}/in", "shared\n").write(
        "site.yml",
        "services:
           worker:
             labels: {team: bio}
             ulimits: {nofile: {soft: 2048, hard: 4096}}
             volumes:
               - {type: bind, source: './{{data}}', target: /data, read_only: true, x-compss-shared: true}
               - {type: tmpfs, target: /scratch}
             deploy: {resources: {limits: {cpus: 1.5, memory: 1500m, pids: 500}, reservations: {memory: 100m}}}",
    );
    for on in [On::Swarm, On::Plain] {
        let running = case.run(on, "--compose-override=site.yml ./app").spawn().says("shown");
        let (node, id) = case.container("worker1");
        let format = "{{.Config.Labels.team}} {{.HostConfig.NanoCpus}} {{.HostConfig.Memory}} {{.HostConfig.PidsLimit}}";
        assert_eq!(docker(node, &format!("inspect -f '{format}' {id}")), "bio 1500000000 1572864000 500");
        case.open_gate();
        assert_eq!(running.exits(0).stdout(), "2048\nshared\nread-only\ntmpfs\nshown");
        let resources = case.result("CTX/resources.xml");
        assert!(
            ["<ComputingUnits>1<", "<Size>1.465<", "<MountPoint>/data<"]
                .iter()
                .all(|part| resources.contains(part)),
            "{resources}"
        );
        docker(1, &format!("stack config -c {}", case.result_path("docker-compose.yml").display()));
    }
}

#[test]
#[ignore = "needs the lab"]
fn the_network_takes_a_subnet_and_the_mtu_template() {
    let case = Case::new();
    case.script("ssh worker1 'hostname -i; cat /sys/class/net/*/mtu | sort -n | head -1'");
    case.write("net.yml", "networks: {default: {ipam: {config: [{subnet: 10.99.7.0/26}]}}}");
    let words = format!("--compose-override=net.yml {} ./app", template("mtu"));
    case.run(On::Swarm, &words).ok().says("10.99.7.").says("\n1400");
    case.run(On::Plain, &words).ok().says("10.99.7.").says("\n1450");
    case.run(On::Swarm, &format!("--w=100 {words}")).exits(2).says("net.yml:1").says("too small");
    case.write("net.yml", "networks: {default: {ipam: {config: [{subnet: 10.77.0.0/16}]}}}");
    case.run(On::Swarm, &words).exits(125).says("overlaps the address of the node");
}

#[test]
#[ignore = "needs the lab"]
fn swarm_takes_the_files_and_the_subnet_for_a_thousand_workers() {
    let case = Case::alone();
    // Workers that fit no node once deployed cost nothing, and still get their addresses.
    case.script("true")
        .write("few.yml", "services: {worker: {deploy: {placement: {constraints: [node.hostname == n9]}}}}");
    case.run(On::Swarm, "--dry-run --w=1000 --c=/app --compose-override=few.yml ./app").ok();
    let stack = format!("compss-{}-large", case.name);
    case.sh("ssh-keygen -q -t ed25519 -N '' -f app-compose/ssh_key");
    docker(1, &format!("stack deploy -c {} {stack}", case.path("app-compose/docker-compose.yml").display()));
    let pending = || {
        docker(1, &format!("service ps --format {{{{.CurrentState}}}} {stack}_worker"))
            .matches("Pending")
            .count()
    };
    eventually("every worker to have an address", || pending() == 1000);
    lab::remove_stack(&stack);
}

#[test]
#[ignore = "needs the lab"]
fn encryption_is_asked_of_swarm_and_refused_without_one() {
    let case = Case::new();
    // Both on one node: traffic between nodes would need IPsec in the test machine's kernel.
    let pin = "{deploy: {placement: {constraints: [node.hostname == n1]}}}";
    case.script("true").write(
        "net.yml",
        format!("networks:\n  default:\n    driver_opts: {{encrypted: true}}\nservices: {{worker: {pin}}}"),
    );
    case.run(On::Plain, "--compose-override=net.yml ./app")
        .exits(2)
        .says("net.yml:3")
        .says("net.yml:4")
        .says("needs a Swarm");
    let mut running = case.run(On::Swarm, "--keep --compose-override=net.yml ./app").spawn();
    running.code();
    let id = crate::lifecycle::listed(&case, On::Swarm)[0]["run"].as_str().unwrap().to_owned();
    assert!(
        docker(1, &format!("network inspect -f {{{{.Options}}}} compss-{}-{id}_default", case.name))
            .contains("encrypted:true")
    );
    case.manage(On::Swarm, &format!("stop {id}")).ok();
}

#[test]
#[ignore = "needs the lab"]
fn the_gpu_template_reserves_gpus_or_on_docker_20_is_refused() {
    let case = Case::new();
    case.script(&format!("ssh worker1 'echo $DOCKER_RESOURCE_GPU' | tr , '\\n' | sort | xargs; {GATE}"));
    let run = |words: &str| case.run(On::Swarm, &template("gpus")).words(words).env("GPUS", "2");
    run("--w=2 ./app").exits(125).says("room for 1 worker, since each reserves 2 'gpu'");
    if docker(1, "version -f {{.Server.Version}}").starts_with("20.") {
        run("./app").exits(125).says("upgrade the managers to Docker 23");
        return;
    }
    let holder = run("./app").spawn().says("first second");
    run("./app").exits(125).says("Swarm has no place for worker1").says("insufficient resources");
    case.open_gate();
    holder.exits(0);
    assert!(case.result("CTX/resources.xml").contains("<Type>GPU</Type>\n      <ComputingUnits>2<"));
    assert_eq!(case.run_json()["nodes"]["worker1"], "n3");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn the_placement_template_keeps_workers_off_the_manager() {
    let (case, cpus) = (Case::new(), docker(1, "info -f {{.NCPU}}"));
    case.script("true")
        .run(On::Swarm, &format!("--w=4 --c-cpu-units={cpus} {} ./app", template("placement")))
        .ok()
        .says("ask for more than the cluster has");
    let on_the_manager =
        case.run_json()["nodes"].as_object().unwrap().values().filter(|node| *node == "n1").count();
    assert_eq!(on_the_manager, 1);
}

#[test]
#[ignore = "needs the lab"]
fn the_nfs_template_reaches_the_nodes_mount_and_declares_a_shared_disk() {
    let case = Case::new();
    case.script("ssh worker1 'echo from the worker > /data/note'; cat /data/note");
    let run = |words: &str| {
        case.run(On::Swarm, &template("nfs-data"))
            .words(words)
            .env("NFS_SERVER", HUB)
            .env("NFS_EXPORT", "/export")
    };
    // The lab has no NFS server, so the template itself gets as far as the node's mount call.
    run("./app").exits(125).says("failed to mount").says(":/export");
    // The lab's nodes share a disk, which then takes the export's place.
    case.write("export/.keep", "");
    case.write(
        "local.yml",
        format!(
            "volumes: {{data: {{driver_opts: {{type: none, o: bind, device: {}}}}}}}",
            case.path("export").display()
        ),
    );
    assert_eq!(run("--compose-override=local.yml ./app").ok().stdout(), "from the worker");
    assert!(case.result("CTX/resources.xml").contains("<SharedDisk Name=\"data\"/>"));
    assert!(case.result("CTX/project.xml").contains("<AttachedDisk Name=\"data\">"));
    assert_eq!(case.read("export/note"), "from the worker\n");
    case.assert_clean();
}
