//! The application's output on our own stdout and stderr.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use tokio::fs::File;
use tokio::io::AsyncWriteExt;

use crate::protocol::log::Channel;
use crate::report::Report;
use crate::run::Interrupt;

/// Writes the application's output to the client's stdout and stderr. A closed pipe does not end the run.
pub struct Echo {
    streams: [Option<File>; 2],
    interrupt: Interrupt,
    report: Report,
}

impl Echo {
    pub fn new(interrupt: &Interrupt, report: &Report) -> Self {
        // Opened as files, the streams have no line buffer. Flushing one would cost each frame a second round trip to a
        // blocking thread.
        let open =
            |stream: BorrowedFd<'_>| Some(std::fs::File::from(stream.try_clone_to_owned().ok()?).into());
        let streams = [open(io::stdout().as_fd()), open(io::stderr().as_fd())];
        Self { streams, interrupt: interrupt.clone(), report: report.clone() }
    }

    /// False once that stream is closed.
    pub async fn write(&mut self, channel: Channel, bytes: &[u8]) -> bool {
        let slot = match channel {
            Channel::Stdout => &mut self.streams[0],
            Channel::Stderr => &mut self.streams[1],
            _ => return true,
        };
        let Some(stream) = slot else { return false };
        self.report.saw_output(channel == Channel::Stderr, bytes);
        let write = async { stream.write_all(bytes).await.and(stream.flush().await) };
        // A pager that has stopped reading must not hold up a stop.
        let give_up = async {
            self.interrupt.wait().await;
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        tokio::select! {
            biased;
            result = write => match result {
                Ok(()) => {
                    self.report.wrote_output();
                    return true;
                }
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                Err(error) => self.report.warn(&format!("cannot pass the application's output on: {error}")),
            },
            () = give_up => {}
        }
        self.report.wrote_output();
        *slot = None;
        false
    }
}
