//! The command-line layer of both programs: turns argv into a checked request, and an outcome into messages and an exit
//! code.

mod commands;
mod console;
mod github;
mod input;
mod signals;
mod summary;
mod table;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use tracing_subscriber::EnvFilter;

use crate::engine::{Address, background};
use crate::error::Mistakes;
use crate::report::Report;
use crate::run::{Interrupt, Outcome, Session};
use commands::{gen_image, launch, subcommands};
use console::Console;
use input::flags;

/// A command's connection to the user: where it prints, and how it learns of signals.
struct User {
    console: Arc<Console>,
    report: Report,
    interrupt: Interrupt,
}

impl User {
    /// Connects to the cluster, unless a signal comes first.
    async fn connect(&self, manager: Option<Address>, results_dir: Option<PathBuf>) -> Result<Session> {
        self.interrupt.unless(Session::open(manager, results_dir, &self.report, &self.interrupt)).await
    }
}

pub fn compss_docker_gen_image() {
    main(gen_image::main)
}

pub fn runcompss_docker() {
    main(async |words, user| match words.first().map(String::as_str) {
        Some(first) if flags::runcompss_docker().find_subcommand(first).is_some() => {
            subcommands::main(words, user).await
        }
        _ => launch::main(words, user).await,
    })
}

fn main(command: impl AsyncFnOnce(Vec<String>, &User) -> Result<Outcome>) -> ! {
    if std::env::var_os("RUST_LOG").is_some() {
        // Only our own traces are shown: bollard's contain request bodies, and with them the run's key.
        let filter = EnvFilter::from_default_env();
        let ours =
            tracing_subscriber::filter::filter_fn(|event| event.target().starts_with("runcompss_docker"));
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_ansi(::console::colors_enabled_stderr());
        use tracing_subscriber::prelude::*;
        tracing_subscriber::registry().with(filter).with(layer.with_filter(ours)).init();
    }
    let console = Arc::new(Console::new());
    let run = async {
        let user = User {
            interrupt: signals::listen(console.clone())?,
            report: console.clone(),
            console: console.clone(),
        };
        let words = std::env::args_os().skip(1).map(|word| {
            word.into_string().map_err(|word| {
                Mistakes::one(anyhow!("the argument {word:?} is not UTF-8, which Docker cannot carry"))
            })
        });
        let mut outcome = command(words.collect::<Result<_>>()?, &user).await?;
        if let Some(signal) = user.interrupt.received().filter(|_| outcome.code == 0) {
            outcome.code = signal.exit_code();
        }
        anyhow::Ok(outcome)
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let outcome = match &runtime {
        Ok(runtime) => {
            let outcome = runtime.block_on(run).unwrap_or_else(Outcome::from);
            runtime.block_on(background::finish());
            outcome
        }
        Err(error) => anyhow!("cannot start: {error}").into(),
    };
    summary::print(&console, &outcome);
    github::report(&console, &outcome);
    // Dropping the runtime would wait for work that was abandoned, such as packing a layer.
    std::process::exit(outcome.code.into())
}

/// Prints to stdout. A broken pipe is not an error.
fn print_data(text: &str) -> Result<()> {
    use std::io::{ErrorKind, Write};
    match writeln!(std::io::stdout(), "{}", text.trim_end()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(anyhow!("cannot write to stdout: {error}"))
        }
        _ => Ok(()),
    }
}
