//! Shares a folder that is being filled with blocking threads. They do the file I/O, so that the async runtime can
//! still handle signals.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::sync::{Mutex, mpsc};
use tokio::task::{JoinHandle, spawn_blocking};

pub struct Shared<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> Shared<T> {
    pub fn new(target: T) -> Self {
        Self(Arc::new(Mutex::new(target)))
    }

    /// The work starts at once, without waiting for the handle to be awaited.
    fn spawn<R: Send + 'static>(&self, work: impl FnOnce(&mut T) -> R + Send + 'static) -> JoinHandle<R> {
        let target = self.0.clone();
        spawn_blocking(move || work(&mut target.blocking_lock()))
    }

    /// Runs `read` on a blocking thread. It reads the bytes sent through the returned sender, until that sender is
    /// dropped.
    pub fn feed<R: Send + 'static>(
        &self,
        read: impl FnOnce(&mut T, Received) -> R + Send + 'static,
    ) -> (mpsc::Sender<Bytes>, JoinHandle<R>) {
        let (sender, receiver) = mpsc::channel(8);
        (sender, self.spawn(|target| read(target, Received { receiver, chunk: Bytes::new() })))
    }

    pub async fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> Result<R> + Send + 'static,
    ) -> Result<R> {
        self.spawn(work).await?
    }

    pub fn into_inner(self) -> Result<T> {
        Arc::into_inner(self.0).map(Mutex::into_inner).context("an earlier step is still under way")
    }
}

/// The blocking end of a transfer.
pub struct Received {
    receiver: mpsc::Receiver<Bytes>,
    chunk: Bytes,
}

impl io::Read for Received {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(next) = self.receiver.blocking_recv() else { return Ok(0) };
            self.chunk = next;
        }
        let taken = self.chunk.split_to(buffer.len().min(self.chunk.len()));
        buffer[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}
