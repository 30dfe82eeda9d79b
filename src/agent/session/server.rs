//! The server side of a session: runs the command, or lists or packs the files.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group};

use super::{CHUNK, ON_TERMINAL, terminal};
use crate::agent::connection::{Connection, Receiver, Sender};
use crate::agent::container::Container;
use crate::agent::environment::Environment;
use crate::agent::files::{self, Hashes, Packer, Scope};
use crate::agent::spawn;
use crate::protocol::Role;
use crate::protocol::exec::{CHANGED_WHILE_READ, Directory, Purpose, Terminal};
use crate::protocol::link::Packet;

const ENDED: &str = "the run has ended, and its files are being collected";
const QUIET: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// The stdout of a request. The threads that serve the request share one connection through it.
#[derive(Clone)]
pub struct Output(Arc<Mutex<Sender>>);

impl Output {
    fn send(&self, packet: Packet) -> io::Result<()> {
        self.0.lock().expect("a panic ends the agent").send(&packet)
    }

    fn say(&self, line: &str) {
        _ = self.send(Packet::Stderr(line.into()));
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let taken = bytes.len().min(CHUNK);
        self.send(Packet::Stdout(bytes[..taken].into())).map(|()| taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Answers with what `work` writes, and exit code 1 if it fails.
pub fn answer(
    Connection { sender, mut receiver }: Connection,
    work: impl FnOnce(&mut Receiver, &mut BufWriter<Output>) -> Result<()>,
) {
    let output = Output(Arc::new(Mutex::new(sender)));
    let mut buffered = BufWriter::with_capacity(CHUNK, output.clone());
    let done = work(&mut receiver, &mut buffered).and_then(|()| Ok(buffered.flush()?));
    _ = done.as_ref().inspect_err(|error| output.say(&format!("{error:#}\n")));
    _ = output.send(Packet::Exit(done.is_err().into()));
    // Drain the input: closing with unread data would reset the connection, and drop output that is still in flight.
    _ = io::copy(&mut receiver, &mut io::sink());
}

/// `scope` gives what this container lists of a directory, with or without the volumes that workers share.
pub fn serve_exec<'a>(
    container: &'a Container,
    connection: Connection,
    purpose: Purpose,
    scope: impl Fn(Directory, bool) -> Scope<'a>,
) {
    match purpose {
        Purpose::Run { token, words, terminal } => {
            // Go through bash, which also runs a script that has no `#!` line.
            let shell = [
                container.bash.as_os_str(),
                "--norc".as_ref(),
                "-c".as_ref(),
                r#"exec -- "$0" "$@""#.as_ref(),
            ];
            let words =
                shell.map(OsString::from).into_iter().chain(words.into_iter().map(OsString::from)).collect();
            // On a worker, the program gets the same environment as tasks do.
            let is_worker = matches!(container.settings.role, Role::Worker(_));
            let environment = if is_worker { container.login_environment() } else { &container.environment };
            let job = Job { words, directory: container.context(), terminal, token: Some(token) };
            job.run(container, environment, connection);
        }
        Purpose::Terminate { token } => answer(connection, |_, _| {
            let group = container.exec_groups.lock().expect("a panic ends the agent").get(&token).copied();
            Ok(group.map_or(Ok(()), |group| kill_process_group(group, Signal::TERM))?)
        }),
        Purpose::Manifest { directory, lists_shared_volumes } => answer(connection, |_, out| {
            files::write_manifest(&scope(directory, lists_shared_volumes), Hashes::All, out, drop)
        }),
        Purpose::Pack { directory } => answer(connection, |input, out| {
            let mut names = Vec::new();
            while let Packet::Stdin(bytes) = input.receive()? {
                names.extend(bytes);
            }
            let (remarks, mut packer) =
                (out.get_ref().clone(), Packer::new(&scope(directory, true).directory, out)?);
            for name in names.split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
                let path = Path::new(OsStr::from_bytes(name.strip_prefix(b"./").unwrap_or(name)));
                if packer.add(path)?.changed_while_read {
                    remarks.say(&format!(
                        "{CHANGED_WHILE_READ}{}\n",
                        path.to_string_lossy().replace(char::is_control, "?")
                    ));
                }
            }
            packer.finish()
        }),
        Purpose::RecentLogs { since } => {
            answer(connection, |_, out| files::write_recent_logs(&scope(Directory::Logs, true), since, out))
        }
    }
}

pub fn serve_login(
    container: &Container,
    connection: Connection,
    command: Option<OsString>,
    terminal: Option<Terminal>,
) {
    let arguments = command.map_or(vec!["-l".into()], |command| vec!["--norc".into(), "-c".into(), command]);
    let words = [vec![container.bash.clone().into()], arguments].concat();
    let mut environment = container.login_environment().clone();
    if let Ok(peer) = connection.peer() {
        environment.set_default("SSH_CLIENT", format!("{} {} 22", peer.ip(), peer.port()));
    }
    let directory = Some(environment.home()).filter(|home| home.is_dir()).unwrap_or("/".into());
    Job { words, directory, terminal, token: None }.run(container, &environment, connection);
}

/// The exit code and the message that a shell gives when it cannot start a program.
pub fn not_started(program: &OsStr, error: &io::Error) -> (u8, String) {
    (if error.kind() == ErrorKind::NotFound { 127 } else { 126 }, format!("{}: {error}\n", program.display()))
}

struct Job {
    words: Vec<OsString>,
    directory: PathBuf,
    terminal: Option<Terminal>,
    token: Option<String>,
}

impl Job {
    fn run(
        self,
        container: &Container,
        environment: &Environment,
        Connection { sender, receiver }: Connection,
    ) {
        let output = Output(Arc::new(Mutex::new(sender)));
        let last = self.pass_streams(container, environment, receiver, &output).unwrap_or_else(|error| {
            let (code, message) =
                not_started(self.words.first().map_or("".as_ref(), OsString::as_os_str), &error);
            output.say(&message);
            Packet::Exit(code)
        });
        _ = output.send(last);
    }

    /// Builds the command. If the job has a terminal, also returns the agent's end of that terminal.
    fn command(
        &self,
        container: &Container,
        environment: &Environment,
    ) -> io::Result<(Command, Option<File>)> {
        let (program, arguments) = self.words.split_first().ok_or(ErrorKind::NotFound)?;
        let Some(wanted) = &self.terminal else {
            let mut command = environment.command(program);
            command.args(arguments).process_group(0);
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
            return Ok((command, None));
        };
        let ((ours, theirs), mut command) =
            (terminal::open(wanted)?, environment.command(container.layout.program()));
        command.arg(ON_TERMINAL).args(&self.words).env("TERM", &wanted.kind);
        command.stdin(theirs.try_clone()?).stdout(theirs.try_clone()?).stderr(theirs);
        Ok((command, Some(ours)))
    }

    /// Runs the job and relays its streams. Returns the final packet, which the caller sends.
    fn pass_streams(
        &self,
        container: &Container,
        environment: &Environment,
        receiver: Receiver,
        output: &Output,
    ) -> io::Result<Packet> {
        let (mut command, terminal) = self.command(container, environment)?;
        command.current_dir(&self.directory).env("PWD", &self.directory);
        let Some(started) = container.processes.start_awaited(&mut command) else {
            return Ok(Packet::Refused(ENDED.into()));
        };
        drop(command); // it holds the program's end of the terminal
        let (child, code) = started?;
        let group = Pid::from_child(&child);
        let exec_groups = || container.exec_groups.lock().expect("a panic ends the agent");
        exec_groups().extend(self.token.clone().map(|token| (token, group)));

        let of_terminal = || terminal.as_ref().and_then(|it| it.try_clone().ok());
        let stdin = child.stdin.map(OwnedFd::from).map(File::from).or_else(of_terminal);
        let has_terminal = terminal.is_some();
        spawn(move || pass_input(receiver, stdin, has_terminal.then_some(group)));
        // Nothing is sent on this channel. It closes when both streams have ended.
        let (open, all_closed) = mpsc::channel::<()>();
        let has_exited = Arc::new(AtomicBool::new(false));
        let pass = |stream: Option<OwnedFd>, packet: fn(Vec<u8>) -> Packet| {
            let (Some(stream), output, open) = (stream, output.clone(), open.clone()) else { return };
            let has_exited = has_exited.clone();
            spawn(move || {
                let (mut stream, mut buffer, _open) = (File::from(stream), vec![0; CHUNK], open);
                while (!has_terminal || await_output(&stream, &has_exited))
                    && let Ok(read @ 1..) = stream.read(&mut buffer)
                    && output.send(packet(buffer[..read].into())).is_ok()
                {}
            });
        };
        pass(child.stdout.map(Into::into).or(terminal.map(Into::into)), Packet::Stdout);
        pass(child.stderr.map(Into::into), Packet::Stderr);
        drop(open);
        let code = code.recv().unwrap_or(u8::MAX);
        has_exited.store(true, Relaxed);
        _ = all_closed.recv();
        self.token.as_ref().map(|token| exec_groups().remove(token));
        Ok(Packet::Exit(code))
    }
}

/// If `stdin` is a terminal, `terminal` is the process group on it. That group gets SIGHUP when the caller disconnects.
fn pass_input(mut receiver: Receiver, mut stdin: Option<File>, terminal: Option<Pid>) {
    while let Ok(packet) = receiver.receive() {
        match (packet, &mut stdin) {
            (Packet::Stdin(bytes), Some(stream)) => _ = stream.write_all(&bytes),
            (Packet::StdinEnd, _) if terminal.is_none() => stdin = None,
            (Packet::Resize { rows, columns }, Some(stream)) => terminal::resize(stream, rows, columns),
            _ => {}
        }
    }
    terminal.map(|group| kill_process_group(group, Signal::HUP));
}

/// Waits for output. Returns false once the program has exited and its terminal is quiet. Waiting for the terminal to
/// close would not work, since a background job would keep it open for ever.
fn await_output(terminal: &File, has_exited: &AtomicBool) -> bool {
    loop {
        let is_last = has_exited.load(Relaxed);
        match poll(&mut [PollFd::new(terminal, PollFlags::IN)], Some(&QUIET)) {
            Ok(1..) => return true,
            Ok(0) if is_last => return false,
            _ => {}
        }
    }
}
