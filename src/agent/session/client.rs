//! The client side of a session: connects this process's standard streams to those of the request.

use std::ffi::OsString;
use std::io::{self, stderr, stdin, stdout};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use signal_hook::consts::SIGWINCH;
use signal_hook::iterator::Signals;

use super::CHUNK;
use super::terminal::{RawMode, own_size};
use crate::agent::connection::{CONNECT_TIMEOUT, Connection, Key};
use crate::agent::layout::{Layout, Peer};
use crate::agent::spawn;
use crate::protocol::exec::{Exec, Purpose, REFUSED};
use crate::protocol::link::{Location, Packet, Request};

pub struct Streams {
    pub reads_stdin: bool,
    pub has_terminal: bool,
}

pub enum Outcome {
    Exited(u8),
    Refused(String),
    /// The name does not belong to any container of this run.
    Foreign,
}

/// Runs `agent visit`, the command that a client starts in the master for an exec request.
pub fn exec(layout: &Layout, words: &[OsString]) -> Result<u8> {
    let Exec { container, purpose } = Exec::parse(words.iter().map(|word| word.to_string_lossy().into()))
        .context("this agent does not understand the request")?;
    let has_terminal = matches!(purpose, Purpose::Run { terminal: Some(_), .. });
    let is_for_files = !matches!(purpose, Purpose::Run { .. });
    let why = match layout.address(Peer::Master) {
        Err(_) => "the master is still starting".into(),
        Ok(_) => {
            let streams = Streams { reads_stdin: true, has_terminal };
            match connect_to(layout, &container, &Request::Exec(purpose), streams) {
                Ok(Outcome::Exited(code)) => return Ok(code),
                Ok(Outcome::Refused(why)) => why,
                Ok(Outcome::Foreign) => format!("the run has no {container}"),
                // Not `REFUSED`: the client must not mistake an unreachable worker for a worker that does not exist.
                Err(error) if is_for_files => return Err(error),
                Err(error) => format!("{error:#}"),
            }
        }
    };
    eprintln!("error: {why}");
    Ok(REFUSED)
}

/// Asks the master for the container's address first, so only a worker that has joined receives requests.
pub fn connect_to(layout: &Layout, name: &str, request: &Request, streams: Streams) -> Result<Outcome> {
    let (key, master) = (Key::read(layout)?, layout.address(Peer::Master)?);
    let ask = Connection::open(master, &key, &Request::Locate(name.into()), CONNECT_TIMEOUT);
    let address = match ask.and_then(|mut it| it.receiver.receive()).context("cannot reach the master")? {
        Location::At(address) => address,
        Location::Absent => {
            return Ok(Outcome::Refused(format!("{name} is not connected to the master now")));
        }
        Location::Foreign => return Ok(Outcome::Foreign),
    };
    let connection = Connection::open(address, &key, request, CONNECT_TIMEOUT);
    let connection = connection.with_context(|| format!("cannot connect to {name}"))?;
    pass_streams(connection, streams).with_context(|| format!("the connection to {name} has ended"))
}

fn pass_streams(Connection { sender, mut receiver }: Connection, streams: Streams) -> io::Result<Outcome> {
    let sender = Arc::new(Mutex::new(sender));
    let send = move |packet: Packet| sender.lock().expect("a panic ends the agent").send(&packet);
    let _raw = streams.has_terminal.then(RawMode::enter);
    if streams.has_terminal {
        let (mut resizes, send) = (Signals::new([SIGWINCH])?, send.clone());
        spawn(move || {
            // The first size is sent without a signal, since a resize may have come before the handler was set.
            for (rows, columns) in own_size().into_iter().chain(resizes.forever().filter_map(|_| own_size()))
            {
                _ = send(Packet::Resize { rows, columns });
            }
        });
    }
    spawn(move || {
        let mut buffer = vec![0; CHUNK];
        while streams.reads_stdin
            && let Ok(read @ 1..) =
                when_ready(stdin().as_fd(), PollFlags::IN, |it| rustix::io::read(it, &mut buffer))
            && send(Packet::Stdin(buffer[..read].into())).is_ok()
        {}
        _ = send(Packet::StdinEnd);
    });
    loop {
        match receiver.receive()? {
            Packet::Stdout(bytes) => write_all(stdout().as_fd(), &bytes)?,
            Packet::Stderr(bytes) => _ = write_all(stderr().as_fd(), &bytes),
            Packet::Exit(code) => return Ok(Outcome::Exited(code)),
            Packet::Refused(why) => return Ok(Outcome::Refused(why)),
            Packet::Stdin(_) | Packet::StdinEnd | Packet::Resize { .. } => {}
        }
    }
}

fn write_all(stream: BorrowedFd<'_>, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        bytes = &bytes[when_ready(stream, PollFlags::OUT, |it| rustix::io::write(it, bytes))?..];
    }
    Ok(())
}

/// Retries `transfer` until the stream is ready, since rsync gives its `ssh` non-blocking streams.
fn when_ready(
    stream: BorrowedFd<'_>,
    readiness: PollFlags,
    mut transfer: impl FnMut(BorrowedFd<'_>) -> rustix::io::Result<usize>,
) -> io::Result<usize> {
    loop {
        match transfer(stream) {
            Err(Errno::AGAIN | Errno::INTR) => _ = poll(&mut [PollFd::new(&stream, readiness)], None),
            done => return Ok(done?),
        }
    }
}
