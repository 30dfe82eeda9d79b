//! A large context takes the master a while to list and hash. Meanwhile the input is copied from this machine.
//! It only saves time: each copy is checked later, and whatever fails here is done again then.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use bollard::container::LogOutput;
use bytes::Bytes;
use futures::TryStreamExt;
use tokio::sync::mpsc::Sender;
use tokio::task::JoinHandle;

use super::Shared;
use crate::engine::Engine;
use crate::names::ContextDir;
use crate::results::{Assembly, Destination, Staging};
use crate::run::visit::Master;

pub struct HeadStart {
    staging: Staging,
    assembly: Shared<Assembly>,
    reading: JoinHandle<Result<()>>,
    copying: JoinHandle<Result<()>>,
    is_over: Arc<AtomicBool>,
}

/// A new folder, with nothing in it yet.
pub fn stage(destination: &Destination, context: &ContextDir) -> Result<(Staging, Shared<Assembly>)> {
    let staging = destination.stage()?;
    let assembly = Assembly::new(staging.path(), context)?;
    Ok((staging, Shared::new(assembly)))
}

impl HeadStart {
    pub fn begin(
        engine: &Engine,
        container: String,
        (staging, assembly): (Staging, Shared<Assembly>),
    ) -> Self {
        let is_over = Arc::new(AtomicBool::new(false));
        let flag = is_over.clone();
        let (sender, copying) = assembly.feed(move |it, list| it.copy_ahead(list, &flag));
        let reading = tokio::spawn(read_list(engine.clone(), container, sender));
        Self { staging, assembly, reading, copying, is_over }
    }

    /// Returns the folder as far as it has come. Nothing writes to it any more.
    pub async fn stop(self) -> (Staging, Shared<Assembly>) {
        self.is_over.store(true, Relaxed);
        self.reading.abort();
        let (read, copied) = tokio::join!(self.reading, self.copying);
        for error in [read, copied].into_iter().filter_map(|ended| ended.ok()?.err()) {
            tracing::debug!("the head start ended early: {error:#}");
        }
        (self.staging, self.assembly)
    }
}

async fn read_list(engine: Engine, container: String, sender: Sender<Bytes>) -> Result<()> {
    let mut visit = Master { engine: &engine, container }.start("master", &["list"], None).await?;
    while let Some(chunk) = visit.output.try_next().await? {
        if let LogOutput::StdOut { message } = chunk {
            sender.send(message).await?;
        }
    }
    Ok(())
}
