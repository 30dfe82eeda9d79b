//! A run whose containers are directories, and whose agents are ordinary processes on loopback.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};

use crate::agent::container::RUNCOMPSS;
use crate::agent::files::Packer;
use crate::plan::agents;
use crate::plan::compose::Stack;
use crate::protocol::exec::{Exec, Purpose};
use crate::protocol::log::{Channel, Frame};
use crate::protocol::{FILES_DIR, GATHERED_DIR, Handover, KEY_FILE, MASTER, MasterSettings, Role, Settings};
use crate::results::{Assembly, Remarks};
use crate::run::log::Decoder;
use crate::transfer::Part;

/// A generous timeout, which only ends a test that has already failed.
pub const TIMEOUT: Duration = Duration::from_secs(120);
/// In a script: `on N COMMAND` runs in the context of a worker, and `gate` waits for `Rig::open_gate`.
/// It also ends once the rig is deleted, which can happen before it has seen the gate open.
const HELPERS: &str = r#"on() { ssh worker$1 "cd app; $2"; }; gate() { while [ -d ~ ] && [ ! -e ~/go ]; do sleep 0.02; done; }"#;

pub struct Rig {
    disk: tempfile::TempDir,
    pub settings: Settings,
    pub master: MasterSettings,
    agents: Vec<(String, Child)>,
    log: Option<mpsc::Receiver<Frame>>,
    /// The frames that have been read from the log so far.
    pub frames: Vec<Frame>,
}

/// A free port below the kernel's ephemeral range, and apart from the ports of other test processes.
fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let next = || 10_000 + (std::process::id() % 200) as u16 * 50 + NEXT.fetch_add(1, Relaxed);
    std::iter::repeat_with(next).find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
    fs::create_dir_all(path.as_ref().parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}

impl Rig {
    pub fn new(workers: u32) -> Self {
        let master = MasterSettings {
            workers,
            max_workers: None,
            min_workers: None,
            timeout: None,
            handover: Handover::Container,
            log_dir: "../logs".into(),
            dismisses_one_by_one: false,
            test_timeout: None,
        };
        let settings =
            Settings { context: "/app".into(), port: free_port(), start_timeout: 100, ..Settings::default() };
        let rig = Self {
            disk: tempfile::tempdir().unwrap(),
            settings,
            master,
            agents: Vec::new(),
            log: None,
            frames: Vec::new(),
        };
        let own = agents::EMBEDDED.iter().filter(|(machine, _)| *machine == std::env::consts::ARCH);
        let agent = agents::add(&mut Stack::template(), &own.copied().collect::<Vec<_>>());
        for name in rig.names().into_iter().chain(["stop".into()]) {
            agent.iter().for_each(|(part, bytes)| write(rig.at(&name, FILES_DIR).join(part), bytes));
            write(rig.at(&name, FILES_DIR).join("launch.sh"), agents::LAUNCH_SCRIPT);
            write(rig.at(&name, FILES_DIR).join(KEY_FILE), "the run's secret");
            write(rig.at(&name, "/etc/hostname"), &name);
            write(rig.at(&name, "/etc/hosts"), format!("127.0.0.1 {}", rig.names().join(" ")));
            write(rig.at(&name, RUNCOMPSS), format!("{HELPERS}\neval \"$1\""));
            fs::set_permissions(rig.at(&name, RUNCOMPSS), fs::Permissions::from_mode(0o755)).unwrap();
            fs::create_dir(rig.at(&name, "/app")).unwrap();
        }
        rig
    }

    pub fn names(&self) -> Vec<String> {
        [MASTER.into()].into_iter().chain(crate::plan::worker_names(self.master.workers)).collect()
    }

    /// A path in that container, or on the user's machine for "client".
    pub fn at(&self, container: &str, path: &str) -> PathBuf {
        self.disk.path().canonicalize().unwrap().join(container).join(path.trim_start_matches('/'))
    }

    /// Adds a file to the context, both in every container and on the user's machine.
    pub fn add(&self, path: &str, content: &str) -> &Self {
        self.names()
            .iter()
            .map(String::as_str)
            .chain(["client"])
            .for_each(|it| write(self.at(it, "app").join(path), content));
        self
    }

    fn command(&self, container: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .env("PATH", "/usr/bin:/bin")
            .env("HOME", self.at(container, ""))
            .stdin(Stdio::null());
        command
    }

    pub fn launch(&mut self, name: &str, role: Role, arguments: &[&str]) {
        let mut command = self.command(name, "sh");
        command
            .arg(self.at(name, FILES_DIR).join("launch.sh"))
            .arg(Settings { role, ..self.settings.clone() }.to_json());
        self.agents.push((name.into(), command.args(arguments).stdout(Stdio::piped()).spawn().unwrap()));
    }

    /// Starts the master and the workers, with that bash script as the application.
    pub fn start(&mut self, script: &str) -> &mut Self {
        self.launch(MASTER, Role::Master(self.master.clone()), &[script]);
        let (stdout, (frames, log)) = (self.agents[0].1.stdout.take().unwrap(), mpsc::channel());
        thread::spawn(move || {
            let mut decoder = Decoder::default();
            for line in BufReader::new(stdout).lines().map(|line| line.unwrap() + "\n") {
                assert!(line.len() < 16 << 10, "Docker would split a line");
                _ = frames.send(decoder.decode(line.as_bytes()).unwrap().unwrap());
            }
        });
        self.log = Some(log);
        self.names()[1..].iter().for_each(|name| self.launch(name, Role::Worker(Default::default()), &[]));
        self
    }

    #[track_caller]
    pub fn await_frame(&mut self, is_it: impl Fn(&Frame) -> bool) -> &mut Self {
        let deadline = Instant::now() + TIMEOUT;
        while !self.frames.iter().any(&is_it) {
            match self.log.as_ref().unwrap().recv_timeout(deadline.saturating_duration_since(Instant::now()))
            {
                Ok(frame) => self.frames.push(frame),
                Err(_) => {
                    panic!("the log has no such frame: {:?}\n{}", self.events(), self.text(Channel::Stderr))
                }
            }
        }
        self
    }

    /// Waits for the application's first output on stdout, which a script prints to signal that it has reached a point.
    pub fn await_output(&mut self) -> &mut Self {
        self.await_frame(|frame| matches!(frame, Frame::Data(Channel::Stdout, _)))
    }

    pub fn events(&self) -> Vec<&Frame> {
        self.frames
            .iter()
            .filter(|frame| !matches!(frame, Frame::Data(..) | Frame::Tasks(..) | Frame::Tick))
            .collect()
    }

    pub fn bytes(&self, wanted: Channel) -> Vec<u8> {
        let of = |frame: &Frame| match frame {
            Frame::Data(channel, bytes) if *channel == wanted => bytes.clone(),
            _ => Vec::new(),
        };
        self.frames.iter().flat_map(of).collect()
    }

    pub fn text(&self, channel: Channel) -> String {
        String::from_utf8_lossy(&self.bytes(channel)).into()
    }

    pub fn open_gate(&mut self) -> &mut Self {
        write(self.at(MASTER, "go"), "");
        self
    }

    /// The most recently launched agent with that name.
    fn agent(&mut self, name: &str) -> &mut Child {
        &mut self.agents.iter_mut().rfind(|(its, _)| its == name).unwrap().1
    }

    pub fn signal(&mut self, name: &str, signal: Signal) -> &mut Self {
        kill_process(Pid::from_child(self.agent(name)), signal).unwrap();
        self
    }

    pub fn exit_code(&mut self, name: &str) -> Option<i32> {
        self.agent(name).wait().unwrap().code()
    }

    /// Reads the log to its end, and checks its exit line.
    #[track_caller]
    pub fn ends(&mut self, code: u8, why: crate::protocol::log::EndReason) -> &mut Self {
        self.await_frame(|frame| *frame == Frame::End);
        assert!(
            self.frames.contains(&Frame::Exit { code, why }),
            "{:?}\n{}",
            self.events(),
            self.text(Channel::Stderr)
        );
        self
    }

    /// The command for an exec request, as a client would start it in the master.
    pub fn exec(&self, container: &str, purpose: Purpose) -> Command {
        let words = Exec { container: container.into(), purpose }.command();
        let mut command = self.command(MASTER, self.at(MASTER, &words[0]));
        command.args(&words[1..]);
        command
    }

    pub fn assembly(&self) -> Assembly {
        fs::create_dir_all(self.at("client", "results")).unwrap();
        let context = self.at("client", "app").display().to_string().try_into().unwrap();
        Assembly::new(&self.at("client", "results"), &context, None)
    }

    /// Collects the results into the client's `results` folder. Also returns the files that had to be read from the
    /// master's container.
    pub fn collect(&self) -> (Remarks, Vec<PathBuf>) {
        let (mut assembly, mut gathered) = (self.assembly(), tar::Builder::new(Vec::new()));
        gathered.append_dir_all(".", self.at(MASTER, GATHERED_DIR)).unwrap();
        assembly.add_gathered(&gathered.into_inner().unwrap()[..]).unwrap();
        let wanted: Vec<_> =
            assembly.wanted(Part::Context).unwrap().unwrap().files().map(Path::to_owned).collect();
        let mut answer = Vec::new();
        let mut packer = Packer::new(&self.at(MASTER, "app"), &mut answer).unwrap();
        wanted.iter().for_each(|path| _ = packer.add(path).unwrap());
        packer.finish().unwrap();
        assembly.add_archive(Part::Context, &answer[..], Path::new("")).unwrap();
        assembly.wanted(Part::Logs).unwrap();
        (assembly.finish().unwrap(), wanted)
    }

    /// What that script prints in the results' context folder, on one line.
    pub fn look(&self, script: &str) -> String {
        let done = self
            .command("client", "bash")
            .args(["-ec", script])
            .current_dir(self.at("client", "results/app"))
            .output()
            .unwrap();
        assert!(done.status.success(), "{}", String::from_utf8_lossy(&done.stderr));
        String::from_utf8_lossy(&done.stdout).split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.open_gate();
        for (_, agent) in &mut self.agents {
            _ = agent.kill().and_then(|()| agent.wait());
        }
    }
}
