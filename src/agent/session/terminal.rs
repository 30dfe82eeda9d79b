//! Both ends of a session with a terminal.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, stdin};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};
use rustix::pty::{self, OpenptFlags};
use rustix::termios::{self, OptionalActions, Termios, Winsize};

use crate::protocol::exec::Terminal;

/// The agent's subcommand that makes its stdin the controlling terminal, and then execs another program.
pub const ON_TERMINAL: &str = "on-terminal";

pub fn run_on_terminal(words: &[OsString]) -> Result<u8> {
    let (program, arguments) = words.split_first().context("no program is named")?;
    rustix::process::setsid()?;
    rustix::process::ioctl_tiocsctty(stdin())?;
    let (code, message) = super::server::not_started(program, &Command::new(program).args(arguments).exec());
    eprint!("{message}");
    Ok(code)
}

/// Opens a pseudo-terminal. Returns the agent's end, and then the program's end.
pub fn open(terminal: &Terminal) -> io::Result<(File, File)> {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let ours = pty::openpt(flags)?;
    pty::unlockpt(&ours)?;
    resize(&ours, terminal.rows, terminal.columns);
    let theirs = rustix::fs::open(pty::ptsname(&ours, Vec::new())?, flags.into(), rustix::fs::Mode::empty())?;
    Ok((ours.into(), theirs.into()))
}

pub fn resize(terminal: impl AsFd, rows: u16, columns: u16) {
    _ = termios::tcsetwinsize(
        terminal,
        Winsize { ws_row: rows, ws_col: columns, ws_xpixel: 0, ws_ypixel: 0 },
    );
}

/// The rows and columns of the terminal on stdin. Docker's terminal has no size until it is first resized.
pub fn own_size() -> Option<(u16, u16)> {
    termios::tcgetwinsize(stdin()).ok().map(|size| (size.ws_row, size.ws_col)).filter(|(rows, _)| *rows > 0)
}

/// The type and size of the terminal on stdin. The defaults are xterm and 24 by 80.
pub fn own_terminal() -> Terminal {
    let (rows, columns) = own_size().unwrap_or((24, 80));
    Terminal { kind: std::env::var("TERM").unwrap_or("xterm".into()), rows, columns }
}

/// Keeps the terminal in raw mode until dropped, so that every key goes to the other end, including Ctrl-C.
pub struct RawMode(Termios);

impl RawMode {
    /// `None` if stdin is no terminal.
    pub fn enter() -> Option<Self> {
        let before = termios::tcgetattr(stdin()).ok()?;
        let mut raw = before.clone();
        raw.make_raw();
        termios::tcsetattr(stdin(), OptionalActions::Drain, &raw).ok().map(|()| Self(before))
    }
}

impl Drop for RawMode {
    fn drop(&mut self) {
        _ = termios::tcsetattr(stdin(), OptionalActions::Drain, &self.0);
    }
}
