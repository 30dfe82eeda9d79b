//! The application's output on our own stdout and stderr.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::frames::Channel;
use super::interrupt::Interrupt;
use crate::report::Report;

/// A reader that goes away does not end the run.
pub struct Echo {
    streams: [Option<Box<dyn AsyncWrite + Unpin>>; 2],
    interrupt: Interrupt,
    report: Report,
}

impl Echo {
    pub fn new(interrupt: &Interrupt, report: &Report) -> Self {
        let streams: [Box<dyn AsyncWrite + Unpin>; 2] =
            [Box::new(tokio::io::stdout()), Box::new(tokio::io::stderr())];
        Self { streams: streams.map(Some), interrupt: interrupt.clone(), report: report.clone() }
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
                Ok(()) => return true,
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
                Err(error) => self.report.warn(&format!("cannot pass the application's output on: {error}")),
            },
            () = give_up => {}
        }
        *slot = None;
        false
    }
}
