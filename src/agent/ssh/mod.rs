//! The agent as `ssh`, first on the `PATH`, where the runtime, Open MPI and rsync look for it.
//!
//! The agent runs a command on one of the run's containers. A call for any other host, or with an option such as `-L`,
//! is handed to the image's own `ssh`. The `openssh` module lets that `ssh`, and `scp`, reach the workers.

mod arguments;
mod openssh;

use std::ffi::OsString;
use std::io::{IsTerminal, stdin};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result, bail};

pub use openssh::{LOGIN, login, offer_sshd};

use super::container::add_link;
use super::environment::find_tool;
use super::layout::Layout;
use super::session::{self, Outcome, Streams};
use crate::protocol::link::Request;
use crate::protocol::{MASTER, worker_number};
use arguments::Call;

/// The exit code that OpenSSH's `ssh` gives for its own errors.
pub const FAILED: u8 = 255;

pub fn install(layout: &Layout) -> Result<()> {
    let mut places = vec![layout.state("bin/ssh")];
    match find_tool(layout, "ssh") {
        Some(_) => openssh::configure_client(layout)?,
        // A second link, for a program that sets its own `PATH`, as a login shell does.
        None => places.push(layout.at("/usr/local/bin/ssh")),
    }
    places.iter().for_each(|place| _ = add_link(place, &layout.program()));
    Ok(())
}

pub fn main(layout: &Layout, words: &[OsString]) -> Result<u8> {
    let is_ours =
        |call: &Call| !call.needs_openssh && (call.host == MASTER || worker_number(&call.host).is_some());
    if let Some(call) = Call::parse(words).filter(is_ours) {
        let has_terminal = call.wants_terminal(stdin().is_terminal());
        let request =
            Request::Login { command: call.command, terminal: has_terminal.then(session::own_terminal) };
        match session::connect_to(
            layout,
            &call.host,
            &request,
            Streams { reads_stdin: call.reads_stdin, has_terminal },
        ) {
            Ok(Outcome::Exited(code)) => return Ok(code),
            Ok(Outcome::Foreign) => {}
            _ if call.is_quiet => return Ok(FAILED),
            Ok(Outcome::Refused(why)) => bail!(why),
            Err(error) => return Err(error),
        }
    }
    let theirs = find_tool(layout, "ssh").context(
        "this image has no OpenSSH. Without it, ssh runs commands as root on the run's own containers, and nothing else",
    )?;
    Err(Command::new(theirs).args(words).exec().into())
}
