//! A run's addresses: the subnet that it gets, also right after another run.

use ipnet::Ipv4Net;

use crate::support::lab::Change;
use crate::support::*;

fn assert_within(range: &str, address: &str) {
    let address: std::net::Ipv4Addr = address.parse().unwrap();
    assert!(range.parse::<Ipv4Net>().unwrap().contains(&address), "{address} is not in {range}");
}

#[test]
#[ignore = "needs the lab"]
fn a_run_does_not_get_the_subnet_that_the_nodes_still_hold() {
    let case = Case::new();
    case.script("hostname -i");
    let addresses = [(); 2].map(|()| case.run(On::Swarm, "./app").ok().stdout());
    addresses.iter().for_each(|address| assert_within("10.128.0.0/9", address));
    assert_ne!(addresses[0], addresses[1]);
}

#[test]
#[ignore = "needs the lab"]
fn the_subnet_comes_from_the_pool_that_the_swarm_was_given() {
    let case = Case::alone();
    case.script("hostname -i");
    let _alone = Change::swarm_of_one("--default-addr-pool 172.30.0.0/16");
    assert_within("172.30.0.0/16", &case.run(On::Plain, "./app").ok().stdout());
    eventually("the run's containers to go", || case.running_containers() == 0);
}

#[test]
#[ignore = "needs the lab"]
fn a_named_subnet_is_awaited_from_an_ended_run_and_refused_from_a_live_one() {
    let case = Case::new();
    let on = |node: &str, subnet: &str| {
        let place =
            format!("{{worker: {{deploy: {{placement: {{constraints: [node.hostname == {node}]}}}}}}}}");
        let network = format!("{{default: {{ipam: {{config: [{{subnet: {subnet}}}]}}}}}}");
        case.write("net.yml", format!("services: {place}\nnetworks: {network}"));
        case.run(On::Swarm, "--compose-override=net.yml")
    };
    case.script("hostname -i; [ -z $1 ] || sleep 1000");
    on("n1", "10.99.8.0/24").arg("./app").ok();
    let live = on("n1", "10.99.8.0/24").words("./app stays").spawn().says("10.99.8.");
    on("n1", "10.99.8.0/25").arg("./app").exits(125).says("overlaps the network compss-");
    live.signal(nix::sys::signal::SIGTERM).exits(143);

    // The manager cannot see what another node holds.
    let network = format!("docker -H {} network", lab::socket(2));
    let _held =
        Change::new(&format!("{network} create --subnet 10.99.9.0/24 held"), &format!("{network} rm held"));
    on("n2", "10.99.9.0/24").arg("./app").exits(125).says("its node has another network in the run's subnet");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn containers_are_taken_off_a_plain_engines_network_before_any_is_removed() {
    let case = Case::new();
    case.push_with_slow_workers("sleep 1000");
    // Workers that have no link do not follow their master at once, so all of them are ours to take off.
    let starting = case.run(On::Plain, "--w=3 ./app").env("RUST_LOG", "debug").spawn().says("/logs");
    let trace = starting.signal(nix::sys::signal::SIGINT).exits(130).stderr();
    let (before, after) = trace.split_once("method=DELETE").unwrap();
    assert!(before.matches("/disconnect").count() >= 3 && !after.contains("/disconnect"), "{trace}");
    case.assert_clean();
}

#[test]
#[ignore = "needs the lab"]
fn a_network_that_docker_has_miscounted_is_explained_and_holds_up_nothing_else() {
    let case = Case::alone();
    case.script("true");
    let mut runs = [(); 2].map(|()| {
        case.run(On::Plain, "--keep ./app").ok();
        case.run_json()["run"].as_str().unwrap().to_owned()
    });
    runs.sort();
    let stuck = docker(4, &format!("network ls -q --filter name={}", runs[0]));
    let engine = servers::serve("127.0.0.1", move |client| match servers::read_head(&client)? {
        head if head.starts_with("DELETE") && head.contains(&stuck) => {
            servers::respond(&client, "403 Forbidden", r#"{"message": "network has active endpoints"}"#)
        }
        head => servers::pass_on(client, &head, &lab::socket(4)),
    });
    let said = case.rcd(&format!("prune --s={engine}")).env("DOCKER_TLS_VERIFY", "").exits(125);
    assert!(
        said.says(&format!("cannot remove run {}", runs[0]))
            .says("restart dockerd")
            .stdout()
            .contains(&runs[1])
    );
    case.manage(On::Plain, &format!("prune {}", runs[0])).ok();
    case.assert_clean();
}
