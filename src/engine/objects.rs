//! Finding, creating and removing Docker objects of any kind, in ways that are safe to retry.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use bollard::errors::Error;
use tokio::time::{Instant, sleep};

use super::{Engine, status_of};

/// How long Docker may keep refusing to remove an object that was just in use.
pub const REMOVAL_TIME: Duration = Duration::from_secs(30);

pub type Filters = HashMap<String, Vec<String>>;

pub fn filter(kind: &str, value: String) -> Filters {
    HashMap::from([(kind.to_owned(), vec![value])])
}

pub fn time_of(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// Creates an object whose name is unique to the run. If the answer to the first attempt was lost, the retry finds the
/// name taken. That counts as a success, and returns `None`.
pub async fn create<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<Option<T>>
where
    F: Future<Output = Result<T, Error>>,
{
    match engine.call(request).await {
        Err(error) if status_of(&error) == Some(409) || error.to_string().contains("name conflicts") => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

/// Removes an object, with retries. Docker refuses for a moment while whatever used the object is still being removed.
pub async fn delete<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    delete_within(REMOVAL_TIME, engine, request).await
}

pub async fn delete_within<T, F>(
    timeout: Duration,
    engine: &Engine,
    mut request: impl FnMut() -> F,
) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    let (began, mut pause) = (Instant::now(), Duration::from_millis(10));
    loop {
        match engine.find(&mut request).await {
            Err(error) if error.to_string().contains("not found") => return Ok(()),
            Err(error) if status_of(&error).is_some() && began.elapsed() < timeout => {
                tracing::debug!(%error, "not removed yet");
            }
            other => return other.map(drop),
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
