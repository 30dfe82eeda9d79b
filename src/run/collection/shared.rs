//! A folder that is being filled. The work goes to threads that may block, so that a signal is heard meanwhile.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::sync::Mutex;
use tokio::task::{JoinHandle, spawn_blocking};

pub struct Shared<T>(Arc<Mutex<T>>);

impl<T: Send + 'static> Shared<T> {
    pub fn new(target: T) -> Self {
        Self(Arc::new(Mutex::new(target)))
    }

    /// It begins at once.
    pub fn spawn<R: Send + 'static>(&self, work: impl FnOnce(&mut T) -> R + Send + 'static) -> JoinHandle<R> {
        let target = self.0.clone();
        spawn_blocking(move || work(&mut target.blocking_lock()))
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
