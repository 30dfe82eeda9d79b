//! Decides which registry errors are transient, and retries them with back-off.

use std::time::Duration;

use anyhow::{Result, anyhow};
use reqwest::Response;
use reqwest::header::RETRY_AFTER;
use serde_json::Value;

use super::refusal::is_quota;

const ATTEMPTS: u32 = 7;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// An error that may go away, so that the request is worth retrying.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Transient {
    message: String,
    wait: Option<Duration>,
}

impl Transient {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), wait: None }
    }
}

/// Wraps a network error as `Transient`. The URL is left out, since its query can hold a signature that grants access.
pub fn network(error: reqwest::Error) -> anyhow::Error {
    Transient::new(anyhow::Error::from(error.without_url()).root_cause().to_string()).into()
}

/// Returns the response if it is a success, and otherwise an error with the registry's message.
pub async fn accepted(response: Response) -> Result<Response> {
    let status = response.status();
    if status.is_success() {
        return Ok(response);
    }
    let wait = response
        .headers()
        .get(RETRY_AFTER)
        .and_then(|v| v.to_str().ok()?.parse().ok())
        .map(Duration::from_secs);
    let message = describe_response(response).await;
    let passes = status.is_server_error() || matches!(status.as_u16(), 408 | 429) && !is_quota(&message);
    Err(if passes { Transient { message, wait }.into() } else { anyhow!(message) })
}

pub async fn describe_response(response: Response) -> String {
    let status = response.status();
    let body: Value = serde_json::from_slice(&response.bytes().await.unwrap_or_default()).unwrap_or_default();
    let words = body["errors"][0]["message"].as_str().map(|words| format!(": {words}")).unwrap_or_default();
    format!("the registry answered {status}{words}")
}

pub fn is_transient(error: &anyhow::Error) -> bool {
    error.is::<Transient>()
}

pub async fn retrying<T>(attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
    let mut back_off = Duration::from_millis(200);
    for _ in 1..ATTEMPTS {
        let result = attempt().await;
        let Some(fault) = result.as_ref().err().and_then(|error| error.downcast_ref::<Transient>()) else {
            return result;
        };
        tracing::debug!(%fault, "trying the registry again");
        tokio::time::sleep(fault.wait.unwrap_or(back_off).min(LONGEST_PAUSE)).await;
        back_off *= 2;
    }
    attempt().await.map_err(|error| error.context(format!("gave up after {ATTEMPTS} attempts")))
}
