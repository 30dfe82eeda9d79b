//! The harness. A `Case` is one user, in a directory of their own, with an application.

pub mod fake_engine;
pub mod fake_registry;
pub mod lab;
pub mod process;
pub mod registry;
pub mod servers;
pub mod wheels;

use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

pub use lab::{BASE, HUB, MANAGER, REGISTRY, docker};
pub use process::{Cmd, Running};
use serde_json::Value;
use tempfile::TempDir;

pub const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum On {
    Swarm,
    /// The Swarm, with the master on a node whose API is closed to us.
    FarSwarm,
    Plain,
}

pub struct Case {
    dir: TempDir,
    /// The context's name, which is unique among tests, and so are the names of its runs' objects.
    pub name: String,
    turn: Option<lab::Turn>,
    /// The node of `On::Plain`.
    plain: u8,
    began: Instant,
}

impl Case {
    /// With no Docker in reach.
    pub fn offline() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = format!("t{}x{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let case =
            Self { dir: tempfile::tempdir().unwrap(), name, turn: None, plain: 4, began: Instant::now() };
        fs::create_dir(case.context()).unwrap();
        case
    }

    pub fn new() -> Self {
        Self::offline().with(lab::Turn::shared())
    }

    /// For a test that changes the cluster, or looks at all of it. tests/run finds such a test by this call in its
    /// first line, and runs it in a second lab.
    pub fn alone() -> Self {
        Self::offline().with(lab::Turn::exclusive())
    }

    /// With another engine for `On::Plain`, such as `lab::PODMAN`.
    pub fn with_engine(node: u8) -> Self {
        let mut case = Self::new();
        case.plain = node;
        case
    }

    pub fn use_engine(&mut self, node: u8) {
        self.plain = node;
    }

    fn with(mut self, turn: lab::Turn) -> Self {
        (self.turn, self.began) = (Some(turn), Instant::now());
        self
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn context(&self) -> PathBuf {
        self.path(&self.name)
    }

    pub fn image(&self) -> String {
        format!("{REGISTRY}/{}", self.name)
    }

    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> &Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, &content).unwrap();
        if content.as_ref().starts_with(b"#!") {
            fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
        }
        self
    }

    /// A file in the context directory.
    pub fn add(&self, name: &str, content: impl AsRef<[u8]>) -> &Self {
        self.write(self.context().join(name), content)
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        let path = self.path(name);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    }

    /// Makes `./app` a bash script, and pushes the image.
    pub fn script(&self, body: &str) -> &Self {
        self.add("app", format!("#!/bin/bash\n{body}\n")).push()
    }

    pub fn push(&self) -> &Self {
        self.gen_image("").ok();
        self
    }

    /// Builds a base image from Dockerfile lines on the test base, in the plain engine.
    pub fn base(&self, lines: &str) -> String {
        let name = format!("{}-base", self.image());
        self.write("base/Dockerfile", format!("FROM {BASE}\n{lines}\n"));
        docker(4, &format!("build -q --network=none -t {name} {}", self.path("base").display()));
        docker(4, &format!("push -q {name}"));
        name
    }

    /// Pushes the image, on a base whose workers run these lines of sh before their agent starts.
    pub fn push_with_slow_workers(&self, lines: &str) -> &Self {
        self.write("base/gzip", before_agent(lines));
        self.gen_image("--image-base").arg(self.base("COPY gzip /usr/local/bin/")).ok();
        self
    }

    /// Any program, in this case's directory, with a clean Docker set-up and the lab's TLS files.
    pub fn command(&self, program: &str, words: &str) -> Cmd {
        let mut command = Command::new(program);
        let binaries = Path::new(env!("CARGO_BIN_EXE_runcompss-docker")).parent().unwrap();
        command.current_dir(self.dir.path()).env_clear();
        command.env(
            "PATH",
            format!(
                "{}:{}:{}",
                self.path("bin").display(),
                binaries.display(),
                std::env::var("PATH").unwrap()
            ),
        );
        command.env("HOME", self.dir.path()).env("DOCKER_HOST", "unix:///no/engine");
        if self.turn.is_some() {
            command.env("DOCKER_TLS_VERIFY", "1").env("DOCKER_CERT_PATH", lab::dir().join("certs"));
            command.env("COMPSS_IMAGE_BASE", BASE).env("COMPSS_INSECURE_REGISTRIES", REGISTRY);
        }
        Cmd::new(command).words(words)
    }

    pub fn sh(&self, script: &str) -> String {
        self.command("bash", "-euc").arg(script).ok().stdout()
    }

    pub fn gen_image(&self, words: &str) -> Cmd {
        self.command("compss_docker_gen_image", &format!("--c={} --i={} {words}", self.name, self.image()))
    }

    pub fn rcd(&self, words: &str) -> Cmd {
        self.command("runcompss-docker", words)
    }

    /// `runcompss-docker WORDS` for a subcommand.
    pub fn manage(&self, on: On, words: &str) -> Cmd {
        match on {
            On::Plain => self.rcd(words).env("DOCKER_HOST", lab::socket(self.plain)),
            _ => self.rcd(&format!("{words} --s={MANAGER}")),
        }
    }

    /// Runs this case's image, with one worker unless `words` says otherwise.
    pub fn run(&self, on: On, words: &str) -> Cmd {
        let command = self.manage(on, &format!("--w=1 --i={}", self.image()));
        if on == On::FarSwarm {
            self.write(
                "far.yml",
                "services: {master: {deploy: {placement: {constraints: [node.hostname == n2]}}}}",
            );
            return command.arg("--compose-override=far.yml").words(words);
        }
        command.words(words)
    }

    /// Runs this case's context on the Swarm, with no registry.
    pub fn send(&self, words: &str) -> Cmd {
        self.manage(On::Swarm, &format!("--w=1 --c={}", self.name)).words(words)
    }

    /// The volumes in which a node keeps this case's context.
    pub fn caches(&self, node: u8) -> Vec<String> {
        let filters = format!("-f label=runcompss-docker.cache -f name=context-{}-", self.name);
        docker(node, &format!("volume ls -q {filters}")).lines().map(str::to_owned).collect()
    }

    /// `runcompss-docker WORDS` on a terminal and on the Swarm. `terminal.py` has the steps.
    pub fn on_terminal(&self, steps: &[&str], words: &str) -> Cmd {
        let user = self.command("python3", &format!("{ROOT}/tests/it/support/terminal.py")).args(steps);
        user.words(&format!("-- runcompss-docker {words}")).env("DOCKER_HOST", format!("tcp://{MANAGER}"))
    }

    /// The page's document once headless Chromium has run it for that long, on its own clock.
    pub fn browse(&self, address: &str, seconds: u32) -> String {
        let flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
                     --enable-logging=stderr --dump-dom";
        let browser = self.command("chromium", flags).arg(format!("--virtual-time-budget={seconds}000"));
        // A script that fails, or anything that the page's policy refuses, shows on the console.
        browser.arg(address).ok().never_said(":CONSOLE").stdout()
    }

    pub fn result_path(&self, name: &str) -> PathBuf {
        self.path(format!("{}-results", self.name)).join(name.replace("CTX", &self.name))
    }

    /// A file of the results; `CTX` stands for the context's folder.
    pub fn result(&self, name: &str) -> String {
        self.read(self.result_path(name))
    }

    pub fn run_json(&self) -> Value {
        serde_json::from_str(&self.result("run.json")).unwrap()
    }

    /// The node and id of each running container called `master`, `worker1`, ..., newest first:
    /// an earlier run's may still be on its way out.
    fn containers(&self, hostname: &str) -> Vec<(u8, String)> {
        let mut found = Vec::new();
        for node in [1, 2, 3, self.plain] {
            for id in docker(node, &format!("ps -q --filter name=compss-{}-", self.name)).lines() {
                let mut inspect =
                    lab::docker_on(node, "inspect -f '{{.Config.Hostname}} {{.Created}}'").arg(id).spawn();
                inspect.code();
                if let Some(created) = inspect.stdout().strip_prefix(&format!("{hostname} ")) {
                    found.push((created.to_owned(), (node, id.to_owned())));
                }
            }
        }
        found.sort();
        found.into_iter().rev().map(|(_, container)| container).collect()
    }

    /// The newest, so ask before starting a second run.
    pub fn container(&self, hostname: &str) -> (u8, String) {
        self.containers(hostname).into_iter().next().unwrap_or_else(|| panic!("{hostname} is not running"))
    }

    pub fn kill(&self, hostname: &str) {
        let (node, id) = self.container(hostname);
        docker(node, &format!("kill {id}"));
    }

    /// Kills it behind Docker's back. A plain engine takes `docker kill` as a wish that it stay down.
    pub fn crash(&self, hostname: &str) {
        let (node, id) = self.container(hostname);
        self.sh(&format!("kill -KILL {}", docker(node, &format!("inspect -f {{{{.State.Pid}}}} {id}"))));
    }

    /// Lets an application that waits with `GATE` go on.
    pub fn open_gate(&self) {
        for (node, id) in self.containers("master") {
            lab::docker_on(node, &format!("exec -d {id} touch /tmp/go")).spawn().code();
        }
    }

    pub fn running_containers(&self) -> usize {
        [1, 2, 3, self.plain]
            .into_iter()
            .map(|node| docker(node, &format!("ps -q --filter name=compss-{}-", self.name)).lines().count())
            .sum()
    }

    /// Services, configs and secrets must be gone at once; Docker takes a moment over the rest.
    pub fn assert_clean(&self) {
        let left = |node, kinds: &[&str]| -> Vec<String> {
            let list = |kind: &&str| docker(node, &format!("{kind} --filter label=runcompss-docker.run"));
            kinds
                .iter()
                .map(list)
                .flat_map(|table| table.lines().map(str::to_owned).collect::<Vec<_>>())
                .filter(|row| row.contains(&format!("compss-{}-", self.name)))
                .collect()
        };
        assert_eq!(
            left(1, &["service ls", "config ls", "secret ls", "ps -af name=_sender -f name=_keeper"]),
            [""; 0]
        );
        assert_eq!(left(self.plain, &["ps -a", "network ls", "volume ls"]), [""; 0]);
        // Podman fails a listing during which another test removes an image.
        let mut images = String::new();
        eventually("a list of images", || {
            let mut listing = lab::docker_on(self.plain, "images --format {{.Repository}}").spawn();
            let is_whole = listing.code() == Some(0);
            images = listing.stdout();
            is_whole
        });
        assert!(
            !images.lines().any(|it| it.ends_with(&format!("runcompss-docker/{}", self.name))),
            "{images}"
        );
        eventually("the run's containers and network to go", || {
            (1..=3).all(|node| left(node, &["ps -a", "network ls"]).is_empty())
        });
    }
}

impl Drop for Case {
    /// A failed test must not leave its runs to slow the others down.
    fn drop(&mut self) {
        if std::thread::panicking() && self.turn.is_some() {
            lab::sweep(&format!("compss-{}-", self.name), self.plain);
        }
        // tests/run prints the slowest.
        if let Some(file) = std::env::var_os("TEST_TIMES") {
            let line = format!(
                "{} {}\n",
                self.began.elapsed().as_secs(),
                std::thread::current().name().unwrap_or("-")
            );
            _ = fs::File::options()
                .create(true)
                .append(true)
                .open(file)
                .and_then(|mut it| it.write_all(line.as_bytes()));
        }
    }
}

/// In a script: waits for `Case::open_gate`.
pub const GATE: &str = "until [ -e /tmp/go ]; do sleep 0.1; done";

/// As /usr/local/bin/gzip, this has each container but the master run those lines of sh before its agent starts.
pub fn before_agent(lines: &str) -> String {
    format!("#!/bin/sh\ncase $(hostname) in master) ;; *) {lines} ;; esac\nexec /usr/bin/gzip \"$@\"")
}

/// The bytes that every run sends to the manager for the agent, in base64.
pub fn agent_upload(case: &Case) -> u64 {
    case.rcd("--dry-run --w=1 --i=a/b --c=/sized App").ok();
    case.sh("cat sized-compose/agent-$(uname -m).* | base64 -w0 | wc -c").parse().unwrap()
}

/// The limit only ends a test that has already failed.
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(180), "gave up waiting for {what}");
        std::thread::sleep(
            Duration::from_millis(50).max(began.elapsed() / 10).min(Duration::from_millis(500)),
        );
    }
}

/// Bytes that do not compress, the same on every run.
pub fn noise(seed: &str, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(seed.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
