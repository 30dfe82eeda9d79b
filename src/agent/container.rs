//! What the master and a worker have in common: the checks of the image, and the set-up of their container.

use std::collections::HashMap;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;
use std::{fs, io};

use anyhow::{Context, Result};
use rustix::process::{self, Pid, Resource, Rlimit};
use signal_hook::consts::{SIGCHLD, SIGINT, SIGTERM, SIGUSR1};
use signal_hook::iterator::Signals;

use super::connection::Key;
use super::environment::{Environment, find_tool, is_program};
use super::files::Scope;
use super::layout::Layout;
use super::processes::Processes;
use super::provisioning::EntryGuard;
use super::ssh;
use crate::protocol::{ASSERTS_FILE, Failure, MissingParts, Settings};

pub const RUNCOMPSS: &str = "/opt/COMPSs/Runtime/scripts/user/runcompss";
const ADAPTORS: &str = "/opt/COMPSs/Runtime/adaptors";
const USUAL_OPEN_FILES: u64 = 65_536;
const MAX_OPEN_FILES: u64 = 524_288;

pub struct Container {
    pub began: Instant,
    pub layout: Layout,
    pub settings: Settings,
    pub key: Key,
    pub bash: PathBuf,
    pub environment: Environment,
    pub processes: Arc<Processes>,
    login_environment: OnceLock<Environment>,
    /// The process group of each program that `exec` runs, by its token.
    pub exec_groups: Mutex<HashMap<String, Pid>>,
    /// The entries of the node's cache that the application uses.
    pub held: Mutex<Vec<EntryGuard>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    /// SIGUSR1, from a client.
    Stop,
    /// SIGTERM or SIGINT, from Docker.
    Terminate,
    ChildEnded,
}

impl Container {
    /// `on_signal` is called on a thread of its own.
    pub fn set_up(
        layout: Layout,
        settings: Settings,
        on_signal: impl Fn(Signal) + Send + 'static,
    ) -> Result<Self> {
        let processes = Arc::new(Processes::adopt_orphans());
        let (mut signals, reaper) = (Signals::new([SIGCHLD, SIGINT, SIGTERM, SIGUSR1])?, processes.clone());
        super::spawn(move || {
            for signal in &mut signals {
                reaper.reap();
                on_signal(match signal {
                    SIGCHLD => Signal::ChildEnded,
                    SIGUSR1 => Signal::Stop,
                    _ => Signal::Terminate,
                });
            }
        });
        if !settings.keeps_open_files_limit {
            _ = process::setrlimit(
                Resource::Nofile,
                open_files(process::getrlimit(Resource::Nofile).maximum),
            );
        }
        for (path, target) in &settings.links {
            _ = add_link(&layout.at(path), target.as_ref()); // an existing path in the image is kept
        }
        if fs::copy(layout.given(ASSERTS_FILE), layout.state(ASSERTS_FILE)).is_ok() {
            fs::set_permissions(layout.state(ASSERTS_FILE), fs::Permissions::from_mode(0o755))?;
        }
        let bash = find_tool(&layout, "bash").unwrap_or_default();
        Ok(Self {
            began: Instant::now(),
            key: Key::read(&layout)?,
            environment: Environment::of_run(&layout, &bash, &processes),
            login_environment: OnceLock::new(),
            exec_groups: Mutex::default(),
            held: Mutex::default(),
            layout,
            settings,
            bash,
            processes,
        })
    }

    pub fn context(&self) -> PathBuf {
        self.layout.at(&self.settings.context)
    }

    pub fn scope(&self, directory: PathBuf) -> Scope<'_> {
        Scope {
            layout: &self.layout,
            directory,
            left_out: Vec::new(),
            only_changes: false,
            is_from_image: false,
        }
    }

    pub fn login_environment(&self) -> &Environment {
        self.login_environment
            .get_or_init(|| self.environment.for_login(&self.layout, &self.bash, &self.processes))
    }

    /// Call this once the set-up, the packages and the context are in place, since they may add what the base image
    /// lacks.
    pub fn finish_set_up(&self) -> Result<(), Failure> {
        self.check_image()?;
        let installed = ssh::install(&self.layout).context("cannot set ssh up");
        installed.inspect_err(|error| eprintln!("{error:#}")).map_err(|_| Failure::CannotStart)
    }

    fn check_image(&self) -> Result<(), Failure> {
        let adaptors = self.layout.at(ADAPTORS);
        let has_python = |name: &String| match name.contains('/') {
            true if name.starts_with('/') => is_program(&self.layout.at(name)),
            true => is_program(&self.context().join(name)),
            false => self.environment.find(name).is_some(),
        };
        let lacking = MissingParts {
            nio_adaptor: adaptors.is_dir() && !adaptors.join("nio").is_dir(),
            python: !self.settings.python.as_ref().is_none_or(has_python),
        };
        let checks = [
            (is_program(&self.bash), Failure::NoBash),
            (self.context().is_dir(), Failure::NoContext),
            (is_program(&self.layout.at(RUNCOMPSS)), Failure::NoRuncompss),
            (lacking == MissingParts::default(), Failure::Lacks(lacking)),
        ];
        checks.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, failure)| Err(failure))
    }

    /// How many processes the kernel has killed for lack of memory. On a rootless engine the cgroup may be older
    /// than the container, so only a rise counts.
    pub fn memory_kills(&self) -> u64 {
        let count = |file| {
            let text = fs::read_to_string(self.layout.at(file)).ok()?;
            text.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
        };
        count("/sys/fs/cgroup/memory.events")
            .or_else(|| count("/sys/fs/cgroup/memory/memory.oom_control"))
            .unwrap_or(0)
    }
}

pub fn add_link(path: &Path, target: &Path) -> io::Result<()> {
    path.parent().map(fs::create_dir_all).transpose()?;
    symlink(target, path)
}

/// Chooses the limit on open files. Some engines allow 2^30, and Java 8 aborts when it allocates a table of that size.
/// Other engines start at 1,024. A limit in the service's spec would fail on a node that allows less, so the agent sets
/// the limit itself.
fn open_files(allowed: Option<u64>) -> Rlimit {
    let maximum = allowed.unwrap_or(u64::MAX).min(MAX_OPEN_FILES);
    Rlimit { current: Some(maximum.min(USUAL_OPEN_FILES)), maximum: Some(maximum) }
}

#[test]
fn an_engines_huge_limit_on_open_files_is_lowered_and_a_small_one_is_used_in_full() {
    let limits =
        [None, Some(1 << 30), Some(4096)].map(open_files).map(|it| it.current.zip(it.maximum).unwrap());
    assert_eq!(limits, [(65_536, 524_288), (65_536, 524_288), (4096, 4096)]);
}
