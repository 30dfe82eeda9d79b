//! `--data`, and the cache on each node.

use crate::support::*;

/// The files of that name in the caches of the Swarm's nodes.
fn copies(case: &Case, name: &str) -> usize {
    let volumes = lab::dir().join("n[123]/data/volumes/runcompss-docker-{data,node}-*");
    case.sh(&format!("find {} -name {name} -type f 2>/dev/null || true", volumes.display())).lines().count()
}

#[test]
#[ignore = "needs the lab"]
fn data_is_a_read_only_directory_in_every_container_on_every_route_and_never_comes_back() {
    let mut case = Case::new();
    let look = "#!/bin/bash\necho $(find ../data inside -type f | sort) $(cat ../data/deep/b /in/{{.X}}/one.csv one.csv)\n\
                for file in ../data/a ../data/new one.csv; do ! (echo x >>$file) 2>/dev/null || echo wrote $file; done";
    case.add("look", look).add("inside/c", "c").add("one.csv", "1").write("data/a", "a").write("far/b", "b");
    case.sh("ln -s ../far data/deep");
    case.script(r#"./look; ssh worker1 "cd $PWD; ./look; echo >made""#);
    let flags = format!(
        "--data=data --data={0}/inside --data={0}/one.csv --data={0}/one.csv:/in/{{{{.X}}}}/one.csv ./app",
        case.name
    );
    let mut hashes = Vec::new();
    for (node, route) in
        [(4, "sent"), (4, "image"), (4, "engine"), (lab::PODMAN, "engine"), (lab::ROOTLESS, "engine")]
    {
        case.use_engine(node);
        let run = match route {
            "sent" => case.send(&flags),
            "image" => case.run(On::Swarm, &flags),
            _ => case.manage(On::Plain, &format!("--w=1 --c={} {flags}", case.name)),
        };
        let said = run.ok().never_said("warning");
        assert!(route != "engine" || !said.stderr().contains("manager"), "{}", said.stderr());
        assert_eq!(
            said.stdout(),
            ["../data/a ../data/deep/b inside/c b11"; 2].join("\n"),
            "{route} on {node}"
        );
        assert_eq!(
            case.sh("ls *-results/t* | grep -v '.xml' | xargs"),
            "Dockerfile app look made",
            "{route} on {node}"
        );
        let data = case.run_json()["data"].clone();
        assert_eq!((data[0]["path"].as_str(), &data[0]["size"]), (case.path("data").to_str(), &2.into()));
        hashes.push(data[0]["hash"].to_string());
        case.assert_clean();
    }
    assert!(hashes.iter().all(|hash| *hash == hashes[0]));
}

#[test]
#[ignore = "needs the lab"]
fn a_killed_masters_results_have_no_data() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\necho >made; echo working; sleep 100")
        .add("inside/c", "c")
        .add("one.csv", "1");
    let words = format!("--w=1 --c={0} --data={0}/inside --data={0}/one.csv ./app", case.name);
    let running = case.manage(On::Plain, &words).spawn().says("working");
    case.kill("master");
    running.exits(125);
    assert_eq!(case.sh("ls *-results/t* | grep -v '.xml' | xargs"), "Dockerfile app made");
}

#[test]
#[ignore = "needs the lab"]
fn each_node_gets_data_once_a_live_run_keeps_its_version_and_prune_empties_every_node() {
    let case = Case::alone();
    let marker = format!("{}.marker", case.name);
    case.add("app", format!("#!/bin/sh\n[ -z \"$1\" ] || {GATE}\nssh worker6 cat $PWD/../data/{marker}"));
    case.write("data/large", noise("data", 20 << 20)).write(format!("data/{marker}"), "first");
    let received = || {
        let bytes = |node| {
            case.sh(&format!(
                "ip -n {}-n{node} -s link show eth0 | awk 'NR==4 {{print $1}}'",
                std::env::var("LAB").unwrap()
            ))
        };
        [1, 2, 3].map(|node| bytes(node).parse::<u64>().unwrap() >> 20)
    };
    let megabytes_in = |run: &dyn Fn()| {
        let before = received();
        run();
        [0, 1, 2].map(|node| received()[node] - before[node])
    };
    let run = |words: &str| case.send(&format!("--w=6 --data=data {words}"));
    let first = megabytes_in(&|| assert_eq!(run("./app").ok().stdout(), "first"));
    assert!(first.iter().all(|it| (20..39).contains(it)), "{first:?}");
    let again = megabytes_in(&|| _ = run("./app").ok().never_said("of data to the manager"));
    assert!(again.iter().all(|it| *it < 19), "{again:?}");

    let id = run("--detach ./app wait").ok().stdout();
    let master = case.container("master");
    for version in ["second", "third"] {
        case.write(format!("data/{marker}"), version);
        assert_eq!(run("./app").ok().stdout(), version);
        // Until Swarm has removed a run's containers, they hold its data.
        let names =
            |node| docker(node, &format!("ps -a --format {{{{.Names}}}} -f name=compss-{}-", case.name));
        eventually("the run to go", || (1..=3).all(|node| names(node).lines().all(|it| it.contains(&id))));
    }
    assert_eq!(copies(&case, &marker), 6, "the third version takes the second's data volume");
    case.manage(On::Swarm, "prune").ok().never_said("warning");
    assert_eq!(copies(&case, &marker), 3);
    docker(master.0, &format!("exec {} touch /tmp/go", master.1));
    assert_eq!(case.manage(On::Swarm, &format!("attach {id}")).ok().stdout(), "first");
    case.assert_clean();

    let paused = lab::Change::node("n3", "--availability pause", "--availability active");
    case.manage(On::Swarm, "prune").ok().says("the cache on n3 was not emptied: it is paused");
    drop(paused);
    case.manage(On::Swarm, "prune").ok().never_said("warning");
    assert_eq!((copies(&case, &marker), copies(&case, "marker")), (0, 0));
    assert_eq!(docker(1, "volume ls -qf label=runcompss-docker.cache") + &docker(1, "service ls -q"), "");
}

#[test]
#[ignore = "needs the lab"]
fn runs_that_start_together_each_get_their_own_data() {
    let case = Case::new();
    case.add("app", "#!/bin/sh\ncat /in/whose; ssh worker1 cat /in/whose");
    let runs = ["a", "b", "c", "a"].map(|name| case.write(format!("{name}/whose"), name).path(name));
    let runs = runs.iter().zip(1..).map(|(data, number)| {
        case.send(&format!("--data={}:/in --results-dir=out{number} ./app", data.display())).spawn()
    });
    let said: Vec<_> = runs.collect::<Vec<_>>().into_iter().map(|run| run.exits(0).stdout()).collect();
    assert_eq!(said, ["aa", "bb", "cc", "aa"]);
}

#[test]
#[ignore = "needs the lab"]
fn a_node_whose_disk_is_full_is_named() {
    let case = Case::alone();
    case.add("app", "#!/bin/sh\necho ran").add("large", noise("large", 3 << 20));
    let (on_node, cache) = (format!("docker -H {} volume", lab::socket(2)), "runcompss-docker-node-cache");
    let remove = format!("until {on_node} rm -f {cache}; do sleep 0.2; done");
    let _small = lab::Change::new(
        &format!("{remove}; {on_node} create -o type=tmpfs -o device=tmpfs -o o=size=1m {cache}"),
        &remove,
    );
    case.write("n2.yml", "services: {worker: {deploy: {placement: {constraints: [node.hostname == n2]}}}}");
    let said = case.send("--compose-override=n2.yml ./app").exits(125);
    assert_eq!(said.says("worker1 on n2").says("disk has no room").says("prune").stdout(), "");
}

#[test]
fn data_that_cannot_be_placed_is_refused_before_anything_is_reached() {
    let case = Case::offline();
    case.write("data/a", "").write("data/deep/b", "");
    for (flags, cause) in [
        ("--data=nope", "is not a file or a directory on this machine"),
        ("--data=data:/in:ro", "always read-only"),
        ("--data=s3://bucket/x", "download it first"),
        ("--data=.", "would cover the context"),
        ("--data=data:/usr", "the containers need that path"),
        ("--data=data --data=data/deep", "lies inside the read-only"),
    ] {
        case.rcd(&format!("--w=1 --c={} {flags} app.py", case.name)).exits(2).says(cause);
    }
}
