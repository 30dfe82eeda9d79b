//! Finding, creating and removing an object of any kind, in ways that bear being repeated.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use bollard::errors::Error;
use tokio::time::{Instant, sleep};

use super::{Engine, status_of};

/// How long Docker may take to let go of an object.
pub const REMOVAL_TIME: Duration = Duration::from_secs(30);

pub type Filters = HashMap<String, Vec<String>>;

pub fn filter(kind: &str, value: String) -> Filters {
    HashMap::from([(kind.to_owned(), vec![value])])
}

pub fn time_of(text: &str) -> Option<SystemTime> {
    text.parse::<jiff::Timestamp>().ok()?.try_into().ok()
}

/// Creates an object with a name of the run's own. If the answer to a first try was lost, the
/// second finds the name taken, which is a success that returns nothing.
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

/// Removes an object. Docker refuses for a moment while what used it is still being taken away.
pub async fn delete<T, F>(engine: &Engine, request: impl FnMut() -> F) -> Result<()>
where
    F: Future<Output = Result<T, Error>>,
{
    delete_within(REMOVAL_TIME, engine, request).await
}

pub async fn delete_within<T, F>(
    patience: Duration,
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
            Err(error) if status_of(&error).is_some() && began.elapsed() < patience => {
                tracing::debug!(%error, "not removed yet");
            }
            other => return other.map(drop),
        }
        sleep(pause).await;
        pause = (pause * 2).min(Duration::from_secs(1));
    }
}
