//! Running a command, and judging what it printed.

use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use super::eventually;

#[must_use]
pub struct Cmd(Command, Overcommitment);

/// Tests share the lab's nodes, so any run may be warned that it overcommits one. Only a test that asks sees that.
#[derive(Clone, Copy, PartialEq)]
enum Overcommitment {
    Ignored,
    Heard,
}

impl Cmd {
    pub fn new(command: Command) -> Self {
        Self(command, Overcommitment::Ignored)
    }

    pub fn hearing_overcommitment(self) -> Self {
        Self(self.0, Overcommitment::Heard)
    }

    /// Split as a shell would split them.
    pub fn words(mut self, words: &str) -> Self {
        self.0.args(shlex::split(words).unwrap());
        self
    }

    pub fn arg(self, word: impl AsRef<OsStr>) -> Self {
        self.args([word])
    }

    pub fn args(mut self, words: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Self {
        self.0.args(words);
        self
    }

    /// An empty value unsets it.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        if value.as_ref().is_empty() {
            self.0.env_remove(name)
        } else {
            self.0.env(name, value)
        };
        self
    }

    /// Shortens the timeouts that `src/test_timeout.rs` lists.
    pub fn with_timeouts_of(self, seconds: u32) -> Self {
        self.env("RUNCOMPSS_DOCKER_TEST_TIMEOUT", seconds.to_string())
    }

    pub fn group(mut self, gid: u32) -> Self {
        self.0.gid(gid);
        self
    }

    pub fn spawn(mut self) -> Running {
        let files = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let child = self
            .0
            .stdin(Stdio::null())
            .stdout(files[0].reopen().unwrap())
            .stderr(files[1].reopen().unwrap())
            .spawn();
        let words: Vec<_> = self.0.get_args().map(OsStr::to_string_lossy).collect();
        Running {
            child: child.unwrap(),
            files,
            overcommitment: self.1,
            name: format!("{} {:.300}", self.0.get_program().display(), words.join(" ")),
        }
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Running {
        self.spawn().exits(code)
    }

    #[track_caller]
    pub fn ok(self) -> Running {
        self.exits(0)
    }
}

pub struct Running {
    child: Child,
    files: [NamedTempFile; 2],
    name: String,
    overcommitment: Overcommitment,
}

impl Running {
    pub fn stdout_bytes(&self) -> Vec<u8> {
        self.heard(&self.files[0])
    }

    pub fn stderr_bytes(&self) -> Vec<u8> {
        self.heard(&self.files[1])
    }

    /// The warning is dropped from stdout too, where a shell's `2>&1` or a terminal puts it.
    fn heard(&self, file: &NamedTempFile) -> Vec<u8> {
        let all = std::fs::read(file).unwrap();
        let is_ignored = |line: &[u8]| {
            self.overcommitment == Overcommitment::Ignored
                && line.starts_with(b"warning: together with other runs")
        };
        all.split_inclusive(|byte| *byte == b'\n')
            .filter(|line| !is_ignored(line))
            .collect::<Vec<_>>()
            .concat()
    }

    /// Without the last newline.
    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&self.stdout_bytes()).trim_end().to_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&self.stderr_bytes()).into_owned()
    }

    fn said(&self) -> String {
        format!("`{}`\n--- stdout\n{:.3000}\n--- stderr\n{:.5000}", self.name, self.stdout(), self.stderr())
    }

    fn has_said(&self, text: &str) -> bool {
        self.stdout().contains(text) || self.stderr().contains(text)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits until it has printed `text`, on either stream.
    #[track_caller]
    pub fn says(mut self, text: &str) -> Self {
        eventually(text, || self.has_ended() || self.has_said(text));
        assert!(self.has_said(text), "{text:?} is not in {}", self.said());
        self
    }

    #[track_caller]
    pub fn never_said(self, text: &str) -> Self {
        assert!(!self.has_said(text), "{text:?} is in {}", self.said());
        self
    }

    /// The summary gives one cause, and it holds these texts, in this order.
    #[track_caller]
    pub fn blames(self, texts: &[&str]) -> Self {
        let stderr = self.stderr();
        let causes: Vec<_> = stderr.split("\ncause: ").skip(1).collect();
        let is_there = |cause: &str| {
            texts.iter().try_fold(cause, |rest, text| Some(&rest[rest.find(text)?..])).is_some()
        };
        assert!(
            causes.len() == 1 && is_there(causes[0]),
            "{texts:?} is not the one cause in {causes:#?}\n{}",
            self.said()
        );
        self
    }

    pub fn signal(self, signal: Signal) -> Self {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
        self
    }

    pub fn code(&mut self) -> Option<i32> {
        eventually("the command to end", || self.has_ended());
        self.child.wait().unwrap().code()
    }

    #[track_caller]
    pub fn exits(mut self, code: i32) -> Self {
        assert_eq!(self.code(), Some(code), "{}", self.said());
        self
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.has_ended() {
            _ = self.child.kill().and_then(|()| self.child.wait());
            if std::thread::panicking() {
                eprintln!("still running: {}", self.said());
            }
        }
    }
}
