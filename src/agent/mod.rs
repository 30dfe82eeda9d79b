//! The program that runs in every container of a run. It is static, and needs nothing of the image but bash.
//!
//! The agent uses threads and blocking I/O. The threads that carry output start before the application does, so a
//! container that reaches its process limit loses no output.

mod cgroup;
mod connection;
mod container;
mod dns;
mod environment;
mod files;
mod layout;
pub mod master;
mod processes;
mod provisioning;
mod quick_stop;
mod session;
mod setup;
mod ssh;
#[cfg(all(test, feature = "client"))]
mod tests;
mod worker;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, bail};

use crate::protocol::{Failure, Role, Settings};
use layout::Layout;

pub fn main() -> ExitCode {
    let words: Vec<_> = env::args_os().collect();
    let is_ssh = words.first().is_some_and(|name| Path::new(name).ends_with("ssh"));
    let ended = Layout::of_this_program().and_then(|layout| match is_ssh {
        true => ssh::main(&layout, &words[1..]),
        false => dispatch(layout, &words[1..]),
    });
    ExitCode::from(ended.unwrap_or_else(|error| {
        eprintln!("{}: {error:#}", if is_ssh { "ssh" } else { "error" });
        if is_ssh { ssh::FAILED } else { Failure::CannotStart.code() }
    }))
}

fn dispatch(layout: Layout, words: &[OsString]) -> Result<u8> {
    let text = |index: usize| words.get(index).and_then(|word| word.to_str()).unwrap_or_default();
    match text(0) {
        "start" => {
            let settings: Settings =
                serde_json::from_str(text(1)).context("the agent's settings are wrong")?;
            match settings.role.clone() {
                Role::Master(own) => master::run(layout, settings, own, &words[2..]),
                Role::Worker(own) => worker::run(layout, settings, own),
                Role::Stopper => worker::ask_to_stop(&layout, &settings),
                Role::Cleaner => Ok(provisioning::Cache::in_container(&layout).empty().map(|()| 0)?),
            }
        }
        crate::protocol::setup::COMMAND => setup::run(&layout),
        crate::protocol::setup::AFTER_COMMAND => setup::unpack_and_exec(&layout, &words[1..]),
        "visit" => session::exec(&layout, &words[1..]),
        ssh::LOGIN => ssh::login(&layout),
        session::ON_TERMINAL => session::run_on_terminal(&words[1..]),
        _ => bail!("this is the agent of runcompss-docker, and only that command starts it"),
    }
}

/// Starts a thread. While the container is at its process limit, this blocks and retries.
fn spawn(work: impl FnOnce() + Send + 'static) {
    loop {
        let (give, take) = std::sync::mpsc::channel::<Box<dyn FnOnce() + Send>>();
        if thread::Builder::new().spawn(move || take.recv().map(|work| work())).is_ok() {
            _ = give.send(Box::new(work));
            return;
        }
        thread::sleep(Duration::from_millis(100));
    }
}

/// The pauses between attempts: short at first, when success is probably near, and growing to one second at most.
fn pauses() -> impl Iterator<Item = Duration> {
    (0..).map(|round: u64| Duration::from_millis((10 + 4 * round).min(1000)))
}
