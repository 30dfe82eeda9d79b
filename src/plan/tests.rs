use std::path::Path;

use ipnet::Ipv4Net;
use proptest::prelude::*;

use super::compose::{Cpus, Map};
use super::facts::Node;
use super::overrides::{Source, Variables};
use super::*;
use crate::names::Memory;
use crate::seeded;

fn node(name: &str, cores: u32, gb: u64) -> Node {
    Node {
        id: format!("id-{name}"),
        hostname: name.into(),
        address: "192.0.2.1".into(),
        is_manager: name == "m",
        unavailable: None,
        platform: Platform::new("linux", "x86_64", None),
        machine: "x86_64".into(),
        cpus: Cpus::cores(cores),
        memory: Memory::gb(gb),
        generic: Vec::new(),
        labels: Map::new(),
        engine_labels: Map::new(),
    }
}

fn cluster(nodes: impl Into<Vec<Node>>) -> Facts {
    Facts {
        is_swarm: true,
        docker_version: Some(26),
        nodes: nodes.into(),
        connected: "id-m".into(),
        ..Facts::default()
    }
}

fn overridden(mut request: Request, files: &[&str]) -> Result<Request> {
    let variables = Variables::from([("TOKEN".into(), "hunter2".into())]);
    let read_env_file = |path: &Path| {
        let values =
            [("A", "from the file"), ("SECRET", "hunter2")].map(|(name, value)| (name.into(), value.into()));
        Ok((path == Path::new("/site/vars.env")).then(|| values.into()))
    };
    for text in files {
        overrides::apply(
            &mut request,
            text,
            &Source {
                file: Path::new("site.yml"),
                dir: Path::new("/site"),
                variables: &variables,
                read_env_file: &read_env_file,
            },
        )?;
    }
    overrides::finish(&mut request).map(|()| request)
}

fn plan(request: &Request, facts: &Facts) -> Result<(Plan, Record)> {
    let workload = Workload {
        image: "john/app",
        image_env: &[],
        context: &"/home/john/app".to_owned().try_into()?,
        links: &[],
        manager: "tcp://m:2376",
        agents: &[("x86_64", b"an agent")],
    };
    let (run, platforms) = (RunId::parse("0123456789ab").unwrap(), [Platform::new("linux", "amd64", None)]);
    Plan::live(
        request,
        &workload,
        &LaunchInputs {
            run: &run,
            started: SystemTime::UNIX_EPOCH,
            facts,
            pinned: "john/app",
            platforms: &platforms,
            is_detached: false,
            sent: None,
            checkpoints: None,
            origin: Default::default(),
        },
    )
}

fn file(plan: &Plan, name: &str) -> String {
    String::from_utf8(plan.files[name].clone()).unwrap()
}

fn refusal(request: &Request, facts: &Facts) -> String {
    plan(request, facts).err().expect("it is refused").to_string()
}

#[test]
fn defaults_shrink_to_the_smallest_node() {
    let (plan, _) =
        plan(&Request::new(1, None, None), &cluster([node("m", 16, 64), node("small", 2, 3)])).unwrap();
    let limits = &plan.stack.services.worker.deploy.resources.limits;
    assert_eq!((limits.cpus, limits.memory), (Some(Cpus::cores(2)), Some(Memory::gb(3))));
    assert_eq!(plan.notices, []);
}

#[test]
fn oversubscription_is_a_warning_only_if_it_was_asked_for_or_memory_is_at_risk() {
    let warnings = |workers, cpus, memory, application: &str| {
        let mut request = Request::new(workers, cpus, memory);
        request.application = vec![application.into()];
        format!("{:?}", plan(&request, &cluster([node("m", 4, 8)])).unwrap().0.notices)
    };
    assert_eq!(warnings(8, None, None, "app.py"), "[]");
    assert_eq!(warnings(8, None, Some(Memory::gb(1)), "a.Main"), "[]");
    assert!(warnings(2, Some(4), None, "app.py").contains("has: 8 CPUs of 4 CPUs\""));
    assert!(warnings(2, None, Some(Memory::gb(8)), "app.py").contains("has: 16 GB of 8 GB\""));
    assert!(warnings(9, None, None, "app.py").contains("may take 9 GB together"));
    assert!(warnings(2, None, None, "a.Main").contains("may take 12 GB together"));
}

#[test]
fn a_java_heap_follows_the_limit_unless_the_user_sets_it() {
    let options = |memory: &str, words: &str, site: &str| {
        let mut request = overridden(Request::new(1, None, Memory::from_flag(memory).ok()), &[site]).unwrap();
        request.options = words.split(' ').map(str::to_owned).collect();
        request.application = request.options.pop().into_iter().collect();
        let command = plan(&request, &cluster([node("m", 4, 8)])).unwrap().0.stack.services.master.command;
        command.into_iter().filter(|word| word.starts_with("--jvm")).collect::<Vec<_>>().join(" ")
    };
    let small_master = "services: {master: {deploy: {resources: {limits: {memory: 2g}}}}}";
    let in_environment = "services: {worker: {environment: {JAVA_TOOL_OPTIONS: -Xmx3g}}}";
    for (memory, words, site, expected) in [
        ("", "a.Main", "", "--jvm_workers_opts=-Xms256m,-Xmx6144m"),
        ("256m", "--lang=java a/b", "", "--jvm_workers_opts=-Xms128m,-Xmx128m"),
        ("1", "--jvm_workers_opts=-Da=b Main", "", "--jvm_workers_opts=-Xms256m,-Xmx768m,-Da=b"),
        ("1", "--jvm_workers_opts=-Xmx5g Main", "", "--jvm_workers_opts=-Xmx5g"),
        (
            "1",
            "--jvm_workers_opts=-Xms5g Main",
            small_master,
            "--jvm_master_opts=-Xms256m,-Xmx1536m --jvm_workers_opts=-Xms5g",
        ),
        ("1", "Main", in_environment, "--jvm_workers_opts=-Druncompss-docker.heap=environment"),
        ("", "app.py", small_master, "--jvm_workers_opts=-Xms256m,-Xmx1024m,-Xmn100m"),
        ("", "--lang=c --jvm_workers_opts=-Da=b Matmul", "", "--jvm_workers_opts=-Da=b"),
    ] {
        let (options, kept) = (options(memory, words, site), "-Dcompss.worker.removeWD=false");
        assert!(options.contains(kept), "{options}");
        assert_eq!(options.replace(&format!(",{kept}"), "").replace(&format!("{kept},"), ""), expected);
    }
    let own = "--jvm_workers_opts=-Dcompss.worker.removeWD=true";
    assert_eq!(options("", &format!("{own} app.py"), ""), own);
}

#[test]
fn workers_are_kept_off_nodes_that_would_fail_them() {
    let arm = Node { platform: Platform::new("linux", "aarch64", None), ..node("arm", 16, 64) };
    let facts = cluster([node("m", 16, 64), node("small", 2, 64), arm]);
    let (plan, _) = plan(&Request::new(1, Some(8), None), &facts).unwrap();
    assert_eq!(
        plan.stack.services.worker.deploy.placement.constraints,
        ["node.id != id-small", "node.id != id-arm"]
    );
    assert_eq!(
        refusal(&Request::new(1, Some(32), None), &facts),
        "no node can give the worker 32 CPUs: the largest has 16 CPUs"
    );
}

#[test]
fn the_master_is_pinned_wherever_it_may_be() {
    let delivery = |manager: Node, constraint: &str| {
        let text =
            format!("services: {{master: {{deploy: {{placement: {{constraints: [{constraint}]}}}}}}}}");
        plan(
            &overridden(Request::new(1, None, None), &[&text]).unwrap(),
            &cluster([manager, node("w", 4, 8)]),
        )
        .unwrap()
        .1
        .delivery
    };
    assert_eq!(delivery(node("m", 4, 8), "node.role==manager"), Delivery::Archive);
    assert_eq!(delivery(node("m", 4, 8), "node.role==worker"), Delivery::Log);
    assert_eq!(delivery(Node { unavailable: Some("drained"), ..node("m", 4, 8) }, ""), Delivery::Log);
}

#[test]
fn a_run_gets_the_agent_of_each_node_that_it_may_use_or_is_refused_with_the_cure() {
    let [amd64, arm64, s390x] = ["amd64", "arm64", "s390x"].map(|name| Platform::new("linux", name, None));
    let large: &[u8] = vec![7; 600 << 10].leak();
    let parts = |platforms: &[&Platform]| {
        let chosen = agents::choose(&[("x86_64", large), ("aarch64", b"small")], platforms.iter().copied())?;
        let parts = agents::add(&mut Stack::template(), &chosen);
        anyhow::Ok(
            parts.iter().map(|(name, part)| format!("{name}:{} ", part.len() >> 10)).collect::<String>(),
        )
    };
    assert_eq!(parts(&[&arm64]).unwrap(), "agent-aarch64.0:0 ");
    assert_eq!(
        parts(&[&amd64, &arm64, &amd64]).unwrap(),
        "agent-aarch64.0:0 agent-x86_64.0:499 agent-x86_64.1:100 "
    );
    let refusal = parts(&[&amd64, &s390x]).unwrap_err();
    assert!(refusal.to_string().ends_with("has no agent for the nodes' platform, linux/s390x"));
    assert!(
        crate::error::hint_of(&refusal)
            .unwrap()
            .contains("rustup target add s390x-unknown-linux-musl && cargo")
    );
    // The image is for amd64, so the other node takes no part.
    let mixed = cluster([node("m", 4, 8), Node { platform: s390x, ..node("other", 4, 8) }]);
    assert_eq!(plan(&Request::new(2, None, None), &mixed).unwrap().0.agent.len(), 1);
}

#[test]
fn a_thousand_workers_fit_swarms_limits_beside_other_networks() {
    let mut facts = cluster([node("m", 4, 8)]);
    facts.subnets = vec![
        ("low".into(), "10.128.0.0/10".parse().unwrap()),
        ("high".into(), "10.224.0.0/11".parse().unwrap()),
    ];
    let (plan, _) = plan(&Request::new(1000, None, None), &facts).unwrap();
    let subnet = plan.stack.networks.default.ipam.config[0].subnet;
    assert!(
        subnet.hosts().count() > 1003 && "10.192.0.0/11".parse::<ipnet::Ipv4Net>().unwrap().contains(&subnet),
        "{subnet}"
    );
    assert!(plan.files.values().all(|content| content.len() < 1000 * 1024));
}

#[test]
fn a_subnet_is_free_and_from_the_swarms_pool_while_that_has_room() {
    let net = |text: &str| text.parse::<Ipv4Net>().unwrap();
    let pick = |pool: &str, used: &str, workers, seed| {
        let (mut facts, mut network) = (cluster([node("m", 4, 8)]), compose::Network::default());
        (facts.address_pools, facts.subnets) = (vec![net(pool)], vec![("other".into(), net(used))]);
        subnet::settle(&mut network, workers, Some(&facts), seed).map(|()| network.ipam.config.pop())
    };
    proptest!(seeded(), |(workers in 1..=1000_u32, seed: u64)| {
        for (pool, used, expected) in [
            ("10.0.0.0/8", "10.128.0.0/10", "10.192.0.0/10"),
            ("172.30.0.0/16", "172.30.0.0/17", "172.30.128.0/17"),
            ("172.30.0.0/30", "10.0.0.0/24", "10.128.0.0/9"),
        ] {
            let subnet = pick(pool, used, workers, seed).unwrap().unwrap().subnet;
            prop_assert!(net(expected).contains(&subnet) && subnet == subnet.trunc(), "{subnet}");
            prop_assert!(subnet::check_size(subnet, workers, 1).is_ok());
        }
    });
    assert_ne!(
        pick("10.0.0.0/8", "10.0.0.0/24", 1, 1).unwrap(),
        pick("10.0.0.0/8", "10.0.0.0/24", 1, 2).unwrap()
    );
    // With no free subnet, Swarm's own choice is still enough for a small run.
    assert_eq!(pick("10.0.0.0/8", "10.128.0.0/9", 1, 0).unwrap(), None);
    assert!(pick("10.0.0.0/8", "10.128.0.0/9", 300, 0).unwrap_err().to_string().contains("is free"));
}

#[test]
fn overrides_merge_as_in_compose_and_reach_the_xml() {
    let first = r#"
x-common: &common
  environment: [A=first, KEPT=$$1, TOKEN, "URL=https://me:${TOKEN}@host"]
  volumes: ["./in:/data:ro", "cifs:/shared"]
services:
  master: *common
  worker:
    <<: *common
    labels: ["token=$TOKEN"]
    ulimits: {nofile: 4096}
    env_file: vars.env
    shm_size: 1gb
    tmpfs: [/run/a, "/run/b:size=1m,mode=1770,noexec"]
    extra_hosts: {db: 192.0.2.7, six: "[::1]"}
    dns: 192.0.2.53
    cap_add: [sys_ptrace]
    sysctls: {net.core.somaxconn: 1024}
    deploy:
      resources:
        limits: {cpus: "1.5", memory: 1536m}
        reservations: {generic_resources: [{discrete_resource_spec: {kind: NVIDIA-GPU, value: 2}}]}
"#;
    let second = r#"
services:
  worker:
    environment: {A: "{{.second}}"}
    extra_hosts: [db=192.0.2.8]
    cap_add: [CAP_SYS_PTRACE, IPC_LOCK]
    volumes: [{type: tmpfs, target: /data, tmpfs: {size: 1m}}]
volumes:
  cifs: {x-compss-shared: true, driver_opts: {o: "username=me,password=hunter2", device: "//me:${TOKEN}@host"}}
networks:
  default: {driver_opts: {encrypted: ""}, ipam: {config: [{subnet: 10.9.0.0/24}]}}
"#;
    let request = overridden(Request::new(1, Some(4), None), &[first, second]).unwrap();
    let (plan, _) =
        plan(&request, &cluster([Node { generic: vec![("NVIDIA-GPU".into(), 2)], ..node("m", 4, 8) }]))
            .unwrap();
    let all = SAVED_FILES.map(|name| file(&plan, name)).join("\n");
    assert!(!all.contains("hunter2"));
    insta::assert_snapshot!(all);
}

#[test]
fn wrong_overrides_are_refused_by_name_and_line() {
    let bomb: String =
        (1..10).map(|n| format!("x-{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9))).collect();
    let files = [
        "services:\n  worker:\n    ports: ['80:80']\n    deploy:\n      replicas: 3\n  db: {}\nsecrets: {}",
        "services:\n  worker:\n    deploy: {placement: {constraints: [node.colour==red]}}",
        "services:\n  worker:\n    deploy: {resources: {limits: {memory: 8, cpus: many}}}",
        "services:\n  worker:\n    volumes: [data:/data]",
        "services:\n  worker:\n    labels: {runcompss-docker.run: mine}\n    environment: {A: $NOPE}",
        "services:\n  worker:\n    environment: !reset {}",
        "networks:\n  default:\n    ipam: {config: [{subnet: 10.9.0.0/28}]}",
        "services:\n  worker:\n    volumes:\n    - ~bob/d:/b\n    - /a:/a:nocopy",
        "services:\n  worker:\n    environment:\n      A:\u{a0}1",
        "services:\n  worker:\n    env_file: no.env\n    dns: dns.site\n    tmpfs: /a:exec\n    shm_size: lots",
        "services:\n  worker:\n    cap_add: [sys-nice]\n    extra_hosts:\n    - db\n    - db:far\n    - worker1:192.0.2.1",
        "services:\n\tworker: {}",
        "services: {}\nservices: {}",
        "services: {}\n---\nvolumes: {}",
        &format!("x-0: &a0 lol\n{bomb}"),
        &"[".repeat(100),
    ];
    let refusals =
        files.map(|text| overridden(Request::new(20, None, None), &[text]).err().expect(text).to_string());
    insta::assert_snapshot!(refusals.map(|text| text.trim_end().to_owned()).join("\n"));
}

proptest! {
    #![proptest_config(seeded())]

    /// The file is read back by another YAML library, and Compose's and Go's escapes are undone.
    #[test]
    fn any_text_survives_the_compose_file(word in r#"(\$|\{\{|\}\}|no|~|[\n\r\t '"\\:#&*\x01\x7f\u{85}\u{2028}\u{feff}]|\PC){0,8}"#) {
        let mut request = Request::new(1, None, None);
        request.application = vec![word.clone()];
        request.stack.services.master.environment.insert("A".into(), compose::Setting { value: word.clone(), private: false });
        let yaml = file(&plan(&request, &cluster([node("m", 4, 8)])).unwrap().0, COMPOSE_FILE);
        let master = &serde_yaml::from_str::<serde_yaml::Value>(&yaml).unwrap()["services"]["master"];
        let text = |value: &serde_yaml::Value| value.as_str().unwrap().to_owned();
        prop_assert_eq!(text(master["command"].as_sequence().unwrap().last().unwrap()), word.replace('$', "$$"));
        prop_assert_eq!(text(&master["environment"]["A"]).replace(r#"{{"{{"}}"#, "{{").replace("$$", "$"), word);
    }

    #[test]
    fn any_path_survives_the_xml(name in r#"(<|&|"|'|]]>|\PC){1,8}"#) {
        let mut request = Request::new(1, None, None);
        let path = format!("/{name}/");
        request.stack.services.worker.volumes.push(compose::Mount { source: path.clone(), target: path.clone(), shared: true, ..Default::default() });
        let xml = file(&plan(&request, &cluster([node("m", 4, 8)])).unwrap().0, "resources.xml");
        let read = roxmltree::Document::parse(&xml).unwrap();
        let disk = read.descendants().find(|element| element.has_tag_name("AttachedDisk")).unwrap();
        prop_assert_eq!((disk.attribute("Name"), disk.first_element_child().unwrap().text()), (Some(&*path), Some(&*path)));
    }
}
