//! SIGINT and SIGTERM. The first asks for an orderly stop; a second Ctrl-C leaves at once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use super::console::Console;
use crate::report::Reporter;
use crate::run::{Interrupt, Signal};

/// `timeout` and some CI runners signal both the process and its group. Signals this close together count as one.
const DUPLICATE_SIGNAL_TIME: Duration = Duration::from_millis(20);

/// Starts the task that handles signals. The same task calls `Console::tick` every second.
pub fn listen(console: Arc<Console>) -> Result<Interrupt> {
    let (sender, interrupt) = Interrupt::channel();
    let (mut interrupts, mut terminations) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::spawn(async move {
        let (mut first, mut clock) = (None::<Instant>, tokio::time::interval(Duration::from_secs(1)));
        loop {
            let received = tokio::select! {
                _ = interrupts.recv() => Signal::Interrupt,
                _ = terminations.recv() => Signal::Terminate,
                _ = clock.tick() => {
                    console.tick();
                    continue;
                }
            };
            match first {
                None => {
                    first = Some(Instant::now());
                    _ = sender.send(Some(received));
                    if console.unfinished().is_some() {
                        let more = if received == Signal::Interrupt {
                            "; press Ctrl-C again to exit without waiting"
                        } else {
                            ""
                        };
                        console.step(&format!("Stopping the run and collecting its results{more}"));
                    }
                }
                Some(time) if received == Signal::Interrupt && time.elapsed() > DUPLICATE_SIGNAL_TIME => {
                    console.clear();
                    console.progress(None);
                    if let Some(command) = console.unfinished() {
                        console.hint(&format!("the run is still on the cluster; finish it with: {command}"));
                    }
                    std::process::exit(received.exit_code().into());
                }
                Some(_) => {}
            }
        }
    });
    Ok(interrupt)
}
