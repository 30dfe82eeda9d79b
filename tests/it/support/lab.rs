//! The lab that `tests/lab/lab` has started around this process, and the faults that it can suffer.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::Cmd;

pub const HUB: &str = "10.77.0.1";
pub const MANAGER: &str = "10.77.0.11:2376";
pub const REGISTRY: &str = "10.77.0.1:5000";
pub const BASE: &str = "10.77.0.1:5000/base";
pub const PODMAN: u8 = 5;
pub const ROOTLESS: u8 = 6;

pub fn dir() -> PathBuf {
    std::env::var_os("LAB_DIR").expect("this test needs the lab: run tests/run").into()
}

pub fn socket(node: u8) -> String {
    format!("unix://{}/n{node}/sock", dir().display())
}

pub fn docker_on(node: u8, words: &str) -> Cmd {
    Cmd::new(Command::new("docker")).env("DOCKER_HOST", socket(node)).env("DOCKER_BUILDKIT", "0").words(words)
}

/// The Docker CLI on a node's own socket. It must succeed.
#[track_caller]
pub fn docker(node: u8, words: &str) -> String {
    docker_on(node, words).ok().stdout()
}

/// `docker stack rm` alone can find the network still in use by the tasks that it has just removed.
pub fn remove_stack(stack: &str) {
    docker(1, &format!("service rm {stack}_master {stack}_worker"));
    super::eventually("the tasks to go", || {
        docker_on(1, &format!("stack ps -q {stack}")).spawn().code() != Some(0)
    });
    docker(1, &format!("stack rm {stack}"));
}

pub fn sweep(name: &str, plain: u8) {
    let script = r#"docker -H "$1" service ls -q --filter "name=$0" | xargs -r docker -H "$1" service rm
                    docker -H "$1" ps -aq --filter "name=$0.*_(sender|keeper)" | xargs -r docker -H "$1" rm -f
                    docker -H "$2" ps -aq --filter "name=$0" | xargs -r docker -H "$2" rm -f"#;
    _ = Command::new("sh").args(["-c", script, name, &socket(1), &socket(plain)]).output();
}

static CLUSTER: RwLock<()> = RwLock::new(());

pub enum Turn {
    Shared { _guard: RwLockReadGuard<'static, ()> },
    Exclusive { _guard: RwLockWriteGuard<'static, ()> },
}

impl Turn {
    pub fn shared() -> Self {
        dir();
        Self::Shared { _guard: CLUSTER.read().unwrap_or_else(PoisonError::into_inner) }
    }

    pub fn exclusive() -> Self {
        dir();
        Self::Exclusive { _guard: CLUSTER.write().unwrap_or_else(PoisonError::into_inner) }
    }
}

/// A change to the lab that is undone when this is dropped, also by a failing test.
#[must_use]
pub struct Change(String);

impl Change {
    pub fn new(change: &str, undo: &str) -> Self {
        Cmd::new(Command::new("sh")).args(["-ec", change]).ok();
        Self(undo.to_owned())
    }

    /// `docker node update` with these flags, and then with those. The CLI reads the node and then
    /// writes it, and Swarm refuses that if it has changed the node's networks in between.
    pub fn node(name: &str, flags: &str, undo: &str) -> Self {
        let update = |flags| {
            let update = format!("docker -H {} node update {flags} {name}", socket(1));
            format!(
                r#"until said=$({update} 2>&1); do echo "$said" | grep 'out of sequence' || exit 1; done"#
            )
        };
        Self::new(&update(flags), &update(undo))
    }

    /// Makes the plain engine the manager of a Swarm of its own.
    pub fn swarm_of_one(flags: &str) -> Self {
        let swarm = format!("docker -H {} swarm", socket(4));
        Self::new(
            &format!("{swarm} init --advertise-addr 10.77.0.14 {flags}"),
            &format!("{swarm} leave --force"),
        )
    }

    /// An nftables rule on the packets that the hub, or a node, sends.
    pub fn firewall(host: &str, rule: &str) -> Self {
        let nft = format!("nsenter --net=/run/netns/{}-{host} nft", std::env::var("LAB").unwrap());
        let table = format!("inet fault{}", unique_number());
        let chain = format!("chain out {{ type filter hook output priority 0; {rule}; }};");
        Self::new(&format!("{nft} 'table {table} {{ {chain} }}'"), &format!("{nft} delete table {table}"))
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        let undone =
            Command::new("sh").args(["-c", &self.0]).output().is_ok_and(|output| output.status.success());
        assert!(undone || std::thread::panicking(), "cannot undo: {}", self.0);
    }
}

/// Good as a port, and as a group id that lets the firewall single out one client.
pub fn unique_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(20_000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}
